//! The descriptor table: many watchers of one descriptor, one registration with the poller.
//!
//! Changes reach the kernel at once. Adding then reports its error to the caller, and deleting
//! comes before the watcher lets go of the descriptor.

use std::hint::black_box;
use std::io;

use crate::engine::state::{Callback, Data, FdEntry, Slot, State, flag, ready};
use crate::error::Error;
use crate::sys::clock::NOW;
use crate::sys::errors;
use crate::sys::fd::RawFd;
use crate::sys::poller::{CHANGE_DETECTS_REUSE, Events, READ, WRITE, Watch};

impl FdEntry {
    #[inline]
    fn wanted(&self) -> u8 {
        (if self.readers > 0 { READ } else { 0 }) | (if self.writers > 0 { WRITE } else { 0 })
    }

    #[inline]
    fn count(&mut self, interest: u8, change: i32) {
        let step = |bit| if interest & bit == 0 { 0 } else { change };
        self.readers = self.readers.wrapping_add_signed(step(READ));
        self.writers = self.writers.wrapping_add_signed(step(WRITE));
    }
}

impl State {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn link_io(
        &mut self,
        index: u32,
        fd: RawFd,
        interest: u8,
    ) -> io::Result<()> {
        let at = usize::try_from(fd).map_err(|_| errors::bad_descriptor())?;
        if at >= self.fds.table.len() {
            self.fds.table.resize_with(at + 1, FdEntry::default);
        }
        let is_shared = self.fds.table[at].registered != 0
            && (!self.slots[index].has(flag::PART) || self.is_first_part(index));
        self.listen_to(fd, interest, is_shared)?;
        self.slots.join(&mut self.fds.table[at].watchers, index);
        Ok(())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::engine) fn unlink_io(&mut self, index: u32, fd: RawFd, interest: u8) {
        self.slots.leave(&mut self.fds.table[fd as usize].watchers, index);
        if !self.slots[index].has(flag::MUTED) {
            self.ignore(fd, interest);
        }
        self.slots[index].set(flag::MUTED, false);
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn listen_to(&mut self, fd: RawFd, interest: u8, may_be_reused: bool) -> io::Result<()> {
        self.distrust_current_poll(fd);
        self.fds.table[fd as usize].count(interest, 1);
        let registered = if may_be_reused { self.restart(fd) } else { self.register(fd) };
        registered.inspect_err(|_| self.fds.table[fd as usize].count(interest, -1))
    }

    #[inline]
    fn distrust_current_poll(&mut self, fd: RawFd) {
        if self.poll_in_flight {
            self.fds.table[fd as usize].outdated_poll = self.iteration as u32;
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn ignore(&mut self, fd: RawFd, interest: u8) {
        self.fds.table[fd as usize].count(interest, -1);
        if self.register(fd).is_err() {
            // Closed behind our back. If a duplicate is open, the kernel keeps reporting it, and
            // only a new poller is rid of that.
            let entry = &mut self.fds.table[fd as usize];
            entry.registered = entry.wanted();
            self.request_renewal();
        }
    }

    /// Brings the kernel's registration in line with what is wanted.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn register(&mut self, fd: RawFd) -> io::Result<()> {
        let entry = &self.fds.table[fd as usize];
        if entry.wanted() == entry.registered { Ok(()) } else { self.change_registration(fd) }
    }

    /// For a new watcher of a number that has others. A C library may have closed the file that those
    /// are for, which ends its registration, and have been given the number again.
    ///
    /// Unless the kernel must be told something anyway, all the starts before a poll share one call.
    #[inline]
    fn restart(&mut self, fd: RawFd) -> io::Result<()> {
        let entry = &mut self.fds.table[fd as usize];
        // What counts as always ready would fire in a poll that is under way.
        if entry.wanted() != entry.registered || entry.always_ready {
            return self.register_again(fd);
        } else if !std::mem::replace(&mut entry.is_restarted, true) {
            self.fds.restarted.push(fd);
            self.wake_for(NOW);
        }
        Ok(())
    }

    #[cold]
    pub(in crate::engine) fn register_restarted(&mut self) {
        while let Some(fd) = self.fds.restarted.pop() {
            let entry = &mut self.fds.table[fd as usize];
            entry.is_restarted = false;
            if entry.registered != 0
                && let Err(error) = self.register_again(fd)
            {
                self.fail_watchers_of(fd, error);
            }
        }
    }

    #[inline(never)]
    fn register_again(&mut self, fd: RawFd) -> io::Result<()> {
        let entry = &mut self.fds.table[fd as usize];
        let (old, wanted) = (std::mem::take(&mut entry.registered), entry.wanted());
        if std::mem::take(&mut entry.always_ready) {
            self.fds.always_ready.retain(|&other| other != fd);
            return self.change_registration(fd);
        }
        if self.needs_renewal
            || (CHANGE_DETECTS_REUSE && self.poller.change(fd, old, wanted).is_ok())
        {
            entry.registered = wanted;
            return Ok(());
        }
        let is_gone = self.poller.change(fd, old, 0).is_err();
        let registered = self.change_registration(fd);
        if is_gone {
            // If the old file has a duplicate, the kernel keeps reporting it.
            self.request_renewal();
        }
        registered
    }

    #[inline(never)]
    fn change_registration(&mut self, fd: RawFd) -> io::Result<()> {
        let entry = &mut self.fds.table[fd as usize];
        let wanted = entry.wanted();
        // A poller that awaits renewal may be the parent's. Renewal registers everything.
        if !entry.always_ready && !self.needs_renewal {
            let watch = self.poller.change(fd, entry.registered, wanted)?;
            entry.always_ready = watch == Watch::AlwaysReady;
        }
        entry.registered = wanted;
        if entry.always_ready && wanted == 0 {
            entry.always_ready = false;
            if let Ok(at) = self.fds.always_ready.binary_search(&fd) {
                self.fds.always_ready.remove(at);
            }
        } else if entry.always_ready
            && let Err(at) = self.fds.always_ready.binary_search(&fd)
        {
            self.fds.always_ready.insert(at, fd);
            self.wake_for(NOW);
        }
        Ok(())
    }

    /// Registers everything with a new poller, and fails the watchers whose descriptor is gone.
    pub(in crate::engine) fn register_all(&mut self) {
        for fd in 0..self.fds.table.len() as RawFd {
            let entry = &mut self.fds.table[fd as usize];
            if entry.always_ready || entry.registered == 0 {
                continue;
            }
            entry.registered = 0;
            if let Err(error) = self.register(fd) {
                self.fail_watchers_of(fd, error);
            }
        }
    }

    fn fail_watchers_of(&mut self, fd: RawFd, error: io::Error) {
        let error = lost(fd, error);
        // Taking the watchers away one by one must not go back to the kernel.
        self.fds.table[fd as usize].always_ready = true;
        while let Some(&index) = self.fds.table[fd as usize].watchers.last() {
            self.fail(self.owner_of(index), error.clone());
        }
        self.fds.table[fd as usize].always_ready = false;
    }

    #[inline]
    pub(in crate::engine) fn has_always_ready(&self) -> bool {
        !self.fds.always_ready.is_empty()
    }

    pub(in crate::engine) fn collect_always_ready(&mut self) {
        // Firing a watcher can take its descriptor off the list.
        let mut at = 0;
        while let Some(&fd) = self.fds.always_ready.get(at) {
            self.fd_ready(fd, READ | WRITE);
            at = self.fds.always_ready.partition_point(|&other| other <= fd);
        }
    }

    /// Brings the watchers of these events into the cache. In tight loops the misses overlap.
    pub(in crate::engine) fn fetch_fds(&self, events: &Events) {
        let entries = || events.iter().filter_map(|(fd, _)| self.fds.table.get(fd as usize));
        entries().for_each(|entry| _ = black_box((entry.watchers.len(), entry.outdated_poll)));
        let slots = || entries().filter_map(|entry| Some(&self.slots[*entry.watchers.first()?]));
        slots().for_each(Slot::fetch);
        slots().filter_map(|slot| slot.callback.as_ref()).for_each(Callback::fetch);
    }

    /// Takes in one of the poller's events.
    #[inline]
    pub(in crate::engine) fn collect_fd(&mut self, fd: RawFd, bits: u8) {
        let poll = self.iteration as u32;
        match self.fds.table.get_mut(fd as usize) {
            Some(entry) if entry.outdated_poll == poll => {}
            _ => self.fd_ready(fd, bits),
        }
    }

    /// Fires the watchers of `fd` that want any of `bits`.
    #[inline]
    pub(in crate::engine) fn fd_ready(&mut self, fd: RawFd, bits: u8) {
        let mut position = 0;
        while let Some(entry) = self.fds.table.get(fd as usize)
            && let Some(&index) = entry.watchers.get(position)
        {
            position += 1;
            let Data::Io { interest, .. } = self.slots[index].data else { continue };
            if interest & bits == 0 {
                continue;
            }
            let owner = self.owner_of(index);
            if !self.slots[owner].has(flag::BUSY) || bits & ready::FED != 0 {
                self.fire(owner, bits & (interest | ready::FED));
            } else if !self.slots[index].has(flag::MUTED) {
                self.slots[index].set(flag::MUTED, true);
                self.ignore(fd, interest);
            }
        }
    }

    /// Lets a watcher that was busy hear its descriptor again.
    pub(in crate::engine) fn unmute(&mut self, index: u32) {
        let slot = &mut self.slots[index];
        match slot.data {
            Data::Io { fd, interest, .. } if slot.has(flag::MUTED) => {
                match self.listen_to(fd, interest, false) {
                    Ok(()) => self.slots[index].set(flag::MUTED, false),
                    Err(error) => self.fail(self.owner_of(index), lost(fd, error)),
                }
            }
            Data::Io { fd, .. } if slot.has(flag::ACTIVE) => self.distrust_current_poll(fd),
            Data::Compound(ref compound) => {
                for part in compound.parts.clone() {
                    self.unmute(part);
                }
            }
            _ => {}
        }
    }
}

fn lost(fd: RawFd, error: io::Error) -> Error {
    Error::io(format!("cannot go on watching descriptor {fd}"), error)
}
