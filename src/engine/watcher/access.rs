//! How the sources reach their slots.

use std::marker::PhantomData;
use std::sync::{Arc, Weak};
use std::task::Wake;

use super::handle::Watcher;
use super::lifecycle::{Options, Role, Trigger};
use crate::engine::state::{
    After, Callback, Core, Data, Fired, Key, Locked, Parts, State, WatcherKind, WatcherRef, flag,
    ready,
};
use crate::engine::thread;
use crate::error::{Error, ErrorKind, Result, Site};

/// A callback on its way into a slot. It is not `Send`, so a local one is still on its thread.
pub(crate) struct Handler {
    callback: Callback,
    local: bool,
    _this_thread: PhantomData<*const ()>,
}

impl Handler {
    #[inline]
    pub(crate) fn new(closure: impl FnMut(&mut Fired) -> After + Send + 'static) -> Self {
        Self { callback: Callback::new(closure), local: false, _this_thread: PhantomData }
    }

    #[inline]
    pub(crate) fn local(closure: impl FnMut(&mut Fired) -> After + 'static) -> Self {
        // SAFETY: the handler stays on this thread until a slot takes it, flagged `LOCAL`, on a
        // loop pinned to this thread. `Owner::call` and `State::dispose` respect that flag, and the
        // thread keeps the loop alive until it has dropped all such callbacks itself.
        let callback = unsafe { Callback::new_local(closure) };
        Self { callback, local: true, _this_thread: PhantomData }
    }

    pub(crate) fn is_local(&self) -> bool {
        self.local
    }

    /// Reserves the loop for this thread, if the callback needs that.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn pin(&self, core: &Arc<Core>, state: &mut State) -> Result<()> {
        if self.local && core.is_driven() {
            let cause = format!("the {} host cannot run a local watcher", core.host_name);
            return Err(Error::new(ErrorKind::InvalidInput, cause)
                .with_remedy("leave out `on`, and serve local watchers with `with_local`"));
        }
        if self.local && state.pin(thread::key())? {
            thread::pin(core);
        }
        Ok(())
    }
}

impl Watcher {
    /// Inlined once for each kind of source, where its trigger is known.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn new(
        core: Arc<Core>,
        (kind, trigger): (WatcherKind, Trigger),
        handler: Handler,
        options: Options,
        site: Site,
    ) -> Result<Self> {
        let mut state = core.lock();
        let index = state.add(kind, options, site).map_err(|error| error.with_location(site))?;
        if let Err(error) = handler.pin(&core, &mut state) {
            state.free(index);
            return Err(error.with_location(site));
        }
        let compound = matches!(trigger, Trigger::Compound(_));
        state.set_trigger(index, trigger);
        state.set_callback(index, handler.callback, handler.local);
        if options.role == Role::Pull && state.clock.task_returned() {
            state.request_turn();
        }
        let key = state.slots.key(index);
        let started = if options.start && !compound { state.activate(index) } else { Ok(()) };
        drop(state);
        let watcher = Self(WatcherRef { core, key });
        started.map_err(|error| error.with_location(site))?;
        if options.start && compound {
            watcher.start().map_err(|error| error.with_location(site))?;
        }
        Ok(watcher)
    }

    /// One that fires only when it is asked to [recheck](WatcherRef::recheck).
    pub(crate) fn task(
        core: Arc<Core>,
        handler: Handler,
        options: Options,
        site: Site,
    ) -> Result<Self> {
        Self::new(core, (WatcherKind::Task, Trigger::Manual), handler, options, site)
    }
}

impl WatcherRef {
    #[inline]
    pub(crate) fn core(&self) -> &Arc<Core> {
        &self.core
    }

    #[inline]
    pub(in crate::engine) fn with<R>(
        &self,
        action: impl FnOnce(&mut State, u32) -> R,
    ) -> Option<R> {
        let mut state = self.core.lock();
        let index = state.slots.find(self.key)?;
        Some(action(&mut state, index))
    }

    pub(in crate::engine) fn has(&self, any_of: u16) -> bool {
        self.with(|state, index| state.slots[index].has(any_of)).unwrap_or(false)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    #[track_caller]
    pub(in crate::engine) fn find<'a>(&self, state: Locked<'a>) -> Result<(Locked<'a>, u32)> {
        match (state.slots.find_usable(self.key), &state.closed) {
            (Some(index), _) => Ok((state, index)),
            (None, Some(closed)) => {
                Err(closed.clone().with_location(std::panic::Location::caller()))
            }
            (None, None) => Err(Error::new(ErrorKind::InvalidInput, "this watcher is gone")
                .with_remedy(
                    "keep its `Watcher` and its `Loop`; a `once` watcher ends as it fires",
                )),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    #[track_caller]
    pub(super) fn find_kind<'a>(
        &self,
        state: Locked<'a>,
        wanted: WatcherKind,
    ) -> Result<(Locked<'a>, u32)> {
        let (state, index) = self.find(state)?;
        match state.slots[index].kind {
            kind if kind == wanted => Ok((state, index)),
            kind => {
                let cause =
                    format!("this is for {wanted:?} watchers, and the watcher's kind is {kind:?}");
                Err(Error::new(ErrorKind::InvalidInput, cause))
            }
        }
    }

    pub(super) fn start_locked(&self, mut state: Locked<'_>, index: u32, site: Site) -> Result<()> {
        let result = match &state.slots[index].data {
            _ if state.slots[index].has(flag::ACTIVE) => Ok(()),
            Data::Compound(compound) => {
                let recipe = compound.recipe.clone();
                drop(state);
                let armed = recipe.arm(self);
                armed.and_then(|armed| self.core.lock().assemble(self.key, &recipe, armed))
            }
            _ => state.activate(index),
        };
        result.map_err(|error| error.with_location(site))
    }

    /// Swaps the trigger. The watcher is restarted if it was active.
    #[track_caller]
    pub(crate) fn replace_trigger(&self, kind: WatcherKind, trigger: Trigger) -> Result<()> {
        let (mut state, index) = self.find_kind(self.core.lock(), kind)?;
        // Nothing else would ever start a detached watcher or a stream's.
        let restart = state.slots[index].has(flag::ACTIVE | flag::DETACHED | flag::PULL);
        state.withdraw(index);
        state.clear_trigger(index);
        state.set_trigger(index, trigger);
        if !restart {
            return Ok(());
        }
        self.start_locked(state, index, std::panic::Location::caller()).inspect_err(|_| self.stop())
    }

    #[track_caller]
    pub(crate) fn replace_handler(&self, kind: WatcherKind, handler: Handler) -> Result<()> {
        let (mut state, index) = self.find_kind(self.core.lock(), kind)?;
        if state.slots[index].has(flag::PULL) {
            let cause = "the watcher of a future or stream has no callback to replace";
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        let site = std::panic::Location::caller();
        handler.pin(&self.core, &mut state).map_err(|error| error.with_location(site))?;
        state.clear_callback(index);
        state.slots[index].set(flag::LOCAL, false);
        state.set_callback(index, handler.callback, handler.local);
        Ok(())
    }

    /// Replaces a compound watcher's parts, unless it has been stopped since it was given `live`.
    pub(crate) fn rearm<T>(&self, live: &T, parts: Parts) -> Result<()> {
        self.core.lock().rearm(self.key, std::ptr::from_ref(live).cast(), parts)
    }

    /// Whether the watcher has been stopped, changed or removed since its last event left the queue.
    pub(crate) fn is_withdrawn(&self) -> bool {
        self.with(|state, index| state.slots[index].has(flag::WITHDRAWN)).unwrap_or(true)
    }

    /// Frees the watcher, and lets go of its descriptor even while its callback runs.
    pub(crate) fn remove(&self) {
        self.with(State::remove);
    }

    /// Stops the watcher from inside its last event.
    pub(crate) fn finish(&self) {
        self.with(State::halt);
    }

    /// Asks for the next event of a future or stream. Returns false if none can come.
    pub(crate) fn resume(&self) -> bool {
        let more = self.with(|state, index| {
            state.resume(index);
            state.slots[index].has(flag::ACTIVE | flag::PENDING | flag::DEFERRED)
        });
        more.unwrap_or(false)
    }

    /// Has the watcher's source look again, if the watcher is active or about to be.
    pub(crate) fn recheck(&self) {
        self.with(|state, index| {
            if state.slots[index].has(flag::ACTIVE) {
                state.fire(index, ready::RECHECK);
                if state.slots[index].kind == WatcherKind::Task {
                    // Virtual time need not wait for a task that is in the loop's own queue.
                    state.clock.task_returned();
                }
            } else {
                state.slots[index].ready |= ready::RECHECK;
            }
        });
    }

    /// A clone that takes the reference which [`recycle`](Self::recycle) has kept, if there is one.
    #[inline]
    pub(crate) fn recycled_clone(&self) -> Self {
        Self::recycled(&self.core, self.key)
    }

    #[inline]
    fn recycled(core: &Arc<Core>, key: Key) -> Self {
        Self { core: thread::take_spare(Arc::as_ptr(core)).unwrap_or_else(|| core.clone()), key }
    }

    /// Whether both are for the same watcher.
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.key == other.key && Arc::ptr_eq(&self.core, &other.core)
    }

    /// Drops it, and keeps its reference to the loop for the next event or wake.
    #[inline]
    pub(crate) fn recycle(self) {
        thread::keep_spare(self.core);
    }

    /// Where the watcher was made.
    pub(crate) fn site(&self) -> Option<Site> {
        self.with(|state, index| state.sites.get(state.slots[index].site))
    }

    pub(crate) fn downgrade(&self) -> WeakWatcher {
        WeakWatcher { core: Arc::downgrade(&self.core), key: self.key }
    }
}

impl Fired<'_> {
    #[inline]
    pub(crate) fn watcher(&self) -> WatcherRef {
        WatcherRef::recycled(self.core, self.key)
    }
}

/// Reaches a watcher from something that the watcher owns. As a waker, it has the watcher recheck.
#[derive(Clone)]
pub(crate) struct WeakWatcher {
    core: Weak<Core>,
    key: Key,
}

impl WeakWatcher {
    pub(crate) fn recheck(&self) {
        if let Some(core) = thread::take_spare(self.core.as_ptr()).or_else(|| self.core.upgrade()) {
            let watcher = WatcherRef { core, key: self.key };
            watcher.recheck();
            watcher.recycle();
        }
    }
}

impl Wake for WeakWatcher {
    fn wake(self: Arc<Self>) {
        self.recheck();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.recheck();
    }
}
