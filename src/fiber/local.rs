//! Values that each fiber has for itself.

use std::rc::Rc;

use crate::error::{Error, ErrorKind, Result};
use crate::wait::fiber::coroutine;

/// The key of a value that each fiber makes on first use, and drops as it ends.
///
/// ```
/// use anyevent::fiber;
/// use std::cell::Cell;
///
/// static REQUEST: fiber::Local<Cell<u32>> = fiber::Local::new(|| Cell::new(0));
///
/// let swap = || REQUEST.with(|request| request.replace(7));
/// // SAFETY: the fibers use no thread-local.
/// let (first, second) = unsafe { (fiber::spawn_unchecked(swap), fiber::spawn_unchecked(swap)) };
/// assert_eq!((first.join()??, second.join()??), (0, 0));
/// assert!(REQUEST.with(Cell::get).is_err());
/// # anyevent::Result::<()>::Ok(())
/// ```
#[derive(Debug)]
pub struct Local<T> {
    init: fn() -> T,
    /// Interior mutability keeps the linker from merging two equal keys, and the compiler from
    /// promoting a `const` one, whose address could differ at each use.
    identity: std::sync::atomic::AtomicBool,
}

impl<T: 'static> Local<T> {
    /// Makes a key, for a `static`.
    pub const fn new(init: fn() -> T) -> Self {
        Self { init, identity: std::sync::atomic::AtomicBool::new(false) }
    }

    /// Calls `action` with this fiber's value. Outside a fiber it is an error.
    #[track_caller]
    pub fn with<R>(&'static self, action: impl FnOnce(&T) -> R) -> Result<R> {
        let key = std::ptr::from_ref(&self.identity).addr();
        let value = coroutine::with_current(|link| {
            let known = link
                .locals
                .borrow()
                .iter()
                .find(|local| local.0 == key)
                .map(|local| local.1.clone());
            known.and_then(|value| value.downcast().ok()).unwrap_or_else(|| {
                let value = Rc::new((self.init)());
                link.locals.borrow_mut().push((key, value.clone()));
                value
            })
        });
        match value {
            Some(value) => Ok(action(&value)),
            None => Err(Error::new(
                ErrorKind::InvalidInput,
                "a fiber-local value was used outside a fiber",
            )),
        }
    }
}
