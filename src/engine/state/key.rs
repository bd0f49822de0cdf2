//! The names of slots and of threads.

use std::num::NonZeroU64;

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) struct Key {
    pub(in crate::engine) index: u32,
    pub(in crate::engine) generation: u32,
}

/// Slots, by index.
pub(in crate::engine) type List = smallvec::SmallVec<[u32; 4]>;

/// Names a thread, and is never reused.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct ThreadKey(pub(in crate::engine) NonZeroU64);
