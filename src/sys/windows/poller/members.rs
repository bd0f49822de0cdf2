//! What a poller watches, and which of that is ready.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::os::windows::io::{BorrowedSocket, RawSocket};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::task::Wake;
use std::time::Duration;

use polling::PollMode;
use windows_sys::Win32::Networking::WinSock as api;

use super::{NOTIFIER, READ, WRITE};
use crate::sync::lock_static;
use crate::sys::clock;
use crate::sys::windows::event::{Event, Waiter};
use crate::sys::windows::fd::{self, RawFd};

/// Beside `READ` and `WRITE`: the connection has failed, which not every Windows tells `WSAPoll`.
const FAILED: u8 = 4;

/// How often a socket that holds an urgent byte is checked for ordinary ones.
const URGENT_INTERVAL: Duration = Duration::from_millis(10);

/// The part of a poller that its events' wakers use, which need no lock of the poller's.
pub(super) struct Port {
    pub(super) poller: polling::Poller,
    /// Set whenever a poll may find something.
    pub(super) has_events: Arc<Event>,
    /// The members whose events have been set.
    woken: Mutex<Vec<RawFd>>,
    /// The most sockets that it has had at once.
    most: AtomicUsize,
}

impl Port {
    pub(super) fn new(poller: polling::Poller, has_events: Arc<Event>) -> Arc<Self> {
        Arc::new(Self { poller, has_events, woken: Mutex::default(), most: AtomicUsize::new(0) })
    }

    pub(super) fn interrupt(&self) {
        // Only a port that has been closed refuses.
        let _ = self.poller.notify();
    }
}

/// A deleted socket's request comes back through the port. `polling` leaks those that it has not collected.
impl Drop for Port {
    fn drop(&mut self) {
        let (mut list, most) = (polling::Events::new(), *self.most.get_mut());
        for _ in 0..2 * most.div_ceil(list.capacity().get()) {
            let _ = self.poller.wait(&mut list, Some(Duration::ZERO));
        }
    }
}

struct MemberWaker(Weak<Port>, RawFd);

impl Wake for MemberWaker {
    fn wake(self: Arc<Self>) {
        let Some(port) = self.0.upgrade() else { return };
        lock_static(&port.woken).push(self.1);
        port.interrupt();
        port.has_events.set();
    }
}

#[derive(Default)]
pub(super) struct Members {
    sockets: HashMap<RawFd, u8>,
    events: HashMap<RawFd, (Waiter, u8)>,
    /// Those that may be ready, each with what the port has said of it.
    candidates: BTreeMap<RawFd, u8>,
    /// The sockets that hold an urgent byte, which is the program's to take. The port would call them
    /// readable without end, so it is not asked about their reads, and they are candidates in every poll.
    urgent: BTreeSet<RawFd>,
    /// Kept between polls, for its memory.
    asked: Vec<api::WSAPOLLFD>,
}

impl Members {
    pub(super) fn has_sockets(&self) -> bool {
        !self.sockets.is_empty()
    }

    fn has_candidates(&self, port: &Port) -> bool {
        !self.candidates.is_empty() || !lock_static(&port.woken).is_empty()
    }

    /// The real time until which a poll may sleep on the port, if that is no later than `deadline`.
    pub(super) fn sleep_limit(&self, port: &Port, deadline: u64) -> u64 {
        if self.has_candidates(port) {
            clock::NOW
        } else if self.urgent.is_empty() {
            deadline
        } else {
            deadline.min(clock::after(URGENT_INTERVAL))
        }
    }

    pub(super) fn add_event(
        &mut self,
        port: &Arc<Port>,
        fd: RawFd,
        event: Arc<Event>,
        interest: u8,
    ) {
        let waiter = Waiter::new(event, Arc::new(MemberWaker(Arc::downgrade(port), fd)).into());
        if waiter.poll() {
            waiter.waker.wake_by_ref();
        }
        self.events.insert(fd, (waiter, interest));
    }

    pub(super) fn change(&mut self, port: &Arc<Port>, fd: RawFd, interest: u8) -> io::Result<()> {
        if interest == 0 {
            self.remove(port, fd);
        } else if let Some(event) = Event::find(fd) {
            self.add_event(port, fd, event, interest);
        } else {
            self.urgent.remove(&fd);
            let wanted = wanted(fd, interest);
            if self.sockets.contains_key(&fd) {
                port.poller.modify_with_mode(borrow(fd), wanted, PollMode::Level)?;
            } else {
                // SAFETY: the engine deletes a socket before its watcher lets go of it.
                unsafe { port.poller.add_with_mode(fd as RawSocket, wanted, PollMode::Level) }
                    // `polling` remembers a socket that it has failed to add.
                    .inspect_err(|_| _ = port.poller.delete(borrow(fd)))?;
            }
            self.sockets.insert(fd, interest);
            port.most.fetch_max(self.sockets.len(), Ordering::Relaxed);
            // The port may take two polls to notice a change.
            self.candidates.entry(fd).or_default();
        }
        Ok(())
    }

    fn remove(&mut self, port: &Port, fd: RawFd) {
        self.candidates.remove(&fd);
        self.urgent.remove(&fd);
        self.events.remove(&fd);
        if self.sockets.remove(&fd).is_some() {
            // It fails only for a socket that was closed behind our back, and that is gone already.
            let _ = port.poller.delete(borrow(fd));
        }
    }

    /// Leaves only the notifier.
    pub(super) fn clear(&mut self, port: &Port) {
        let all: Vec<_> = self.sockets.keys().chain(self.events.keys()).copied().collect();
        all.into_iter().filter(|&fd| fd != NOTIFIER).for_each(|fd| self.remove(port, fd));
    }

    /// Takes in what the port has said, and lists the candidates that are ready. The others cease to be any.
    pub(super) fn check(
        &mut self,
        port: &Port,
        said: &polling::Events,
        ready: &mut Vec<(RawFd, u8)>,
    ) {
        for event in said.iter() {
            let has_failed = event.is_interrupt() || event.is_err() == Some(true);
            let bits =
                bit(event.readable, READ) | bit(event.writable, WRITE) | bit(has_failed, FAILED);
            *self.candidates.entry(event.key as RawFd).or_default() |= bits;
        }
        self.candidates.extend(lock_static(&port.woken).drain(..).map(|fd| (fd, 0)));
        self.urgent.iter().for_each(|&fd| _ = self.candidates.entry(fd).or_default());
        let socket = |fd: &RawFd| Some(question(*fd, *self.sockets.get(fd)?));
        self.asked.clear();
        self.asked.extend(self.candidates.keys().filter_map(socket));
        let (is_answered, mut answers) = (ask(&mut self.asked), self.asked.iter());
        ready.clear();
        self.candidates.retain(|&fd, &mut said| {
            let bits = match (self.sockets.get(&fd), self.events.get(&fd)) {
                (Some(&interest), _) => match answers.next().filter(|_| is_answered) {
                    _ if said & FAILED != 0 => interest,
                    answer => interest & answer.map_or(said, readiness),
                },
                (_, Some((waiter, interest))) => bit(waiter.poll(), *interest),
                _ => 0,
            };
            ready.extend((bits != 0).then_some((fd, bits)));
            bits != 0
        });
        self.note_urgent_bytes(port);
    }

    /// Stops asking the port whether a socket is readable once `WSAPoll` has found an urgent byte in it, and
    /// asks again once the program has taken that byte.
    fn note_urgent_bytes(&mut self, port: &Port) {
        for answer in &self.asked {
            let (fd, is_urgent) = (answer.fd as RawFd, answer.revents & api::POLLRDBAND != 0);
            let has_changed =
                if is_urgent { self.urgent.insert(fd) } else { self.urgent.remove(&fd) };
            if has_changed {
                let wanted = wanted(fd, self.sockets[&fd] & !bit(is_urgent, READ));
                // It fails only for a socket that was closed behind our back.
                let _ = port.poller.modify_with_mode(borrow(fd), wanted, PollMode::Level);
            }
        }
    }

    /// For the end of a poll, whose notifier has been cleared. Returns whether the next may find something.
    pub(super) fn mark_reported(&mut self, port: &Port) -> bool {
        self.candidates.values_mut().for_each(|said| *said = 0);
        if self.candidates.contains_key(&NOTIFIER) && !self.events[&NOTIFIER].0.poll() {
            self.candidates.remove(&NOTIFIER);
        }
        self.has_candidates(port)
    }
}

fn bit(holds: bool, bit: u8) -> u8 {
    if holds { bit } else { 0 }
}

/// Borrows a number for one call that merely names it.
fn borrow<'a>(fd: RawFd) -> BorrowedSocket<'a> {
    // SAFETY: a watcher owns the socket while it is registered, so the number is open.
    unsafe { BorrowedSocket::borrow_raw(fd as RawSocket) }
}

fn wanted(fd: RawFd, interest: u8) -> polling::Event {
    polling::Event::new(fd as usize, interest & READ != 0, interest & WRITE != 0)
}

fn question(fd: RawFd, interest: u8) -> api::WSAPOLLFD {
    let flag = |bit, flag| if interest & bit == 0 { 0 } else { flag };
    let events = flag(READ, api::POLLRDNORM | api::POLLRDBAND) | flag(WRITE, api::POLLWRNORM);
    api::WSAPOLLFD { fd: fd as api::SOCKET, events, revents: 0 }
}

/// Returns whether there are answers. There are none for sockets of different providers.
fn ask(sockets: &mut [api::WSAPOLLFD]) -> bool {
    // SAFETY: the pointer and the length are those of the slice.
    !sockets.is_empty()
        && fd::check(unsafe { api::WSAPoll(sockets.as_mut_ptr(), sockets.len() as u32, 0) }).is_ok()
}

/// A hang-up here is only the end of what there is to read.
fn readiness(answer: &api::WSAPOLLFD) -> u8 {
    let has = |flags| answer.revents & (flags | api::POLLERR) != 0;
    bit(has(api::POLLRDNORM | api::POLLHUP), READ) | bit(has(api::POLLWRNORM), WRITE)
}

/// Which of `interest` a watched socket or event is ready for at this moment.
pub(crate) fn ready_now(fd: RawFd, interest: u8) -> u8 {
    let mut asked = [question(fd, interest)];
    match Event::find(fd) {
        Some(event) => bit(event.is_set(), interest),
        None => bit(interest != 0 && ask(&mut asked), interest & readiness(&asked[0])),
    }
}
