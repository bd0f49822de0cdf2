//! Blocking code on a stack of its own, where every wait suspends instead of blocking.
//!
//! Inside a fiber, [`capture`](crate::capture), [`await_value`](crate::await_value) and every other
//! wait of this crate return to the executor. So waits finish in any order, and even a
//! current-thread tokio runtime keeps running. This is what Coro does for AnyEvent.
//!
//! ```
//! use anyevent::{await_value, fiber};
//!
//! let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
//! let task = runtime.spawn(async { 42 });
//! // Outside a fiber this wait would freeze the very runtime that it waits for.
//! // SAFETY: the fiber uses no thread-local.
//! let answer = runtime.block_on(unsafe { fiber::run_unchecked(|| await_value(task)) })??;
//! assert_eq!(answer.unwrap(), 42);
//! # anyevent::Result::<()>::Ok(())
//! ```
//!
//! # Safety
//!
//! Code that lends through a thread-local trusts that calls on one thread end in the reverse of the order
//! in which they began, and before the thread does. A suspended fiber keeps neither rule. So a fiber that
//! uses no thread-local across a wait needs no care, and any other must keep these two.
//!
//! **It must not wait inside a call that reads or sets a scoped thread-local**, such as `with` and `set` of
//! the `scoped-tls` crate, or an executor's `block_on`. Such a value lives on the stack of whoever has set it.
//! If that is the code which polls the fiber, the value may be gone by the next poll. If it is the fiber,
//! other code can borrow the value meanwhile, and the fiber later puts back a pointer that is out of date.
//! The crate cannot see any of this.
//!
//! **If it waits while it borrows any other thread-local**, as inside `LocalKey::with`, it must end or be
//! dropped before its thread begins to end.
//!
//! Once the crate sees that a thread is ending, it resumes none of its suspended fibers, and leaks them
//! with all that they own. Two cases remain that it cannot prevent:
//!
//! - The fiber has shared the borrow with another thread, as `thread::scope` and
//!   [`call_send`](crate::Blocking::call_send) allow, and is forgotten or leaked. That thread then reads freed memory.
//! - Another thread-local's destructor drops or polls the fiber, after the borrowed one's has run and
//!   before the crate's. That takes two thread-locals which were both first used after the thread's first
//!   suspension of any fiber.
//!
//! # Hazards
//!
//! A wait in a fiber is an `.await` that the compiler cannot see.
//!
//! - **Locks.** Other fibers and tasks run on this thread during the wait. If one wants a mutex that
//!   the fiber holds, the thread deadlocks; a `RefCell` panics. Release it first, or make the wait
//!   [isolated](crate::Wait::isolated).
//! - **Other crates' thread-locals.** All fibers of a thread share them. A guard that sets one, such
//!   as a `tracing` span's or tokio's `EnterGuard`, must not be
//!   held across a wait. Keep your own state in a [`Local`].
//! - **Stack overflow** hits a guard page and ends the process with `SIGSEGV`. See
//!   [`Builder::stack_size`].
//! - **Panics.** A panic's state belongs to the thread, so no fiber is suspended during one. A wait
//!   in a destructor then blocks, and the thread's other fibers stand still, for 5 seconds at most.

mod local;
mod run;
mod spawn;

pub use local::Local;
pub use run::{Builder, Fiber, run_unchecked};
pub use spawn::{JoinHandle, spawn_unchecked};
#[allow(deprecated)]
pub use {run::run, spawn::spawn};
