//! A boxed closure that needs no box when it is one word or less, as most are.

use std::mem::{self, MaybeUninit};

use super::event::{After, Fired};
use crate::sys::cache::prefetch;

type Word = MaybeUninit<*mut ()>;

struct VTable {
    call: unsafe fn(*mut Word, &mut Fired) -> After,
    drop: Option<unsafe fn(*mut Word)>,
    /// The word is a `Box` of one byte or more.
    boxed: bool,
}

/// `word` holds the closure that `vtable` was made for.
pub(crate) struct Callback {
    word: Word,
    vtable: &'static VTable,
}

// SAFETY: `new` demands `Send`, and callers of `new_local` keep the closure on its thread.
unsafe impl Send for Callback {}

impl Callback {
    #[inline]
    pub(crate) fn new(closure: impl FnMut(&mut Fired) -> After + Send + 'static) -> Self {
        // SAFETY: the closure is `Send`.
        unsafe { Self::new_local(closure) }
    }

    /// Keeps `value` alive, in the same small space.
    #[inline]
    pub(crate) fn owning(value: impl Send + 'static) -> Self {
        Self::new(move |_| {
            let _ = &value;
            After::Skipped
        })
    }

    /// # Safety
    ///
    /// Only this thread may call or drop the result, unless the closure is `Send`.
    #[inline]
    pub(in crate::engine) unsafe fn new_local<F: FnMut(&mut Fired) -> After + 'static>(
        closure: F,
    ) -> Self {
        // Only a branch on a constant keeps the compiler from generating all three for each closure.
        if const { fits::<F>() } {
            Self::inline::<_, false>(closure)
        } else if const { size_of::<F>() == 0 } {
            Self::inline::<_, false>(Box::new(closure))
        } else {
            Self::inline::<_, true>(Box::new(closure))
        }
    }

    #[inline]
    fn inline<F: FnMut(&mut Fired) -> After + 'static, const BOXED: bool>(closure: F) -> Self {
        assert!(const { fits::<F>() });
        let mut word = Word::uninit();
        // SAFETY: `F` fits a word, in size and alignment.
        unsafe { word.as_mut_ptr().cast::<F>().write(closure) };
        let vtable = const {
            &VTable {
                call: call_as::<F>,
                drop: if mem::needs_drop::<F>() { Some(drop_as::<F>) } else { None },
                boxed: BOXED,
            }
        };
        Self { word, vtable }
    }

    #[inline]
    pub(in crate::engine) fn call(&mut self, fired: &mut Fired) -> After {
        // SAFETY: the word and the table belong together.
        unsafe { (self.vtable.call)(&mut self.word, fired) }
    }

    /// Brings the start of the closure into the cache.
    #[inline]
    pub(in crate::engine) fn fetch(&self) {
        if self.vtable.boxed {
            // SAFETY: the word is a `Box`, and so a pointer.
            prefetch(unsafe { self.word.assume_init() });
        }
    }

    /// Whether dropping it runs any code.
    #[inline]
    pub(in crate::engine) fn needs_drop(&self) -> bool {
        self.vtable.drop.is_some()
    }
}

/// # Safety
///
/// `word` must hold an `F`, and be borrowed uniquely.
unsafe fn call_as<F: FnMut(&mut Fired) -> After>(word: *mut Word, fired: &mut Fired) -> After {
    // SAFETY: the caller vouches for it.
    unsafe { (*word.cast::<F>())(fired) }
}

/// # Safety
///
/// As for [`call_as`], and `word` must not be used afterwards.
unsafe fn drop_as<F>(word: *mut Word) {
    // SAFETY: the caller vouches for it.
    unsafe { std::ptr::drop_in_place(word.cast::<F>()) }
}

const fn fits<F>() -> bool {
    size_of::<F>() <= size_of::<Word>() && align_of::<F>() <= align_of::<Word>()
}

impl Drop for Callback {
    #[inline]
    fn drop(&mut self) {
        if let Some(drop) = self.vtable.drop {
            // SAFETY: the word and the table belong together, and this is their last use.
            unsafe { drop(&mut self.word) }
        }
    }
}
