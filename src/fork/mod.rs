//! What survives a fork, and what stays with the parent?
//!
//! A forked child has a copy of all memory, and only the thread that forked. Code above this folder
//! does not ask whether a fork has happened. It says what its state is, by the type that holds it:
//!
//! | State | Type | In the child |
//! |---|---|---|
//! | Works only with this process's threads, children or reactor | [`PerProcess`] | gone, and never dropped |
//! | A descriptor of the crate's own | [`PrivateFd`] | closed |
//! | A `static` | [`Global`] | usable, because the forking thread holds its lock |
//! | Made on first use | a `OnceLock`, filled by [`get_or_init`] | whole, or still empty |
//! | Shared by the handles of one value, such as a condvar | [`ForkMutex`] | usable, unless another thread held the lock |
//! | The same, where a child can go on with a new value | [`Replaceable`] | usable, and new if the lock was held |
//!
//! Two things do more than that. A loop goes on in the child (`engine/fork.rs`), and tokio's runtimes
//! must be recognized there (`host/tokio/forks.rs`). The handlers that the C library calls are in
//! `sys/unix/fork/`.

mod mutex;
mod per_process;

pub(crate) use mutex::{ForkMutex, Replaceable, orphaned};
pub(crate) use per_process::PerProcess;

pub(crate) use crate::sys::fork::{Global, PrivateFd, gate, get_or_init};
