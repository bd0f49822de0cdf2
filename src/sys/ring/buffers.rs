//! The memory that the kernel receives into, and the queue from which it picks a buffer.

use std::io;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

pub(super) const GROUP: u16 = 0;
/// A power of two. Small buffers let many sockets be heard in one turn, and bulk is read in the usual way.
const COUNT: u16 = 512;
const SIZE: usize = 1 << 10;

/// The mapping has the queue first, and then the buffers.
const QUEUE: usize = COUNT as usize * size_of::<BufRingEntry>();
const LENGTH: usize = QUEUE + COUNT as usize * SIZE;

pub(super) struct Buffers {
    memory: *mut u8,
    tail: u16,
}

// SAFETY: it owns the mapping, which belongs to no thread.
unsafe impl Send for Buffers {}

impl Buffers {
    /// # Safety
    ///
    /// The result must not be dropped while the ring may receive.
    pub(super) unsafe fn register(ring: &IoUring) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: the kernel chooses an address that is free.
        let memory = unsafe { libc::mmap(null_mut(), LENGTH, access, flags, -1, 0) };
        if memory == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let mut buffers = Self { memory: memory.cast(), tail: 0 };
        (0..COUNT).for_each(|id| buffers.provide(id));
        // SAFETY: the queue begins a page and has `COUNT` entries, and the caller keeps it.
        unsafe { ring.submitter().register_buf_ring_with_flags(memory as u64, COUNT, GROUP, 0) }?;
        Ok(buffers)
    }

    fn start_of(&self, id: u16) -> *mut u8 {
        self.memory.wrapping_add(QUEUE + usize::from(id % COUNT) * SIZE)
    }

    /// # Safety
    ///
    /// The kernel must have reported this buffer, and it must not have been provided again since.
    pub(super) unsafe fn filled(&self, id: u16, length: usize) -> &[u8] {
        // SAFETY: the bytes lie within the mapping, and the kernel is done with them.
        unsafe { std::slice::from_raw_parts(self.start_of(id), length.min(SIZE)) }
    }

    /// Gives a buffer to the kernel.
    pub(super) fn provide(&mut self, id: u16) {
        let (queue, start) = (self.memory.cast::<BufRingEntry>(), self.start_of(id));
        // SAFETY: the entry lies within the queue. It is free, since there is one for each buffer.
        let entry = unsafe { &mut *queue.add(usize::from(self.tail % COUNT)) };
        entry.set_addr(start as u64);
        entry.set_len(SIZE as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first entry, which the kernel only reads.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(queue).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and by the contract of `register` the kernel is done with it.
        unsafe { libc::munmap(self.memory.cast(), LENGTH) };
    }
}
