//! Limits, cancellations, dropped futures and sources that end halfway.

#[path = "../common/mod.rs"]
mod common;

mod back_pressure;
#[cfg(all(unix, anyevent_portable))]
mod bsd;
mod chains;
mod commands;
#[cfg(unix)]
mod descriptors;
mod ends;
mod giving_up;
mod limits;
mod locals;
#[cfg(unix)]
mod signals;
mod starts;
