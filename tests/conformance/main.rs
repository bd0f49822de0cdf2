//! Every rule and every watcher kind, on every host, blocking and awaiting.

#[path = "../common/mod.rs"]
mod common;

mod children;
mod condvars;
mod control;
mod forms;
mod io;
mod life;
mod loops;
mod periodic;
mod queued_reads;
mod queued_writes;
mod set_up;
mod signal_flags;
mod signals;
mod stat;
mod stops;
mod timers;
mod turns;
mod waits;
