//! Every rule and every watcher kind, on every host, blocking and awaiting.

#[path = "../common/mod.rs"]
mod common;

mod children;
mod condvars;
#[cfg(windows)]
mod console;
mod control;
mod forms;
mod io;
mod life;
mod local_values;
mod loops;
#[cfg(all(unix, feature = "glib"))]
mod main_context;
mod periodic;
mod queued_callbacks;
mod queued_ends;
mod queued_forms;
mod queued_reads;
mod queued_writes;
#[cfg(unix)]
mod reaping;
mod set_up;
#[cfg(unix)]
mod signal_flags;
#[cfg(unix)]
mod signals;
mod stat;
#[cfg(unix)]
mod stat_inotify;
mod stops;
mod tasks;
mod timers;
mod turns;
mod waits;
