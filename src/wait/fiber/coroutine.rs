//! A stack of its own for blocking code, and the switches to and from it.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use corosensei::stack::DefaultStack;
use corosensei::{CoroutineResult, Yielder};

use crate::engine::thread::{self, Entry, Scope, Waits};
use crate::error::{Error, ErrorKind};
use crate::host::{self, EnteredRuntime, HelperRuntime};
use crate::report;
use crate::sys::clock::{self, NOW};
use crate::sys::stack::Chain;

/// How many idle stacks a thread keeps.
const POOLED: usize = 64;
/// How many waits may fail in a dropped fiber before it is unwound by force. If it catches that as
/// often again, it is leaked.
const REFUSALS: u32 = 1000;
/// For how long after its drop a fiber may make calls on a helper, to clean up.
const CLEAN_UP: Duration = Duration::from_secs(5);

thread_local! {
    /// The innermost coroutine that is running.
    static CURRENT: Cell<*const Link> = const { Cell::new(ptr::null()) };
    static POOL: RefCell<Vec<(usize, DefaultStack)>> = const { RefCell::new(Vec::new()) };
    /// First used when a fiber suspends, and so destroyed before whatever that one has borrowed.
    static ENDING: Ending = const { Ending };
}

struct Ending;

impl Drop for Ending {
    fn drop(&mut self) {
        thread::note_ending();
    }
}

/// What the two sides of a switch share.
pub(crate) struct Link {
    yielder: Cell<*const Yielder<(), ()>>,
    /// That of whoever polled last.
    waker: RefCell<Rc<Waker>>,
    suspensions: Cell<u64>,
    /// Once dropped: how many waits have failed since.
    refusals: Cell<Option<u32>>,
    /// Once dropped: when its time for cleaning up ends.
    clean_up_until: Cell<u64>,
    /// The thread was panicking when it dropped the fiber.
    dropped_in_panic: Cell<bool>,
    /// Alive for as long as a [`ForcedUnwind`] is.
    unwinding: RefCell<Weak<()>>,
    /// What each [`FiberRuntime`] on this stack asked for, outermost first.
    wanted: RefCell<Vec<Option<HelperRuntime>>>,
    /// What has been entered for each. It is empty while the fiber is suspended.
    entered: RefCell<Vec<Option<EnteredRuntime>>>,
    /// Fiber-local values, by the address of their key.
    pub(crate) locals: RefCell<Vec<(usize, Rc<dyn Any>)>>,
}

/// The payload that unwinds a dropped fiber which keeps on waiting.
struct ForcedUnwind {
    _alive: Arc<()>,
}

pub(crate) struct Coroutine<R: 'static> {
    /// Empty once it has ended.
    inner: Option<corosensei::Coroutine<(), (), std::thread::Result<R>>>,
    link: Rc<Link>,
    stack_size: usize,
    /// Its share of the thread's context, while it is suspended.
    waits: Waits,
    chain: Chain,
    entered: Vec<Entry>,
    /// The thread's count of endings when it was last suspended.
    endings: Option<u32>,
}

impl<R> Coroutine<R> {
    pub(crate) fn new(stack_size: usize, body: impl FnOnce() -> R + 'static) -> io::Result<Self> {
        let pooled = POOL.try_with(|pool| {
            let mut pool = pool.borrow_mut();
            let at = pool.iter().rposition(|(size, _)| *size == stack_size)?;
            Some(pool.swap_remove(at).1)
        });
        let stack = pooled.ok().flatten().map_or_else(|| DefaultStack::new(stack_size), Ok)?;
        let link = Rc::new(Link {
            yielder: Cell::new(ptr::null()),
            waker: RefCell::new(Rc::new(Waker::noop().clone())),
            suspensions: Cell::new(0),
            refusals: Cell::new(None),
            clean_up_until: Cell::new(NOW),
            dropped_in_panic: Cell::new(false),
            unwinding: RefCell::default(),
            wanted: RefCell::new(Vec::new()),
            entered: RefCell::new(Vec::new()),
            locals: RefCell::new(Vec::new()),
        });
        // Boxed, because only a small closure can be copied to the new stack.
        let (shared, body) = (link.clone(), Box::new(body));
        let inner =
            corosensei::Coroutine::with_stack(stack, move |yielder: &Yielder<(), ()>, ()| {
                shared.yielder.set(yielder);
                let result = catch_unwind(AssertUnwindSafe(body));
                // Inside the fiber, so that their destructors can wait too.
                let drop_locals = || while !shared.locals.take().is_empty() {};
                let dropped = catch_unwind(AssertUnwindSafe(drop_locals));
                result.and_then(|value| dropped.map(|()| value))
            });
        let (waits, chain, entered) = (Waits::NONE, Chain::NONE, Vec::new());
        Ok(Self { inner: Some(inner), link, stack_size, waits, chain, entered, endings: None })
    }

    /// Whether its thread has begun to end since it was suspended. It may have borrowed a thread-local
    /// that is gone, so it must never run again.
    pub(crate) fn has_outlived_thread(&self) -> bool {
        self.endings.is_some_and(|old| old != thread::with(|context| context.endings()))
    }

    /// Runs it until it waits, and then has `waker` woken; or until it ends.
    pub(crate) fn resume(&mut self, waker: &Waker) -> Option<std::thread::Result<R>> {
        let inner = self.inner.as_mut()?;
        if !self.link.waker.borrow().will_wake(waker) {
            self.link.waker.replace(Rc::new(waker.clone()));
        }
        let _scope = thread::scoped(|_, scope| Scope { in_fiber: true, nested: false, ..scope });
        let (waits, entries) = thread::with(|context| {
            let mut entered = context.entered.borrow_mut();
            let entries = entered.len();
            if !self.entered.is_empty() {
                entered.append(&mut self.entered);
            }
            (context.waits.replace(self.waits), entries)
        });
        let outer = CURRENT.replace(Rc::as_ptr(&self.link));
        let chain = self.chain.swap();
        let result = inner.resume(());
        self.chain = chain.swap();
        CURRENT.set(outer);
        thread::with(|context| {
            let mut entered = context.entered.borrow_mut();
            if entered.len() > entries {
                self.entered.extend(entered.drain(entries..));
            }
            self.waits = context.waits.replace(waits);
            self.endings = Some(context.endings());
        });
        let CoroutineResult::Return(result) = result else {
            let _ = ENDING.try_with(|_| {});
            return None;
        };
        let stack = self.inner.take()?.into_stack();
        let _ = POOL.try_with(|pool| {
            let mut pool = pool.borrow_mut();
            if pool.len() < POOLED {
                pool.push((self.stack_size, stack));
            }
        });
        Some(result)
    }
}

impl<R> Drop for Coroutine<R> {
    fn drop(&mut self) {
        if self.inner.is_none() {
            return;
        }
        // Its waits now fail rather than suspend, so one more run takes it to its end.
        self.link.refusals.set(Some(0));
        self.link.clean_up_until.set(clock::after(CLEAN_UP));
        self.link.dropped_in_panic.set(std::thread::panicking());
        let outcome = (!self.has_outlived_thread()).then(|| self.resume(Waker::noop()));
        // A stack that has not ended stays mapped, because anything may point into it.
        std::mem::forget(self.inner.take());
        match outcome {
            None => report::warn("a fiber is leaked, because its thread is ending"),
            Some(None) => host::report(
                Error::new(ErrorKind::Cancelled, "a dropped fiber keeps on waiting, and is leaked")
                    .with_remedy("have it return when a wait fails as `Cancelled`"),
            ),
            Some(Some(Err(payload))) if !payload.is::<ForcedUnwind>() => {
                host::report(Error::panicked("a dropped fiber", payload));
            }
            Some(Some(_)) => {}
        }
    }
}

/// Whether the panic in progress is that of the code which has dropped the current fiber, and not the
/// fiber's own.
pub(in crate::wait) fn is_dropped_by_panic() -> bool {
    let test =
        |link: &Link| link.dropped_in_panic.get() && link.unwinding.borrow().strong_count() == 0;
    with_current(test).unwrap_or(false)
}

/// If the current fiber has been dropped and may still block its thread to clean up: until when.
pub(in crate::wait) fn clean_up_deadline() -> Option<u64> {
    with_current(|link| link.clean_up_until.get())
        .filter(|&until| until != NOW && clock::now() < until)
}

#[cold]
pub(in crate::wait) fn outlasted_clean_up() -> Error {
    let cause = format!("the fiber was dropped, and its clean-up has taken {CLEAN_UP:?}");
    Error::new(ErrorKind::Cancelled, cause)
        .with_remedy("if it is only slow, give it a `Wait::timeout`")
}

/// Calls `action` with the innermost fiber on this stack.
pub(crate) fn with_current<R>(action: impl FnOnce(&Link) -> R) -> Option<R> {
    // SAFETY: `resume` sets the pointer only while its coroutine runs, so we are on that coroutine's
    // stack. Its closure holds the link until the stack has been left for good.
    unsafe { CURRENT.get().as_ref() }.map(action)
}

impl Link {
    pub(super) fn waker(&self) -> Rc<Waker> {
        self.waker.borrow().clone()
    }

    pub(super) fn suspensions(&self) -> u64 {
        self.suspensions.get()
    }

    /// Switches to whoever polled the fiber, until the next poll. Returns false, perhaps at once,
    /// if the fiber has been dropped.
    pub(super) fn suspend(&self) -> bool {
        if let Some(refusals) = self.refusals.get().filter(|&refusals| refusals < 2 * REFUSALS) {
            self.refusals.set(Some(refusals + 1));
            if refusals >= REFUSALS {
                let alive = Arc::new(());
                self.unwinding.replace(Arc::downgrade(&alive));
                resume_unwind(Box::new(ForcedUnwind { _alive: alive }));
            }
            return false;
        }
        // tokio's guards must be dropped in order, so none may stay behind on this stack.
        while self.entered.borrow_mut().pop().is_some() {}
        self.suspensions.set(self.suspensions.get() + 1);
        // SAFETY: only the innermost running coroutine is handed out, and its yielder lives at the
        // base of the stack that we are on.
        unsafe { &*self.yielder.get() }.suspend(());
        self.enter_runtimes();
        self.refusals.get().is_none()
    }

    /// Has other threads drive the dedicated runtimes that this stack is in a call of.
    #[cfg(feature = "tokio")]
    pub(super) fn stand_ins(
        &self,
        site: crate::error::Site,
    ) -> crate::error::Result<Vec<Arc<host::Hold>>> {
        let mut stand_ins = Vec::new();
        for helper in self.wanted.borrow().iter().flatten() {
            if let Some(runtime) = host::Dedicated::of(&helper.core) {
                stand_ins.push(crate::wait::dedicated::stand_in(&runtime, site)?);
            }
        }
        Ok(stand_ins)
    }

    /// Enters the runtimes that the waits on this stack want and that are not entered.
    fn enter_runtimes(&self) {
        let next = || self.wanted.borrow().get(self.entered.borrow().len()).cloned();
        while let Some(wanted) = next() {
            let entered = wanted.map_or_else(
                || EnteredRuntime::if_needed(true, false),
                |it| Some(EnteredRuntime::helper(&it)),
            );
            self.entered.borrow_mut().push(entered);
        }
    }
}

/// Keeps a runtime entered whenever the current fiber runs.
pub(in crate::wait) struct FiberRuntime(());

impl FiberRuntime {
    /// Without a `helper`, it enters the process's, and only where that is needed.
    pub(in crate::wait) fn begin(helper: Option<&HelperRuntime>) -> Self {
        with_current(|link| {
            link.wanted.borrow_mut().push(helper.cloned());
            link.enter_runtimes();
        });
        Self(())
    }

    /// See [`EnteredRuntime::failure`].
    pub(in crate::wait) fn failure(&self) -> Option<Error> {
        with_current(|link| link.entered.borrow().last()?.as_ref()?.failure())?
    }
}

impl Drop for FiberRuntime {
    fn drop(&mut self) {
        with_current(|link| (link.entered.borrow_mut().pop(), link.wanted.borrow_mut().pop()));
    }
}
