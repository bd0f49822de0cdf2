//! What the calling thread is in the middle of, and the loops that belong to it.
//!
//! The thread-local has no destructor of its own, so it can be used from any other's. It is cleared as
//! the thread ends, and again if it is filled after that.

use std::cell::{Cell, Ref, RefCell};
use std::marker::PhantomData;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use std::task::Waker;

use super::event_loop::Loop;
use super::state::{Core, Key, ThreadKey};
use crate::error::Result;
use crate::sys::clock::NEVER;
use crate::{report, sys};

/// One of the crate's own pollers of futures, which has promised to serve some loops.
#[derive(Clone, Copy)]
pub(crate) struct Polling {
    /// The address behind its waker.
    pub(crate) waker: usize,
    /// Differs for each poll on this thread.
    pub(crate) round: u64,
    /// The address of the one loop that it serves. A wait serves any.
    pub(crate) only: Option<usize>,
    /// Its watcher, if it is a task.
    pub(crate) task: Option<Key>,
}

impl Polling {
    pub(crate) fn serves(&self, core: &Arc<Core>) -> bool {
        self.only.is_none_or(|only| only == Arc::as_ptr(core).addr())
    }
}

/// The part of the context that a callback does not inherit.
#[derive(Clone, Copy)]
pub(crate) struct Scope {
    pub(crate) polling: Option<Polling>,
    /// Whether a wait here would suspend a fiber.
    pub(crate) in_fiber: bool,
    /// Whether a wait here would be inside a callback or another wait.
    pub(crate) nested: bool,
    pub(crate) allowance: Allowance,
    /// Whether the future that is being made, polled or dropped is one that cancels a wait.
    pub(crate) cancels: bool,
}

impl Scope {
    const TOP: Self = Self {
        polling: None,
        in_fiber: false,
        nested: false,
        allowance: Allowance::PER_SOURCE,
        cancels: false,
    };
    pub(crate) const CALLBACK: Self = Self { nested: true, ..Self::TOP };
}

/// How many more results the crate's futures and streams may give before they yield. `wait/budget.rs`
/// has the rules.
#[derive(Clone, Copy)]
pub(crate) struct Allowance {
    pub(crate) left: u8,
    /// It is for one poll by the crate, and all that this reaches takes from it.
    pub(crate) is_shared: bool,
    /// When a shared one was first used up.
    pub(crate) since: u64,
}

impl Allowance {
    pub(crate) const FULL: u8 = 64;
    const PER_SOURCE: Self = Self { left: Self::FULL, is_shared: false, since: NEVER };
    pub(crate) const SHARED: Self = Self { is_shared: true, ..Self::PER_SOURCE };
}

/// How many waits are on the stack, and how many may be.
#[derive(Clone, Copy)]
pub(crate) struct Waits {
    pub(crate) depth: usize,
    pub(crate) limit: usize,
}

impl Waits {
    pub(crate) const NONE: Self = Self { depth: 0, limit: 128 };
}

/// A loop that is entered.
pub(crate) struct Entry {
    pub(crate) core: Arc<Core>,
    pub(crate) how: How,
    token: u64,
    /// See [`take_spare`].
    spare: Option<Arc<Core>>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum How {
    /// It is current.
    Entered,
    /// It is current, and this thread is in one of its turns.
    Serving,
    /// It is current and stands in for the thread's own. The entries below it are hidden.
    Isolated,
    /// It is current, and is left to the helper's thread to serve. `reported` says that the wait
    /// which entered it has been reported for freezing a runtime.
    Helper { reported: bool },
}

impl Entry {
    #[inline]
    pub(crate) fn is_helper(&self) -> bool {
        matches!(self.how, How::Helper { .. })
    }
}

pub(crate) struct Context {
    key: Cell<Option<ThreadKey>>,
    counter: Cell<u64>,
    /// Whether something will clear this when the thread ends.
    hooked: Cell<bool>,
    /// How many of the crate's thread-local destructors have run. Others may run between any two.
    endings: Cell<u32>,
    /// Changes when the waits on the stack may have one more loop to serve.
    pub(crate) new_loops: Cell<u32>,
    pub(crate) scope: Cell<Scope>,
    pub(crate) waits: Cell<Waits>,
    pub(crate) entered: RefCell<Vec<Entry>>,
    /// The loops of the futures that the waits on the stack have polled.
    pub(crate) adopted: RefCell<Vec<Arc<Core>>>,
    own: RefCell<Option<Loop>>,
    /// The loops with local watchers of this thread, which must drop their callbacks.
    pinned: RefCell<Vec<Arc<Core>>>,
    /// Those that have a callback on the stack, and have not been told of a wait in it.
    suspended: RefCell<Vec<Arc<dyn Suspended>>>,
}

impl Context {
    const fn new() -> Self {
        Self {
            key: Cell::new(None),
            counter: Cell::new(0),
            hooked: Cell::new(false),
            endings: Cell::new(0),
            new_loops: Cell::new(0),
            scope: Cell::new(Scope::TOP),
            waits: Cell::new(Waits::NONE),
            entered: RefCell::new(Vec::new()),
            adopted: RefCell::new(Vec::new()),
            own: RefCell::new(None),
            pinned: RefCell::new(Vec::new()),
            suspended: RefCell::new(Vec::new()),
        }
    }

    /// Changes as the thread begins to end, and again between its destructors.
    #[cfg(feature = "fiber")]
    pub(crate) fn endings(&self) -> u32 {
        self.endings.get() + u32::from(sys::thread::holds_loader_lock())
    }

    /// A number that this thread has not had before.
    #[inline]
    pub(crate) fn fresh(&self) -> u64 {
        self.counter.replace(self.counter.get() + 1)
    }

    /// The thread's own loop, if it has been made.
    #[inline]
    pub(crate) fn own(&self) -> Option<Arc<Core>> {
        self.own.borrow().as_ref().map(|own| own.core().clone())
    }

    #[inline]
    pub(crate) fn has_own(&self) -> bool {
        self.own.borrow().is_some()
    }

    /// Whether this thread has no loop, and is in no poll of the crate's own.
    #[inline]
    pub(crate) fn is_blank(&self) -> bool {
        self.scope.get().polling.is_none() && self.entered.borrow().is_empty() && !self.has_own()
    }

    /// The thread's own loop, if it has local watchers.
    #[inline]
    pub(crate) fn own_with_locals(&self) -> Option<Arc<Core>> {
        let pinned = self.pinned.borrow();
        let own = self.own.borrow();
        pinned
            .iter()
            .find(|core| own.as_ref().is_some_and(|own| Arc::ptr_eq(own.core(), core)))
            .cloned()
    }

    /// The private loop of the innermost isolated wait.
    pub(crate) fn isolated(&self) -> Option<Arc<Core>> {
        let entered = self.entered.borrow();
        entered.iter().rfind(|entry| entry.how == How::Isolated).map(|entry| entry.core.clone())
    }

    /// The entries that no isolated wait hides.
    pub(crate) fn visible(&self) -> Ref<'_, [Entry]> {
        Ref::map(self.entered.borrow(), |entered| {
            &entered[entered.iter().rposition(|entry| entry.how == How::Isolated).unwrap_or(0)..]
        })
    }

    /// Whether this thread is in one of the loop's turns, so that nobody else can take one.
    #[inline]
    pub(crate) fn is_serving(&self, core: &Arc<Core>) -> bool {
        let entered = self.entered.borrow();
        entered.iter().any(|entry| entry.how == How::Serving && Arc::ptr_eq(&entry.core, core))
    }

    /// The loop whose callback this thread has begun last.
    pub(crate) fn serving(&self) -> Option<Arc<Core>> {
        self.entered.borrow().iter().rfind(|it| it.how == How::Serving).map(|it| it.core.clone())
    }

    pub(super) fn note_new_loop(&self) {
        self.new_loops.set(self.new_loops.get().wrapping_add(1));
    }

    pub(crate) fn adopt(&self, core: &Arc<Core>) {
        self.hook();
        let mut adopted = self.adopted.borrow_mut();
        if !adopted.iter().any(|known| Arc::ptr_eq(known, core)) {
            adopted.push(core.clone());
        }
    }

    #[inline]
    fn hook(&self) {
        if !self.hooked.replace(true) && cfg!(not(anyevent_loom)) {
            sys::thread::at_end(clear);
        }
    }
}

#[cfg(not(anyevent_loom))]
sys::thread::lasting_local!(static CONTEXT: Context = Context::new());
#[cfg(anyevent_loom)]
loom::thread_local!(static CONTEXT: std::mem::ManuallyDrop<Context> = std::mem::ManuallyDrop::new(Context::new()));

#[inline]
pub(crate) fn with<R>(action: impl FnOnce(&Context) -> R) -> R {
    #[cfg(not(anyevent_loom))]
    return CONTEXT.with(action);
    // loom lends the `ManuallyDrop`, which takes a closure to dereference.
    #[cfg(anyevent_loom)]
    CONTEXT.with(|context| action(context))
}

fn clear() {
    /// How often the `Drop` of one local callback may start another.
    const ROUNDS: usize = 1000;
    note_ending();
    for _ in 0..ROUNDS {
        // A loop leaves the list by itself, with its last local callback.
        let pinned = with(|context| context.pinned.borrow().clone());
        if pinned.is_empty() {
            break;
        }
        pinned.iter().for_each(|core| core.remove_locals());
    }
    let (pinned, rest) = with(|context| {
        context.hooked.set(false);
        (
            context.pinned.take(),
            (
                context.own.take(),
                context.entered.take(),
                context.adopted.take(),
                context.suspended.take(),
            ),
        )
    });
    if pinned.iter().map(|core| core.lock().leak_locals()).sum::<usize>() > 0 {
        report::error(
            "a thread's local callbacks keep starting others as it ends; the last are leaked",
        );
    }
    // This runs user code, which may fill the context again and so ask for a rerun.
    drop(rest);
}

/// For the destructor of a thread-local.
pub(crate) fn note_ending() {
    with(|context| context.endings.set(context.endings.get() + 1));
}

#[inline]
pub(crate) fn key() -> ThreadKey {
    static THREADS: AtomicU64 = AtomicU64::new(0);
    with(|context| {
        context.key.get().unwrap_or_else(|| {
            let key =
                ThreadKey(NonZeroU64::MIN.saturating_add(THREADS.fetch_add(1, Ordering::Relaxed)));
            context.key.set(Some(key));
            key
        })
    })
}

/// The loop entered last. A parent process's helper does not count: its tasks are the parent's.
#[inline]
pub(crate) fn entered() -> Option<Arc<Core>> {
    let counts = |entry: &&Entry| !entry.is_helper() || !entry.core.is_inherited();
    with(|context| context.entered.borrow().iter().rfind(counts).map(|entry| entry.core.clone()))
}

/// The thread's own loop, made on first use.
#[inline]
#[track_caller]
pub(crate) fn own() -> Result<Arc<Core>> {
    match with(Context::own) {
        Some(own) => Ok(own),
        None => make_own(),
    }
}

#[cold]
#[track_caller]
fn make_own() -> Result<Arc<Core>> {
    let own = Loop::unopened()?;
    let core = own.core().clone();
    with(|context| {
        context.hook();
        context.note_new_loop();
        context.own.replace(Some(own))
    });
    Ok(core)
}

/// Where local watchers go.
#[track_caller]
pub(crate) fn home() -> Result<Arc<Core>> {
    match with(Context::isolated) {
        Some(private) => Ok(private),
        None => own(),
    }
}

pub(super) fn pin(core: &Arc<Core>) {
    with(|context| {
        context.hook();
        context.pinned.borrow_mut().push(core.clone());
    });
}

/// Keeps a loop entered. Guards may be dropped in any order.
#[derive(Debug)]
pub(crate) struct Entered {
    token: u64,
    _this_thread: PhantomData<*const ()>,
}

#[inline]
pub(crate) fn enter(core: &Arc<Core>, how: How) -> Entered {
    with(|context| {
        context.hook();
        let token = context.fresh();
        context.entered.borrow_mut().push(Entry { core: core.clone(), how, token, spare: None });
        Entered { token, _this_thread: PhantomData }
    })
}

impl Drop for Entered {
    #[inline]
    fn drop(&mut self) {
        let entry = with(|context| {
            let mut entered = context.entered.borrow_mut();
            match entered.iter().rposition(|entry| entry.token == self.token)? {
                last if last + 1 == entered.len() => entered.pop(),
                at => Some(entered.remove(at)),
            }
        });
        drop(entry);
    }
}

/// A reference to the loop entered last that [`keep_spare`] has kept, if that is `core`.
///
/// An event or a wake needs one only for a moment, and each new one costs two atomic operations.
#[inline]
pub(crate) fn take_spare(core: *const Core) -> Option<Arc<Core>> {
    with(|context| {
        context.entered.borrow_mut().last_mut()?.spare.take_if(|it| Arc::as_ptr(it) == core)
    })
}

/// Drops `core`, unless it can be the spare for as long as its loop stays entered.
#[inline]
pub(crate) fn keep_spare(core: Arc<Core>) {
    let unwanted = with(|context| match context.entered.borrow_mut().last_mut() {
        Some(entry) if Arc::ptr_eq(&entry.core, &core) => entry.spare.replace(core),
        _ => Some(core),
    });
    drop(unwanted);
}

/// Puts the previous scope back.
pub(crate) struct Scoped(Scope, PhantomData<*const ()>);

#[inline]
pub(crate) fn scoped(change: impl FnOnce(&Context, Scope) -> Scope) -> Scoped {
    with(|context| Scoped(context.scope.replace(change(context, context.scope.get())), PhantomData))
}

impl Drop for Scoped {
    #[inline]
    fn drop(&mut self) {
        with(|context| context.scope.set(self.0));
    }
}

/// Tells the futures that are polled next who polls them. See [`Polling`].
#[inline]
pub(crate) fn polling(waker: &Waker, only: Option<&Arc<Core>>, task: Option<Key>) -> Scoped {
    scoped(|context, scope| {
        let (waker, round) = (waker.data().addr(), context.fresh());
        let only = only.map(|core| Arc::as_ptr(core).addr());
        Scope {
            polling: Some(Polling { waker, round, only, task }),
            allowance: Allowance::SHARED,
            cancels: false,
            ..scope
        }
    })
}

/// Work that stands still while it calls the program back, and that the program may wait for in there.
pub(crate) trait Suspended: Send + Sync {
    /// The callback is about to wait, so the work must find a way to go on without its caller.
    fn on_wait(self: Arc<Self>);
}

/// Runs `callback`, which must not unwind. Returns `work`, unless it has been told of a wait.
#[inline]
pub(crate) fn suspend(
    work: Arc<dyn Suspended>,
    callback: impl FnOnce(),
) -> Option<Arc<dyn Suspended>> {
    with(|context| {
        context.hook();
        context.suspended.borrow_mut().push(work);
    });
    callback();
    // A wait takes them all, so the last is either ours or gone.
    with(|context| context.suspended.borrow_mut().pop())
}

/// Comes before each turn, and before a future leaves its loop to the watchdog.
#[inline]
pub(crate) fn before_waiting() {
    if with(|context| !context.suspended.borrow().is_empty()) {
        tell_suspended();
    }
}

#[cold]
fn tell_suspended() {
    for work in with(|context| context.suspended.take()) {
        work.on_wait();
    }
}

/// Runs `action`, which calls the loop's callbacks, with the loop and its host's runtime current.
#[inline]
pub(super) fn serve<R>(core: &Arc<Core>, action: impl FnOnce() -> R) -> R {
    let _serving = (scoped(|_, _| Scope::CALLBACK), enter(core, How::Serving));
    let Some(runtime) = core.runtime.as_ref().filter(|_| core.is_driven()) else { return action() };
    let (mut action, mut result) = (Some(action), None);
    runtime.within(&mut || result = action.take().map(|action| action()));
    result.expect("`within` calls its action once")
}

impl Core {
    /// Its last local watcher has gone.
    pub(super) fn unpin_from_thread(&self) {
        let gone = with(|context| {
            let mut pinned = context.pinned.borrow_mut();
            let at = pinned.iter().position(|known| std::ptr::eq(&**known, self))?;
            Some(pinned.swap_remove(at))
        });
        drop(gone);
    }
}
