//! Gives a long chain of callbacks or destructors, each inside the last, as much stack as it needs.
//!
//! The links cannot be put off and run one after another. A condvar's callback is promised to run inside
//! `send`, and its value may borrow from the sender's caller. So the chain goes on on a new segment.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

#[cfg_attr(
    not(all(
        target_pointer_width = "64",
        any(target_arch = "x86_64", all(unix, target_arch = "aarch64"))
    )),
    path = "unsupported.rs"
)]
mod segment;

/// A chain stays on the thread's or fiber's own stack until it has so many links and bytes.
const SHORT: (u32, usize) = (16, 32 << 10);
/// A segment's size. Only the pages that are touched take memory.
const SIZE: usize = 8 << 20;
/// How much of a segment is left for the last link on it. It is what std gives a thread.
const SPARE: usize = 2 << 20;

/// The chain that is in progress on a stack.
#[derive(Clone, Copy)]
pub(crate) struct Chain {
    links: u32,
    /// A link below this address goes to a new segment.
    floor: usize,
}

impl Chain {
    pub(crate) const NONE: Self = Self { links: 0, floor: 0 };

    /// For a switch between fibers, each of which has its own.
    #[cfg(feature = "fiber")]
    pub(crate) fn swap(self) -> Self {
        CHAIN.replace(self)
    }
}

thread_local!(static CHAIN: Cell<Chain> = const { Cell::new(Chain::NONE) });

/// Runs `link`, and catches its panic. If no segment can be had, it runs on the present stack.
#[inline]
pub(crate) fn catch(link: impl FnOnce()) -> thread::Result<()> {
    let mut link = Some(link);
    catch_once(&mut || {
        if let Some(link) = link.take() {
            link()
        }
    })
}

fn catch_once(link: &mut dyn FnMut()) -> thread::Result<()> {
    let outer = CHAIN.get();
    let (links, here) = (outer.links.saturating_add(1), (&raw const outer).addr());
    let mut result = Ok(());
    let mut run = |floor| {
        CHAIN.set(Chain { links, floor });
        result = catch_unwind(AssertUnwindSafe(&mut *link));
    };
    if outer.links == 0 {
        run(here.saturating_sub(SHORT.1));
    } else if outer.links < SHORT.0
        || here > outer.floor
        || !segment::run_on_new(SIZE, &mut |bottom| run(bottom + SPARE))
    {
        run(outer.floor);
    }
    CHAIN.set(outer);
    result
}
