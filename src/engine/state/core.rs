//! What all handles of one loop share, and the lock that keeps user code out of it.

use std::any::{Any, TypeId};
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::clock::Clock;
use super::fields::{Deferred, State};
use super::slot::NONE;
use crate::error::{Error, Result, discard_panic};
use crate::report;
use crate::sync::{Condvar, Mutex, MutexGuard};
use crate::sys::fork::{Enlisted, Process};
use crate::sys::poller::{Pollable, Poller};
use crate::sys::stack;

pub(in crate::engine) type Hook = Arc<dyn Fn(Error) + Send + Sync>;
type Shared = dyn Any + Send + Sync;

/// The runtime of a host whose users find it through a thread-local, as tokio's do.
pub(crate) trait HostRuntime: Any + Send + Sync {
    /// Calls `action` once, with the runtime current.
    fn within(&self, action: &mut dyn FnMut());
}

pub(crate) struct Core {
    pub(in crate::engine) state: Mutex<State>,
    pub(in crate::engine) poller: Arc<Poller>,
    /// See `Deferred::WakeSleepers`.
    changed: Condvar,
    /// The slot whose callback has been taken and not called yet, or `NONE`.
    pub(in crate::engine) launching: AtomicU32,
    /// How many `Loop` values there are.
    pub(in crate::engine) handles: AtomicUsize,
    /// A host's driver serves the loop whenever nobody else does.
    pub(super) driven: AtomicBool,
    pub(in crate::engine) host_name: &'static str,
    pub(crate) runtime: Option<Box<dyn HostRuntime>>,
    pub(in crate::engine) attachments: Mutex<Attachments>,
    /// A host's threads do not come along into another.
    process: Process,
    _at_forks: Enlisted,
}

/// What the layers above keep with a loop.
#[derive(Default)]
pub(in crate::engine) struct Attachments {
    hook: Option<Hook>,
    host: Option<Arc<Shared>>,
    extensions: Vec<(TypeId, Weak<Shared>)>,
    /// The one that the extensions belong to.
    process: Process,
}

impl Attachments {
    /// The entry for a type. A new one points to nothing.
    fn extension(&mut self, id: TypeId) -> &mut Weak<Shared> {
        let at = self.extensions.iter().position(|entry| entry.0 == id).unwrap_or_else(|| {
            self.extensions.push((id, Weak::<()>::new()));
            self.extensions.len() - 1
        });
        &mut self.extensions[at].1
    }
}

impl Core {
    #[track_caller]
    pub(in crate::engine) fn new(
        host_name: &'static str,
        host: Option<Arc<Shared>>,
        runtime: Option<Box<dyn HostRuntime>>,
    ) -> Result<Arc<Self>> {
        let poller = match Poller::new() {
            Ok(poller) => Arc::new(poller),
            Err(error) => return Err(Error::io("cannot open a poller for the loop", error)),
        };
        Ok(Arc::new_cyclic(|this| Self {
            state: Mutex::new(State::new(this.clone(), poller.clone())),
            poller,
            changed: Condvar::default(),
            launching: AtomicU32::new(NONE),
            handles: AtomicUsize::new(0),
            driven: AtomicBool::new(host.is_some()),
            host_name,
            runtime,
            attachments: Mutex::new(Attachments { host, ..Attachments::default() }),
            process: Process::current(),
            _at_forks: Enlisted::new(this.clone()),
        }))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn lock(&self) -> Locked<'_> {
        let mut state = self.lock_leaving_touches();
        state.apply_touches();
        state
    }

    /// For a caller that looks at no timer.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn lock_leaving_touches(&self) -> Locked<'_> {
        let mut guard = self.state.lock();
        if guard.process.has_forked() {
            guard.after_fork();
        }
        Locked { guard: ManuallyDrop::new(guard) }
    }

    pub(crate) fn is_driven(&self) -> bool {
        self.driven.load(Ordering::Relaxed) && !self.is_inherited()
    }

    /// Whether it was made before a fork.
    pub(crate) fn is_inherited(&self) -> bool {
        self.process.has_forked()
    }

    pub(crate) fn fd(&self) -> Pollable<'_> {
        // If this fails, the next turn tries again and reports it.
        let _ = self.lock().reopen();
        self.poller.pollable()
    }

    pub(crate) fn host<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        let host = self.attachments.lock().host.clone();
        host.filter(|_| self.is_driven())?.downcast().ok()
    }

    pub(in crate::engine) fn release_host(&self) {
        self.driven.store(false, Ordering::Relaxed);
        let host = self.attachments.lock().host.take();
        self.guarded("a host's `Drop`", || drop(host));
    }

    /// The loop's one `T`, which lives for as long as somebody holds it. A forked child makes its own,
    /// so those who hold one keep it in a `PerProcess`.
    pub(crate) fn extension<T: Any + Send + Sync>(&self, make: impl FnOnce() -> T) -> Arc<T> {
        let mut attachments = self.lock_attachments();
        let entry = attachments.extension(TypeId::of::<T>());
        if let Some(Ok(known)) = entry.upgrade().map(Arc::downcast) {
            return known;
        }
        let extension = Arc::new(make());
        *entry = Arc::downgrade(&extension) as Weak<Shared>;
        extension
    }

    /// The loop's one `T`, if somebody holds it.
    pub(crate) fn existing_extension<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        self.lock_attachments().extension(TypeId::of::<T>()).upgrade()?.downcast().ok()
    }

    fn lock_attachments(&self) -> MutexGuard<'_, Attachments> {
        let mut attachments = self.attachments.lock();
        if attachments.process.has_forked() {
            attachments.process = Process::current();
            attachments.extensions.clear();
        }
        attachments
    }

    pub(crate) fn hook(&self) -> Option<Hook> {
        self.attachments.lock().hook.clone()
    }

    pub(crate) fn replace_hook(&self, hook: Option<Hook>) {
        let old = std::mem::replace(&mut self.attachments.lock().hook, hook);
        drop(old);
    }

    /// Hands a failure that has no caller to the hook.
    #[cold]
    pub(crate) fn report(&self, error: Error) {
        let Some(hook) = self.hook() else { return report::error(error) };
        let copy = error.clone();
        if let Err(payload) = catch_unwind(AssertUnwindSafe(move || hook(copy))) {
            discard_panic(payload);
            report::error(format_args!("the error hook panicked over this: {error}"));
        }
    }

    /// Runs foreign code whose panic must not unwind through the engine.
    #[inline]
    pub(crate) fn guarded(&self, who: &str, action: impl FnOnce()) {
        if let Err(payload) = stack::catch(action) {
            self.report(Error::panicked(who, payload));
        }
    }

    /// Reads or changes the clock.
    pub(crate) fn with_clock<R>(&self, action: impl FnOnce(&mut Clock) -> R) -> R {
        action(&mut self.lock().clock)
    }

    /// How many polls have begun.
    pub(crate) fn polls(&self) -> u64 {
        self.lock().iteration
    }

    /// Has whoever serves the loop take a turn soon.
    #[cfg(feature = "test-util")]
    pub(crate) fn request_turn(&self) {
        self.lock().request_turn();
    }

    /// Whether any active watcher keeps `Loop::run` running.
    pub(crate) fn has_keepalive(&self) -> bool {
        self.lock().keepalive > 0
    }

    /// The loop's monotonic time.
    pub(crate) fn now(&self) -> u64 {
        self.with_clock(|clock| clock.now())
    }

    #[inline(never)]
    fn unlock_with_deferred(&self, mut guard: MutexGuard<'_, State>) {
        let deferred = std::mem::take(&mut guard.deferred);
        drop(guard);
        for action in deferred {
            self.perform(action);
        }
    }

    #[inline]
    fn perform(&self, action: Deferred) {
        match action {
            Deferred::DropCallback(callback) => {
                self.guarded("a callback's `Drop`", || drop(callback))
            }
            Deferred::DropShared(shared) => self.guarded("a source's `Drop`", || drop(shared)),
            Deferred::Wake(waker) => self.guarded("a waker", || waker.wake()),
            Deferred::DropWaker(waker) => self.guarded("a waker's `Drop`", || drop(waker)),
            Deferred::InterruptPoll => self.poller.notify(),
            Deferred::WakeSleepers => self.changed.notify_all(),
            Deferred::Unpin => self.unpin_from_thread(),
            Deferred::UpdateStandIns => self.update_stand_ins(),
        }
    }
}

/// The locked state. Unlocking carries out the deferred work.
///
/// With a second field it would not be passed in registers, which costs a tenth of an event's time.
pub(in crate::engine) struct Locked<'a> {
    /// An `Option` would cost a test at each of the engine's many accesses.
    guard: ManuallyDrop<MutexGuard<'a, State>>,
}

impl<'a> Locked<'a> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn core(&self) -> &'a Core {
        // SAFETY: it points to the `Core` that this state is in, which `lock` has borrowed for `'a`.
        unsafe { &*self.core.as_ptr() }
    }

    /// Sleeps, unlocked, until a `Deferred::WakeSleepers` or the timeout. It may return early.
    pub(in crate::engine) fn sleep(self, timeout: Duration) -> Self {
        let core = self.core();
        if !self.deferred.is_empty() {
            drop(self);
            return core.lock();
        }
        // SAFETY: `self` is never used or dropped after this.
        let mut guard = unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(self).guard) };
        guard.ownership.sleepers += 1;
        let mut guard = core.changed.wait(guard, Some(timeout));
        guard.ownership.sleepers -= 1;
        Self { guard: ManuallyDrop::new(guard) }
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn deref(&self) -> &State {
        &self.guard
    }
}

impl DerefMut for Locked<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn deref_mut(&mut self) -> &mut State {
        &mut self.guard
    }
}

impl Drop for Locked<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        let core = self.core();
        // SAFETY: this is the last use of the field.
        let guard = unsafe { ManuallyDrop::take(&mut self.guard) };
        if !guard.deferred.is_empty() {
            core.unlock_with_deferred(guard);
        }
    }
}
