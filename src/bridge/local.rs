//! A value that is not `Send`, for callbacks that must be.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::panic::Location;
use std::sync::Arc;

use crate::engine::{After, Handler, Loop, Options, ThreadKey, Watcher, locals, thread};
use crate::error::Result;
use crate::host;

/// Lets any callback hold a value that is not `Send`, in a program that has one thread. Use it in place of
/// an `Rc`, in [`on_ready`](crate::CondVar::on_ready) and in the callbacks of a [`Queued`](crate::fd::Queued).
///
/// While it lives, only its thread runs the callbacks of its loop. They wait for that thread, even those
/// that another would take over after 20 ms. The value is dropped on that thread too.
///
/// ```
/// use anyevent::fd::{Decoder, Queued};
/// use anyevent::{Local, Loop, background};
/// use std::{cell::RefCell, rc::Rc};
///
/// let seen = Local::new(Rc::new(RefCell::new(Vec::new())))?;
/// let (for_lines, for_the_job) = (seen.clone(), seen.clone());
/// let link = Queued::new(futures::io::Cursor::new(b"line\n".to_vec()))?;
/// link.on_read(Decoder::line(), move |_, line| for_lines.borrow_mut().push(line.len()));
/// background::run(|| 42).on_ready(move |answer| for_the_job.borrow_mut().push(answer.unwrap()));
/// Loop::current()?.run()?;
/// assert_eq!(seen.borrow().iter().sum::<usize>(), 46);
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// Its loop is the current one, unless that is a host's: see [`event_loop`](Self::event_loop). A plain
/// condvar calls back inside `send`. If another thread sends, [`spawn`](crate::spawn) the condvar first,
/// which brings the result to the loop.
///
/// # Panics
///
/// Dereferencing it panics on any other thread.
#[doc(alias = "SendWrapper", alias = "ThreadGuard", alias = "on_ready_local")]
pub struct Local<T>(Arc<Shared<T>>);

/// The fields drop in order, so the last reference to the value is the watcher's.
struct Shared<T> {
    value: Arc<ThreadBound<T>>,
    /// A local watcher that never fires. The loop drops its callback on the value's thread.
    watcher: Watcher,
}

struct ThreadBound<T> {
    value: ManuallyDrop<T>,
    thread: ThreadKey,
}

// SAFETY: the value is reached and dropped only on the thread that made it. No two threads have one key.
unsafe impl<T> Send for ThreadBound<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for ThreadBound<T> {}

impl<T> Drop for ThreadBound<T> {
    fn drop(&mut self) {
        // On another thread, the value has outlived its own, and must be leaked.
        if self.thread == thread::key() {
            // SAFETY: this is its last use.
            unsafe { ManuallyDrop::drop(&mut self.value) }
        }
    }
}

impl<T: 'static> Local<T> {
    /// Binds `value` to this thread. It fails if the loop has another thread's local watchers.
    #[track_caller]
    pub fn new(value: T) -> Result<Self> {
        let home = match host::current()? {
            hosted if hosted.is_driven() => locals::home_for_local()?,
            native => native,
        };
        let value =
            Arc::new(ThreadBound { value: ManuallyDrop::new(value), thread: thread::key() });
        let kept = (value.clone(), home.reserve());
        let handler = Handler::local(move |_| {
            let _dropped_with_the_watcher = &kept;
            After::Skipped
        });
        let watcher = Watcher::task(home, handler, Options::INTERNAL, Location::caller())?;
        Ok(Self(Arc::new(Shared { value, watcher })))
    }

    /// The loop whose callbacks may use it.
    ///
    /// A host may call back on any of its threads, so there this is the thread's own loop. Enter it to
    /// start a job or a connection, and serve it with [`with_local`](crate::with_local).
    ///
    /// ```
    /// use anyevent::{Local, background, capture_async, with_local};
    ///
    /// tokio::runtime::Runtime::new()?.block_on(async {
    ///     let factor = Local::new(std::rc::Rc::new(6))?;
    ///     let product = capture_async(|done| {
    ///         let _entered = Local::event_loop(&factor).enter();
    ///         background::run(|| 7).on_ready(move |seven| done.complete(seven.map(|it| it * **factor)));
    ///     });
    ///     assert_eq!(with_local(product).await??, 42);
    ///     anyevent::Result::<()>::Ok(())
    /// })?;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn event_loop(this: &Self) -> Loop {
        this.0.watcher.event_loop()
    }
}

impl<T> Deref for Local<T> {
    type Target = T;

    #[track_caller]
    fn deref(&self) -> &T {
        let bound = &*self.0.value;
        assert!(
            bound.thread == thread::key(),
            "a `Local` was used on another thread; give the callback on `Local::event_loop`, and `spawn` \
             a condvar that another thread sends"
        );
        &bound.value
    }
}

impl<T> Clone for Local<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for Local<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Local").finish_non_exhaustive()
    }
}
