//! The names of slots and of threads.

use std::num::NonZeroU64;

/// A slot's index and generation. As one word, it lets a handle be passed in registers.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub(crate) struct Key(u64);

impl Key {
    #[inline]
    pub(super) fn new(index: u32, generation: u32) -> Self {
        Self(u64::from(generation) << 32 | u64::from(index))
    }

    #[inline]
    pub(in crate::engine) fn index(self) -> u32 {
        self.0 as u32
    }
}

/// Slots, by index.
pub(in crate::engine) type List = smallvec::SmallVec<[u32; 4]>;

/// Names a thread, and is never reused.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct ThreadKey(pub(in crate::engine) NonZeroU64);
