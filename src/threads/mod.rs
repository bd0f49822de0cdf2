//! Which threads does the crate keep for its own work?
//!
//! The [watchdog] sleeps, for any number of loops and children at once. The [pool] does whatever may
//! block, which includes all of the program's code.

pub(crate) mod pool;
pub(crate) mod watchdog;
