//! An io_uring with one multishot receive for each socket, and sends in batches.
//!
//! Invariants:
//! - Between calls no entry waits to be submitted, so a socket's number is never used after a call.
//!   If the kernel leaves one behind, the ring has *failed*, and submits nothing again.
//! - A send never waits for its socket, and so has ended when `send` returns.
//! - The buffers are unmapped only once every receive has been seen to stop. Otherwise they are leaked.

mod buffers;

use std::io;
use std::mem::{self, ManuallyDrop};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fd, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode};
use slab::Slab;

use super::{Outgoing, Received, Token};
use crate::sys::fork::PrivateFd;
use crate::sys::{clock, fd, poller};
use buffers::{Buffers, GROUP};

pub(crate) const IS_BUILT: bool = true;

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;
/// Marks the completion of a send. The other bits are its index, as those of a receive are its token.
const SEND: u64 = 1 << 63;
/// A receive stops on the thread that started it, which mostly takes microseconds.
const STOPS_WITHIN: Duration = Duration::from_secs(5);

/// `T` is the owner of a receive. The closures that are told what has come return whether it wants more.
pub(crate) struct Ring<T> {
    io: ManuallyDrop<IoUring>,
    /// The number of `io`, listed so that a forked child closes it.
    fd: ManuallyDrop<PrivateFd>,
    buffers: ManuallyDrop<Buffers>,
    receivers: Slab<Receiver<T>>,
    /// Its error's number.
    failure: Option<i32>,
}

struct Receiver<T> {
    socket: RawFd,
    /// Empty once it has been abandoned.
    owner: Option<T>,
    is_cancelled: bool,
}

impl<T> Ring<T> {
    pub(crate) fn new() -> io::Result<Self> {
        let (mut builder, mut opened) = (IoUring::builder(), None);
        // Not a single issuer, since any thread may serve a loop.
        builder.dontfork().setup_coop_taskrun().setup_submit_all().setup_cqsize(COMPLETIONS);
        let occupied = fd::occupy_standard_numbers();
        let fd = PrivateFd::open(|| {
            let io = builder.build(SUBMISSIONS)?;
            if io.as_raw_fd() < 3 {
                return Err(io::Error::other("a standard descriptor is closed"));
            }
            // SAFETY: it is open. `release` keeps this second owner from closing it.
            Ok(unsafe { OwnedFd::from_raw_fd(opened.insert(io).as_raw_fd()) })
        })?;
        drop(occupied);
        let io = opened.expect("`open` has called its closure");
        // SAFETY: `drop` unmaps them only when nothing receives.
        let buffers = probe(&io).and_then(|()| unsafe { Buffers::register(&io) });
        match buffers.map(ManuallyDrop::new) {
            Ok(buffers) => {
                let (io, fd) = (ManuallyDrop::new(io), ManuallyDrop::new(fd));
                Ok(Self { io, fd, buffers, receivers: Slab::new(), failure: None })
            }
            Err(error) => {
                release(fd);
                Err(error)
            }
        }
    }

    /// A descriptor that is readable while there is something to [`collect`](Self::collect).
    pub(crate) fn number(&self) -> RawFd {
        self.fd.raw()
    }

    /// Starts receiving. The socket must stay open until that has stopped or been abandoned.
    pub(crate) fn receive(&mut self, socket: RawFd, owner: T) -> io::Result<Token> {
        self.check()?;
        let token = self.receivers.vacant_key();
        let entry = opcode::RecvMulti::new(Fd(socket), GROUP).build().user_data(token as u64);
        // SAFETY: the entry points to no memory.
        unsafe { self.io.submission().push(&entry) }.map_err(io::Error::other)?;
        self.submit();
        self.check()?;
        Ok(self.receivers.insert(Receiver { socket, owner: Some(owner), is_cancelled: false }))
    }

    pub(crate) fn owner(&self, token: Token) -> Option<&T> {
        self.receivers.get(token)?.owner.as_ref()
    }

    /// Has a receive stop. More bytes may come before it does.
    pub(crate) fn cancel(&mut self, token: Token) {
        let Some(receiver) = self.receivers.get_mut(token).filter(|it| !it.is_cancelled) else {
            return;
        };
        match cancel(&self.io, token as u64) {
            Ok(()) => receiver.is_cancelled = true,
            // A failed ring provides no buffers, and so its receives stop by themselves.
            Err(error) => self.failure = error.raw_os_error(),
        }
    }

    /// Cancels a receive, and drops whatever else comes of it.
    pub(crate) fn abandon(&mut self, token: Token) -> Option<T> {
        self.cancel(token);
        let receiver = self.receivers.get_mut(token)?;
        if !receiver.is_cancelled && receiver.owner.is_some() {
            // The receive would keep the socket open.
            // SAFETY: the call takes only numbers.
            unsafe { libc::shutdown(receiver.socket, libc::SHUT_RD) };
        }
        receiver.owner.take()
    }

    /// Hands out what has come.
    pub(crate) fn collect(&mut self, mut each: impl FnMut(&T, Received<'_>) -> bool) {
        self.complete(&mut [], &mut each);
        if self.io.submission().cq_overflow() {
            // That moves the rest into the queue, for the next call.
            let _ = get_events(&self.io, 0);
        }
    }

    /// Cancels a receive, and collects until it has stopped or the time is up.
    pub(crate) fn await_stop(
        &mut self,
        token: Token,
        mut each: impl FnMut(&T, Received<'_>) -> bool,
    ) {
        self.cancel(token);
        self.collect_until(|ring| !ring.receivers.contains(token), &mut each);
    }

    fn collect_until(
        &mut self,
        is_done: impl Fn(&Self) -> bool,
        each: &mut impl FnMut(&T, Received<'_>) -> bool,
    ) {
        let deadline = clock::after(STOPS_WITHIN);
        while !is_done(self)
            && let Some(left) = clock::until(deadline).filter(|left| !left.is_zero())
            && poller::wait_for_any([self.fd.as_fd()].into_iter(), Some(left)).is_ok()
        {
            self.collect(&mut *each);
        }
    }

    /// Sends what each socket takes at once, and collects. Each `sent` is left as it is if the ring fails.
    pub(crate) fn send(
        &mut self,
        sends: &mut [Outgoing],
        mut each: impl FnMut(&T, Received<'_>) -> bool,
    ) {
        for sends in sends.chunks_mut(SUBMISSIONS as usize) {
            if self.failure.is_none() {
                self.send_some(sends, &mut each);
            }
        }
    }

    fn send_some(
        &mut self,
        sends: &mut [Outgoing],
        each: &mut impl FnMut(&T, Received<'_>) -> bool,
    ) {
        let mut queue = self.io.submission();
        let pushed = (0..).zip(&*sends).take_while(|(index, send)| {
            let length = send.bytes.len().min(i32::MAX as usize) as u32;
            let entry = opcode::Send::new(Fd(send.socket), send.bytes.as_ptr(), length)
                .flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
            // SAFETY: the bytes stay until the send's completion has come, or else are leaked below.
            unsafe { queue.push(&entry.build().user_data(SEND | index)) }.is_ok()
        });
        let pushed = pushed.count();
        drop(queue);
        let sends = &mut sends[..pushed - self.submit()];
        sends.iter_mut().for_each(|send| send.sent = None);
        let mut left = sends.len() - self.complete(sends, each);
        while left > 0 {
            if let Err(error) = get_events(&self.io, 1) {
                self.failure = error.raw_os_error();
                for send in sends.iter_mut().filter(|send| send.sent.is_none()) {
                    mem::forget(mem::take(&mut send.bytes));
                    send.sent = self.failure.map(io::Error::from_raw_os_error).map(Err);
                }
                return;
            }
            left -= self.complete(sends, each);
        }
    }

    /// Returns how many entries the kernel has left behind.
    fn submit(&mut self) -> usize {
        let result = self.io.submit();
        let left = self.io.submission().len();
        if left > 0 {
            self.failure = result.err().and_then(|it| it.raw_os_error()).or(Some(libc::EAGAIN));
        }
        left
    }

    fn check(&self) -> io::Result<()> {
        self.failure.map(io::Error::from_raw_os_error).map_or(Ok(()), Err)
    }

    /// Empties the queue of completions, and returns how many of `sends` were in it.
    fn complete(
        &mut self,
        sends: &mut [Outgoing],
        each: &mut impl FnMut(&T, Received<'_>) -> bool,
    ) -> usize {
        let (mut sent, mut full) = (0, Vec::new());
        for entry in self.io.completion() {
            let (index, flags) = ((entry.user_data() & !SEND) as usize, entry.flags());
            let result = usize::try_from(entry.result()).map_err(|_| -entry.result());
            if entry.user_data() & SEND != 0 {
                if let Some(send) = sends.get_mut(index) {
                    send.sent = Some(result.map_err(io::Error::from_raw_os_error));
                    sent += 1;
                }
                continue;
            }
            let owner = self.receivers.get(index).and_then(|receiver| receiver.owner.as_ref());
            if let Some(id) = cqueue::buffer_select(flags) {
                // SAFETY: the kernel has just reported it.
                let bytes = unsafe { self.buffers.filled(id, result.unwrap_or(0)) };
                if owner.is_some_and(|owner| !each(owner, Received::Bytes(bytes))) {
                    full.push(index);
                }
                if self.failure.is_none() {
                    self.buffers.provide(id);
                }
            }
            if !cqueue::more(flags) {
                const OF_THE_RING: [i32; 4] =
                    [libc::ENOBUFS, libc::ECANCELED, libc::EAGAIN, libc::EINTR];
                let error = result.err().filter(|error| !OF_THE_RING.contains(error));
                owner
                    .map(|it| each(it, Received::Stopped(error.map(io::Error::from_raw_os_error))));
                self.receivers.try_remove(index);
            }
        }
        full.into_iter().for_each(|token| self.cancel(token));
        sent
    }
}

/// Fails unless the kernel has multishot receives, which came with this way to cancel in Linux 6.0, and
/// unless a seccomp filter allows every call.
fn probe(io: &IoUring) -> io::Result<()> {
    cancel(io, 0).and_then(|()| get_events(io, 0))
}

fn cancel(io: &IoUring, token: u64) -> io::Result<()> {
    let which = CancelBuilder::user_data(token);
    match io.submitter().register_sync_cancel(Some(Timespec::new()), which) {
        // It has stopped already, or is about to.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ETIME)) => Ok(()),
        result => result,
    }
}

/// Waits for `count` completions, or for a signal. It submits nothing.
fn get_events(io: &IoUring, count: u32) -> io::Result<()> {
    let flags = EnterFlags::GETEVENTS.bits();
    // SAFETY: these flags take no argument.
    match unsafe { io.submitter().enter::<libc::sigset_t>(0, count, flags, None) } {
        Err(error) if !matches!(error.raw_os_error(), Some(libc::EINTR | libc::EBUSY)) => {
            Err(error)
        }
        _ => Ok(()),
    }
}

/// Leaves the number to the `IoUring`.
fn release(fd: PrivateFd) {
    let _ = fd.into_owned().map(IntoRawFd::into_raw_fd);
}

impl<T> Drop for Ring<T> {
    fn drop(&mut self) {
        if self.fd.is_inherited() {
            // The child has neither the descriptor nor the queues, and another thread may have been here.
            return mem::forget(mem::take(&mut self.receivers));
        }
        (0..self.receivers.capacity()).for_each(|token| self.cancel(token));
        self.collect_until(|ring| ring.receivers.is_empty(), &mut |_, _| true);
        // SAFETY: this is the last use of each field, and no receive is left that could fill a buffer.
        unsafe {
            release(ManuallyDrop::take(&mut self.fd));
            ManuallyDrop::drop(&mut self.io);
            if self.receivers.is_empty() {
                ManuallyDrop::drop(&mut self.buffers);
            }
        }
    }
}
