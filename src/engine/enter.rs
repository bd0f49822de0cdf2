//! Makes a loop current for the program, and lets it hold the loop.

use super::event_loop::Loop;
use super::thread::{self, Entered, How, Scope};
use crate::error::Result;

impl Loop {
    /// Makes this the thread's [current](Loop::current) loop until the guard is dropped.
    ///
    /// ```
    /// # use anyevent::Loop;
    /// let private = Loop::new()?;
    /// let _entered = private.enter();
    /// assert_eq!(Loop::current()?, private);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    pub fn enter(&self) -> EnterGuard {
        EnterGuard { _entered: thread::enter(self.core(), How::Entered), _loop: self.clone() }
    }

    /// Runs `set_up` with this loop current, and with none of its callbacks running meanwhile.
    ///
    /// A host starts a callback as soon as it is due, perhaps before the next line of the code that set
    /// it up. Inside a hold, callbacks run only while `set_up` itself waits, as on a native loop. So
    /// call [`run`](Loop::run) in here too, if an early callback may [break](Loop::break_run) it.
    ///
    /// It first waits for a turn that another thread is in. It is [`Refused`](crate::ErrorKind::Refused)
    /// if that takes five seconds, or if that thread has local watchers on the loop. A wait inside it
    /// does not suspend a fiber.
    ///
    /// ```
    /// use anyevent::{Break, Loop, Source, Timer, postpone};
    ///
    /// # let runtime = tokio::runtime::Runtime::new()?;
    /// # let _inside = runtime.enter();
    /// let event_loop = Loop::current()?;
    /// event_loop.hold(|| {
    ///     let _ticker = Timer::every(std::time::Duration::from_secs(1)).watch(|_| println!("tick"))?;
    ///     postpone(|| Loop::current().unwrap().break_run(Break::All))?;
    ///     println!("this comes first");
    ///     event_loop.run()
    /// })??;
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[track_caller]
    pub fn hold<R>(&self, set_up: impl FnOnce() -> R) -> Result<R> {
        let _held = (self.core().acquire()?, self.enter());
        // A fiber would keep the loop while it is suspended, and so would never be woken.
        let _blocking = thread::scoped(|_, scope| Scope { in_fiber: false, ..scope });
        Ok(set_up())
    }
}

/// Keeps a loop current on this thread. See [`Loop::enter`] for an example.
///
/// ```compile_fail,E0277
/// let event_loop = anyevent::Loop::new().unwrap();
/// let guard = event_loop.enter();
/// std::thread::spawn(move || drop(guard));
/// ```
#[must_use = "the loop is current only until this is dropped"]
#[derive(Debug)]
pub struct EnterGuard {
    _entered: Entered,
    _loop: Loop,
}
