//! Makes a loop current, for the program.

use super::event_loop::Loop;
use super::thread::{self, Entered, How};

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
