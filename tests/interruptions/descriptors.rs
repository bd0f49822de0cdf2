//! Descriptors that change behind a watcher's back, that run out, or that are not needed.

use std::io::Write;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use crate::common::*;

on_every_host!(a_new_watcher_on_a_reused_number_fires);
lone_tests!(
    a_shortage_does_not_choose_the_host["ANYEVENT_MODEL" = "smol"],
    a_shortage_does_not_choose_async_io_either["ANYEVENT_MODEL" = "async-io"],
    a_thread_that_watches_no_descriptor_holds_none,
    a_sleeping_loop_can_be_given_its_first_descriptor,
);

/// A number that a C library owns.
struct Number(RawFd);

impl AsFd for Number {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the test keeps the number open for longer than its watchers.
        unsafe { BorrowedFd::borrow_raw(self.0) }
    }
}

async fn a_new_watcher_on_a_reused_number_fires(rig: Rig) -> Result<()> {
    type Old = fn() -> (OwnedFd, Box<dyn Send>);
    let socket: Old = || {
        let (ours, theirs) = stream_pair();
        (ours.into(), Box::new(theirs))
    };
    let file: Old = || (std::fs::File::open("Cargo.toml").unwrap().into(), Box::new(()));
    let kinds: [fn(Number) -> Io; 3] =
        [Io::readable, |it| Io::readable(it).timeout(HOUR), |it| Io::either(it)];
    for (old, (new, is_ready_at_once)) in [socket, file]
        .into_iter()
        .flat_map(|old| kinds.into_iter().zip([false, false, true]).map(move |new| (old, new)))
    {
        let ((mut owned, _peer), (ours, mut theirs)) = (old(), socket_pair());
        let (number, mut log) = (owned.as_raw_fd(), Log::new());
        let _stale = Io::readable(Number(number)).watch(drop)?;
        rustix::io::dup2(&ours, &mut owned).unwrap();
        let _fresh = new(Number(number)).once(log.says(()))?;
        assert!(is_ready_at_once || log.rest(rig).await.is_empty());
        theirs.write_all(b"x")?;
        log.next(rig).await;
    }
    // A socket's number may go to a file too.
    let (mut owned, _peer) = socket();
    let _stale = Io::readable(Number(owned.as_raw_fd())).watch(drop)?;
    rustix::io::dup2(file().0, &mut owned).unwrap();
    rig.event(Io::readable(Number(owned.as_raw_fd()))).await.map(drop)
}

fn recovers_as(host: &str) -> Result<()> {
    let (panics, mut hoard) = (count_panics(), exhaust_descriptors());
    fails(Timer::after(ms(1)).wait(), ErrorKind::Io, &["Too many open files"]);
    while let result @ Err(_) = Loop::current() {
        fails(result, ErrorKind::Io, &["Too many open files"]);
        hoard.pop().expect("it never succeeds");
    }
    let (sender, fired) = std::sync::mpsc::channel();
    let _timer = Timer::after(ms(1)).once(move |_| _ = sender.send(()))?;
    assert_eq!((fired.recv(), Loop::current()?.host_name(), panics.get()), (Ok(()), host, 0));
    Ok(())
}

fn a_shortage_does_not_choose_the_host() -> Result<()> {
    recovers_as("smol")
}

fn a_shortage_does_not_choose_async_io_either() -> Result<()> {
    recovers_as("async-io")
}

fn a_thread_that_watches_no_descriptor_holds_none() -> Result<()> {
    let waits: [fn() -> Result<()>; 11] = [
        || Timer::after(ms(1)).wait().map(drop),
        || capture(|done| Timer::after(ms(1)).once_local(move |_| done.send(()))),
        || background::run(|| std::thread::sleep(ms(1))).recv(),
        || await_value(async { tokio::time::sleep(ms(1)).await }),
        || Blocking::new(async || ())?.call(async |()| Timer::after(ms(1)).await.map(drop))?,
        || spawn(async { anyevent::now() }).recv().map(drop),
        || fiber::spawn(|| Timer::after(ms(1)).wait()).join()?.map(drop),
        || futures::executor::block_on(Timer::after(ms(1)).into_future()).map(drop),
        || {
            static SHARED: std::sync::LazyLock<Loop> =
                std::sync::LazyLock::new(|| Loop::with_host(host::AsyncIo::new()).unwrap());
            let _entered = SHARED.enter();
            capture(|done| Timer::after(ms(1)).once_local(move |_| done.send(())))
        },
        || Wait::new().cancel_on(Signal::named("USR1")).event(Timer::after(ms(1))).map(drop),
        || {
            let wakeup = Wakeup::new();
            let remote = wakeup.clone();
            std::thread::spawn(move || (std::thread::sleep(ms(1)), remote.wake()));
            wakeup.wait().map(drop)
        },
    ];
    // Without a futex, only a descriptor can be woken from a signal handler.
    let waits =
        &waits[..if cfg!(all(target_os = "linux", not(anyevent_portable))) { 11 } else { 9 }];
    allow_descriptors(1000);
    waits.iter().try_for_each(|wait| wait())?;
    let (before, together) = (descriptors(), std::sync::Barrier::new(201));
    std::thread::scope(|scope| {
        for wait in waits.iter().cycle().take(200) {
            scope.spawn(|| (wait(), together.wait(), together.wait()).0.unwrap());
        }
        together.wait();
        let during = descriptors();
        together.wait();
        // The watchdog has two of its own while it runs.
        assert!(during <= before + 3, "{before} have become {during}");
    });
    Ok(())
}

fn a_sleeping_loop_can_be_given_its_first_descriptor() -> Result<()> {
    let beside_another = |fired: CondVar<()>| (Loop::new()?.enter(), fired.recv()).1;
    let waits: [fn(_) -> _; 3] = [CondVar::recv, futures::executor::block_on, beside_another];
    for (round, wait) in waits.repeat(60).into_iter().enumerate() {
        let (ours, _theirs) = socket_pair();
        let sleeper = std::thread::spawn(move || {
            let (far, (done, fired)) = (Timer::after(HOUR).watch(drop)?, condvar());
            let its_loop = far.event_loop();
            let wakeup = Wakeup::new();
            std::thread::spawn(move || {
                std::thread::sleep(Duration::from_micros(20 * round as u64));
                match round % 4 {
                    0 => Timer::after(ms(1)).on(&its_loop).once(move |_| done.send(())),
                    1 => wakeup.clone().on(&its_loop).once(move |_| done.send(())),
                    _ => Io::writable(ours).on(&its_loop).once(move |_| done.send(())),
                }
                .map(|watcher| (watcher.detach(), wakeup.wake()))
            });
            wait(fired)
        });
        sleeper.join().unwrap()?;
    }
    Ok(())
}
