//! The watcher of a future or a stream, and its mailbox.
//!
//! A mailbox holds one event. Its watcher gets no other until the reader asks for more.

use std::ops::Deref;
use std::task::{Poll, Waker};

use super::handle::Watcher;
use crate::engine::state::{Deferred, Firing, Key, Mail, State, WatcherRef, flag, ready};

impl State {
    /// Gives the mail back if the watcher is gone.
    #[inline]
    fn post(&mut self, key: Key, mail: Mail) -> Option<Mail> {
        if self.slots.find(key).is_none() {
            return Some(mail);
        }
        let mailbox = self.mailboxes.entry(key).or_default();
        if let Some(reader) = mailbox.reader.take() {
            self.deferred.push(Deferred::Wake(reader));
        }
        mailbox.mail.replace(mail)
    }

    /// Delivers the event of a watcher that is not compound, which needs no callback.
    pub(in crate::engine) fn post_firing(&mut self, index: u32) {
        let (key, slot) = (self.slots.key(index), &mut self.slots[index]);
        slot.set(flag::HELD, true);
        let ready = std::mem::take(&mut slot.ready);
        let error = if ready & ready::ERROR != 0 { self.errors.remove(&index) } else { None };
        let firing = Mail::Firing(Firing { ready, recipe: None, live: None });
        self.post(key, error.map_or(firing, Mail::Failure));
    }

    /// For a watcher that is being removed.
    #[inline(never)]
    pub(super) fn wake_reader(&mut self, index: u32) {
        let mailbox = self.mailboxes.get_mut(&self.slots.key(index));
        if let Some(reader) = mailbox.and_then(|it| it.reader.take()) {
            self.deferred.push(Deferred::Wake(reader));
        }
    }

    /// Whether the program has stopped or changed the watcher since this mail was posted.
    #[inline]
    fn is_outdated(&self, key: Key, mail: &Mail) -> bool {
        let Some(index) = self.slots.find(key) else { return self.closed.is_none() };
        let slot = &self.slots[index];
        let was_active = matches!(mail, Mail::Firing(Firing { live: Some(_), .. }));
        slot.has(flag::WITHDRAWN) || (was_active && !slot.has(flag::ACTIVE))
    }
}

impl WatcherRef {
    /// For the callback of a [`PullWatcher`].
    pub(crate) fn post(&self, mail: Mail) {
        // It is dropped after the lock.
        let _unwanted = self.core.lock().post(self.key, mail);
    }
}

/// Owns a watcher whose role is `Role::Pull`.
pub(crate) struct PullWatcher {
    watcher: WatcherRef,
    /// The last poll has left its waker in the mailbox.
    is_waiting: bool,
}

impl PullWatcher {
    #[inline]
    pub(crate) fn new(watcher: Watcher) -> Self {
        Self { watcher: watcher.into_ref(), is_waiting: false }
    }

    /// `None` means that the watcher was stopped.
    pub(crate) fn poll(&mut self, waker: &Waker) -> Poll<Option<Mail>> {
        // A waker's `Clone` and `Drop` are foreign code, so neither runs under the lock.
        let mut spare = (!std::mem::take(&mut self.is_waiting)).then(|| waker.clone());
        let key = self.key;
        loop {
            let mut locked = self.core.lock();
            let state = &mut *locked;
            let (index, mailbox) = (state.slots.find(key), state.mailboxes.entry(key).or_default());
            if let Some(mail) = mailbox.mail.take() {
                if matches!(mail, Mail::Failure(_)) || !state.is_outdated(key, &mail) {
                    return Poll::Ready(Some(mail));
                }
                index.inspect(|&index| state.resume(index));
                drop(locked);
            } else if index.is_none() {
                return Poll::Ready(state.closed.clone().map(Mail::Failure));
            } else if spare.is_some() {
                std::mem::swap(&mut mailbox.reader, &mut spare);
                break;
            } else if mailbox.reader.as_ref().is_some_and(|old| old.will_wake(waker)) {
                break;
            } else {
                drop(locked);
                spare = Some(waker.clone());
            }
        }
        self.is_waiting = true;
        Poll::Pending
    }
}

impl Deref for PullWatcher {
    type Target = WatcherRef;

    #[inline]
    fn deref(&self) -> &WatcherRef {
        &self.watcher
    }
}

impl Drop for PullWatcher {
    fn drop(&mut self) {
        let mut state = self.core.lock();
        let mailbox = state.mailboxes.remove(&self.key);
        if let Some(index) = state.slots.find(self.key) {
            // It has no reader left to wake.
            state.slots[index].set(flag::PULL, false);
            state.remove(index);
        }
        drop(state);
        drop(mailbox);
    }
}
