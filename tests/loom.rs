//! Every interleaving of the wake-ups, on the crate's own code. A lost one shows as a deadlock.
//!
//! `RUSTFLAGS="--cfg anyevent_loom" cargo test --release --no-default-features --test loom`
#![cfg(anyevent_loom)]

use std::os::fd::OwnedFd;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use anyevent::host::{Driver, Host, Sleeper};
use anyevent::{ErrorKind, Loop, Result, Source, Timer, Watcher, condvar};
use loom::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use loom::sync::{Condvar, Mutex};
use loom::thread;

const SOON: Duration = Duration::ZERO;

/// `preemptions` bounds how often a thread is interrupted in one run.
fn model(preemptions: Option<usize>, test: fn()) {
    let mut builder = loom::model::Builder::new();
    (builder.preemption_bound, builder.max_branches) = (preemptions, 100_000);
    // loom's first thread has too small a stack.
    builder.check(move || spawn(test).join().unwrap());
}

fn spawn<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> thread::JoinHandle<T> {
    thread::Builder::new().stack_size(1 << 15).spawn(body).unwrap()
}

/// An executor that knows nothing of the crate.
fn block_on<F: Future>(future: F) -> F::Output {
    #[derive(Default)]
    struct Parker(Mutex<bool>, Condvar);
    impl Wake for Parker {
        fn wake(self: Arc<Self>) {
            *self.0.lock().unwrap() = true;
            self.1.notify_one();
        }
    }
    let (parker, mut future) = (Arc::new(Parker::default()), pin!(future));
    let waker = Waker::from(parker.clone());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        let mut woken = parker.0.lock().unwrap();
        while !std::mem::take(&mut *woken) {
            woken = parker.1.wait(woken).unwrap();
        }
    }
}

/// A host whose reactor never fires, so that only the engine's own wake-ups move its driver.
struct Deaf(std::sync::mpsc::Sender<Driver>);

impl Host for Deaf {
    fn name(&self) -> &'static str {
        "deaf"
    }

    fn sleeper(&self, _: OwnedFd) -> Result<Box<dyn Sleeper>> {
        Ok(Box::new(Self(self.0.clone())))
    }

    fn spawn(&self, driver: Driver) -> Result<()> {
        self.0.send(driver).unwrap();
        Ok(())
    }
}

impl Sleeper for Deaf {
    fn poll_readable(&mut self, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Pending
    }

    fn set_deadline(&mut self, _: Option<Instant>) {}

    fn poll_deadline(&mut self, _: &mut Context<'_>) -> Poll<()> {
        Poll::Pending
    }
}

fn hosted() -> (Loop, Driver) {
    let (sender, driver) = std::sync::mpsc::channel();
    (Loop::with_host(Deaf(sender)).unwrap(), driver.recv().unwrap())
}

#[test]
fn send_against_recv() {
    model(None, || {
        let (sender, result) = condvar();
        spawn(move || sender.send(1));
        assert_eq!(result.recv().unwrap(), 1);
    });
}

#[test]
fn send_against_poll() {
    model(None, || {
        let ((sender, mut result), (current, _driver)) = (condvar(), hosted());
        let _entered = current.enter();
        spawn(move || sender.send(1));
        // A second waker must replace the first.
        let first = pin!(&mut result).poll(&mut Context::from_waker(Waker::noop()));
        assert_eq!(
            if let Poll::Ready(value) = first { value } else { block_on(result) }.unwrap(),
            1
        );
    });
}

#[test]
fn send_against_drop() {
    model(None, || {
        let ((sender, result), value) = (condvar(), Arc::new(()));
        let sent = value.clone();
        let sending = spawn(move || (drop(sender.try_send(sent)), sender));
        drop(result);
        let (_, sender) = sending.join().unwrap();
        assert!(sender.is_closed() && Arc::strong_count(&value) == 1);
    });
}

#[test]
fn two_sends_against_clones() {
    model(Some(3), || {
        let (sender, result) = condvar();
        let (rival, clone, (relay, relayed)) = (sender.clone(), result.clone(), condvar());
        let winner = spawn(move || if rival.try_send(1).is_ok() { 1 } else { 2 });
        let other = spawn(move || clone.recv().unwrap());
        result.clone().on_ready(move |result| relay.complete(result));
        sender.send(2);
        let values = [result.recv().unwrap(), other.join().unwrap(), relayed.recv().unwrap()];
        assert_eq!(values, [winner.join().unwrap(); 3]);
    });
}

#[test]
fn the_last_senders_drop() {
    model(Some(4), || {
        let (sender, result) = condvar::<()>();
        let clone = sender.clone();
        spawn(move || drop(sender));
        spawn(move || drop(clone));
        assert_eq!(result.recv().unwrap_err().kind(), ErrorKind::Abandoned);
    });
}

#[test]
fn a_wake_races_the_pollers_sleep() {
    model(None, || {
        let ((sender, result), native) = (condvar(), Loop::new().unwrap());
        let _entered = native.enter();
        spawn(move || sender.send(1));
        assert_eq!(result.recv().unwrap(), 1);
    });
}

#[test]
fn a_new_watcher_races_the_pollers_sleep() {
    model(Some(4), || {
        let ((sender, result), native) = (condvar(), Loop::new().unwrap());
        let _entered = native.enter();
        spawn(move || {
            Timer::after(SOON).on(&native).once(move |_| sender.send(1)).unwrap().detach()
        });
        assert_eq!(result.recv().unwrap(), 1);
    });
}

#[test]
fn two_waiters_and_a_driver_hand_the_loop_over() {
    model(Some(2), || {
        let ((shared, driver), (sender, last)) = (hosted(), condvar());
        let (other, driver) = (shared.clone(), spawn(move || block_on(driver)));
        let other = spawn(move || Timer::after(SOON).on(&other).wait().map(drop));
        Timer::after(SOON).on(&shared).wait().unwrap();
        // Whoever is left must see to this one, and the driver must then end.
        Timer::after(SOON).on(&shared).once(move |_| sender.send(())).map(Watcher::detach).unwrap();
        drop(shared);
        other.join().unwrap().unwrap();
        driver.join().unwrap();
        last.recv().unwrap();
    });
}

#[test]
fn a_host_shuts_down_under_a_waiter() {
    model(Some(4), || {
        let (shared, driver) = hosted();
        spawn(move || drop(driver));
        let waited = Timer::after(Duration::MAX).on(&shared).wait();
        assert_eq!(waited.unwrap_err().kind(), ErrorKind::Closed);
    });
}

#[test]
fn a_watcher_is_dropped_while_it_fires() {
    model(None, || {
        let (native, calls) = (Loop::new().unwrap(), Arc::new(AtomicUsize::new(0)));
        let counter = calls.clone();
        let watcher = Timer::after(SOON)
            .on(&native)
            .watch(move |_| _ = counter.fetch_add(1, SeqCst))
            .unwrap();
        let remote = native.clone();
        let server = spawn(move || remote.run_nowait().unwrap());
        drop(watcher);
        let at_drop = calls.load(SeqCst);
        server.join().unwrap();
        assert!(calls.load(SeqCst) == at_drop && Arc::strong_count(&calls) == 1);
    });
}
