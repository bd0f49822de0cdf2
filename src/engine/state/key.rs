//! The names of slots and of threads, and the collections that hold them.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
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
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct ThreadKey(pub(in crate::engine) NonZeroU64);

/// A map whose keys are the crate's own numbers, and so need no defence against chosen collisions.
pub(in crate::engine) type Map<K, V> = HashMap<K, V, BuildHasherDefault<NumberHasher>>;

#[derive(Default)]
pub(in crate::engine) struct NumberHasher(u64);

impl Hasher for NumberHasher {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        let mut word = [0; 8];
        word[..bytes.len()].copy_from_slice(bytes);
        // Folding the product lets every bit of the number reach both ends of the hash.
        let product = u128::from(u64::from_ne_bytes(word)) * 0x9e37_79b9_7f4a_7c15;
        self.0 = product as u64 ^ (product >> 64) as u64;
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}
