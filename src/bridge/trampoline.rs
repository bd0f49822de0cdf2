//! A closure as a C function pointer with a `void *`.
//!
//! The `void *` is a key into a table, and never a real pointer. So a call that comes late or twice
//! finds nothing, and touches no freed memory.

use std::any::Any;
use std::collections::HashMap;
use std::ffi::c_void;
use std::fmt;
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::sync::Arc;

use crate::error::{Error, ErrorKind, Site, ending};
use crate::fork::Global;
use crate::host;
use crate::sys::library::keep_loaded;

static TABLE: Global<Table> =
    Global::new(Table { closures: HashMap::with_hasher(BuildHasherDefault::new()), last: 0 });

struct Table {
    closures: HashMap<usize, (Arc<dyn Any + Send + Sync>, Site), BuildHasherDefault<DefaultHasher>>,
    last: usize,
}

type Erased<A, R> = Box<dyn Fn(A) -> R + Send + Sync>;

/// A closure of up to six parameters, whose types are the tuple `A`. It is `pub` to appear in bounds,
/// and cannot be named outside the crate.
pub trait Closure<A, R>: Send + Sync + 'static {
    fn call_with(&self, arguments: A) -> R;
}

/// Gives a closure to a C API that takes a function pointer and a `void *`.
///
/// `A` is the tuple of the C callback's other parameters, and `R` is what it returns. The closure is
/// mostly a [`Sender`](crate::Sender::callback)'s or an [`Emitter`](crate::Emitter::callback)'s, or
/// one that converts the arguments for them. Dropping the trampoline drops it, so return the
/// trampoline from a [capture](crate::capture)'s block.
///
/// ```
/// use anyevent::{Trampoline, capture};
/// use std::ffi::{c_int, c_void};
///
/// type Callback = unsafe extern "C" fn(c_int, *mut c_void);
/// # unsafe extern "C" fn add(a: c_int, b: c_int, callback: Option<Callback>, data: *mut c_void) {
/// #     unsafe { callback.unwrap()(a + b, data) }
/// # }
/// // void add(int a, int b, void (*callback)(int sum, void *data), void *data);
/// let sum = capture(|done| {
///     let trampoline = Trampoline::new(done.callback());
///     // SAFETY: `add` only calls the function, with the data.
///     unsafe { add(40, 2, Some(trampoline.data_last()), trampoline.data()) };
///     trampoline
/// })?;
/// assert_eq!(sum, 42);
/// # anyevent::Result::<()>::Ok(())
/// ```
///
/// C may call it from any thread, from several at once, and any number of times. A call after the drop
/// does nothing, and returns `R`'s default. A panic never unwinds into C: it goes to the
/// [error hook](crate::Loop::set_error_hook), the call returns the default, and the closure is dropped,
/// so that a wait for its sender fails, and the stream of its emitter gets an error.
///
/// # Safety contract
///
/// Nothing here is `unsafe`, but the call into C is, and its caller must see to these:
///
/// - The C declaration must have the function pointer's real type.
/// - C must treat the data as opaque, and never read through it or free it.
/// - C must not call the function in a signal handler, because it takes a lock. Use a
///   [`Wakeup`](crate::Wakeup) there.
/// - Nothing may `longjmp` out of the closure.
/// - What a pointer argument points to is mostly valid only during the call, so the closure must copy it.
#[doc(alias = "ffi", alias = "user_data")]
#[must_use = "dropping a trampoline drops its closure"]
pub struct Trampoline<A, R = ()> {
    key: usize,
    _signature: PhantomData<fn(A) -> R>,
}

impl<A: 'static, R: Default + 'static> Trampoline<A, R> {
    /// Takes a closure that is `Fn`, `Send`, `Sync` and `'static`, with up to six parameters.
    #[track_caller]
    pub fn new(closure: impl Closure<A, R>) -> Self {
        // C may keep the function pointer for longer than it keeps us loaded.
        keep_loaded();
        let closure: Erased<A, R> = Box::new(move |arguments| closure.call_with(arguments));
        let mut table = TABLE.lock();
        let mut key = table.last.wrapping_add(1);
        while key == 0 || table.closures.contains_key(&key) {
            key = key.wrapping_add(1);
        }
        table.last = key;
        table.closures.insert(key, (Arc::new(closure), Location::caller()));
        Self { key, _signature: PhantomData }
    }

    /// The `void *` to give to C. It is never null.
    pub fn data(&self) -> *mut c_void {
        std::ptr::without_provenance_mut(self.key)
    }

    /// For a C API that owns the data, and calls a second function when it has no more use for it.
    /// Returns the data and that function, which drops the closure.
    ///
    /// ```
    /// let (sender, answer) = anyevent::condvar::<u8>();
    /// let (data, destroy) = anyevent::Trampoline::new(sender.callback()).into_raw();
    /// destroy(data); // as C would
    /// assert!(answer.recv().is_err());
    /// ```
    pub fn into_raw(self) -> (*mut c_void, extern "C" fn(*mut c_void)) {
        (std::mem::ManuallyDrop::new(self).data(), destroy)
    }

    /// Calls the closure that `data` stands for. Write a function around this if C passes the data
    /// neither first nor last, or inside a struct.
    ///
    /// ```
    /// use anyevent::Trampoline;
    /// use std::ffi::c_void;
    ///
    /// extern "C" fn in_the_middle(a: u8, data: *mut c_void, b: u8) -> u8 {
    ///     Trampoline::call(data, (a, b))
    /// }
    /// let add = Trampoline::new(|a: u8, b: u8| a + b);
    /// assert_eq!(in_the_middle(40, add.data(), 2), 42);
    /// ```
    pub fn call(data: *mut c_void, arguments: A) -> R {
        let entry = TABLE.lock().closures.get(&data.addr()).cloned();
        let Some((closure, site)) = entry else { return R::default() };
        // The closure is dropped inside, if its trampoline has gone meanwhile.
        let call = move || closure.downcast_ref::<Erased<A, R>>().map(|call| call(arguments));
        let error = match catch_unwind(AssertUnwindSafe(call)) {
            Ok(Some(result)) => return result,
            Ok(None) => {
                Error::new(ErrorKind::InvalidInput, "a trampoline was called with other types")
                    .with_remedy("give C the function and the data of the same trampoline")
            }
            Err(payload) => Error::panicked("a C callback", payload),
        };
        host::report(error.with_location(site));
        ending::after_panic(|| destroy(data));
        R::default()
    }
}

extern "C" fn destroy(data: *mut c_void) {
    let entry = TABLE.lock().closures.remove(&data.addr());
    if let Some((closure, site)) = entry {
        host::guarded("a C callback's `Drop`", site, || drop(closure));
    }
}

macro_rules! signatures {
    ($(($($name:ident: $type:ident),*))*) => {$(
        impl<F: Fn($($type),*) -> R + Send + Sync + 'static, R, $($type),*> Closure<($($type,)*), R> for F {
            fn call_with(&self, ($($name,)*): ($($type,)*)) -> R {
                self($($name),*)
            }
        }

        impl<R: Default + 'static, $($type: 'static),*> Trampoline<($($type,)*), R> {
            /// The function to give to a C API that passes the data first. See [`Trampoline`].
            pub fn data_first(&self) -> extern "C" fn(*mut c_void, $($type),*) -> R {
                extern "C" fn call<R: Default + 'static, $($type: 'static),*>(
                    data: *mut c_void,
                    $($name: $type),*
                ) -> R {
                    Trampoline::call(data, ($($name,)*))
                }
                call
            }

            /// The function to give to a C API that passes the data last. See [`Trampoline`].
            pub fn data_last(&self) -> extern "C" fn($($type,)* *mut c_void) -> R {
                extern "C" fn call<R: Default + 'static, $($type: 'static),*>(
                    $($name: $type,)*
                    data: *mut c_void,
                ) -> R {
                    Trampoline::call(data, ($($name,)*))
                }
                call
            }
        }
    )*};
}

signatures! {
    ()
    (a: A1)
    (a: A1, b: A2)
    (a: A1, b: A2, c: A3)
    (a: A1, b: A2, c: A3, d: A4)
    (a: A1, b: A2, c: A3, d: A4, e: A5)
    (a: A1, b: A2, c: A3, d: A4, e: A5, f: A6)
}

impl<A, R> Drop for Trampoline<A, R> {
    fn drop(&mut self) {
        destroy(std::ptr::without_provenance_mut(self.key));
    }
}

impl<A, R> fmt::Debug for Trampoline<A, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Trampoline").field(&self.key).finish()
    }
}
