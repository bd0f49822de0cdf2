//! Every kind of source, in every form.

use std::cell::Cell;
use std::io::Write;
use std::rc::Rc;

use crate::common::*;

on_some_hosts!(
    timer,
    io,
    io_with,
    periodic,
    stat,
    idle,
    prepare,
    check,
    wakeup,
    embed,
    #[cfg(unix)]
    fork_is_fed,
    local_watchers_fire_beside_any_future
);
on_some_hosts!(alone: signal, child);

/// Takes a source in each form. `make` gives a source, and what makes it fire once it is watched.
async fn each_form<S, F>(
    rig: Rig,
    kind: WatcherKind,
    mut make: impl FnMut() -> (S, F),
) -> Result<()>
where
    S: Source + IntoFuture<Output = Result<Event<S::Kind>>>,
    F: FnOnce() + 'static,
{
    type Form<S> = fn(S, Sender<bool>) -> Result<Watcher>;
    let callbacks: [Form<S>; 4] = [
        |source, done| source.watch(move |event| done.send(event.is_fed())),
        |source, done| source.once(move |event| done.send(event.watcher().is_active())),
        |source, done| {
            let done = Rc::new(done);
            source.watch_local(move |event| done.send(event.is_fed()))
        },
        |source, done| {
            let done = Rc::new(done);
            source.once_local(move |event| done.send(event.watcher().is_active()))
        },
    ];
    for form in callbacks {
        let ((source, provoke), (done, fired)) = (make(), condvar());
        let watcher = form(source, done)?;
        assert_eq!(watcher.kind(), Some(kind));
        provoke();
        assert!(!rig.get(fired).await?);
    }

    let (source, provoke) = make();
    let future = source.into_future();
    provoke();
    rig.get(future).await?;

    let (source, provoke) = make();
    let mut stream = source.stream()?;
    provoke();
    assert!(rig.get(stream.next()).await.is_some());
    drop(stream);

    let (source, provoke) = make();
    let provoking = async move {
        provoke();
        std::future::pending::<()>().await;
    };
    Wait::new().cancel_on(provoking).event(source)?;
    rig.settle().await?;
    assert!(Loop::current()?.watchers().iter().all(|left| left.kind() != kind));
    Ok(())
}

async fn timer(rig: Rig) -> Result<()> {
    each_form(rig, WatcherKind::Timer, || (Timer::every(ms(1)), || ())).await
}

async fn io(rig: Rig) -> Result<()> {
    each_form(rig, WatcherKind::Io, || {
        let (ours, mut theirs) = socket_pair();
        (Io::readable(ours), move || theirs.write_all(b"x").unwrap())
    })
    .await
}

async fn io_with(rig: Rig) -> Result<()> {
    each_form(rig, WatcherKind::Io, || {
        let (ours, mut theirs) = socket_pair();
        (IoWith::readable(ours), move || theirs.write_all(b"x").unwrap())
    })
    .await
}

async fn signal(rig: Rig) -> Result<()> {
    each_form(rig, WatcherKind::Signal, || (Signal::named("int"), || raise(SIGINT))).await
}

async fn child(rig: Rig) -> Result<()> {
    each_form(rig, WatcherKind::Child, || (Child::from(actor("exit 0").spawn().unwrap()), || ()))
        .await
}

async fn periodic(rig: Rig) -> Result<()> {
    each_form(rig, WatcherKind::Periodic, || (Periodic::every(ms(2), ZERO), || ())).await
}

async fn stat(rig: Rig) -> Result<()> {
    let (scratch, count) = (Scratch::new(), Count::default());
    each_form(rig, WatcherKind::Stat, || {
        let path = scratch.join(count.bump().to_string());
        (Stat::path(&path).interval(if cfg!(windows) { ms(1) } else { HOUR }), move || {
            std::fs::write(path, "").unwrap()
        })
    })
    .await
}

async fn idle(rig: Rig) -> Result<()> {
    each_form(rig, WatcherKind::Idle, || (Idle::new(), || ())).await
}

async fn prepare(rig: Rig) -> Result<()> {
    each_form(rig, WatcherKind::Prepare, || (Prepare::new(), || ())).await
}

async fn check(rig: Rig) -> Result<()> {
    // A callback is told of polls, and causes none.
    let poll = || postpone(|| ()).and_then(|()| postpone_local(|| ())).unwrap();
    each_form(rig, WatcherKind::Check, || (Check::new(), poll)).await?;
    rig.event(Check::new()).await.map(drop)
}

async fn wakeup(rig: Rig) -> Result<()> {
    each_form(rig, WatcherKind::Wakeup, || {
        let wakeup = Wakeup::new();
        (wakeup.clone(), move || drop(std::thread::spawn(move || wakeup.wake())))
    })
    .await
}

async fn embed(rig: Rig) -> Result<()> {
    each_form(rig, WatcherKind::Embed, || {
        let inner = Loop::new().unwrap();
        (Embed::new(&inner), move || Timer::after(ms(1)).on(&inner).once(drop).unwrap().detach())
    })
    .await
}

/// Real forks are among the system faults.
#[cfg(unix)]
async fn fork_is_fed(rig: Rig) -> Result<()> {
    let mut forks = Fork::new().stream()?;
    assert!(forks.next().now_or_never().is_none());
    forks.watcher().feed();
    assert!(rig.get(forks.next()).await.unwrap().is_fed());
    Ok(())
}

async fn local_watchers_fire_beside_any_future(rig: Rig) -> Result<()> {
    let (sender, foreign) = futures::channel::oneshot::channel();
    let (ticks, thread) = (Rc::new(Cell::new(0)), std::thread::current().id());
    let (counter, mut sender) = (ticks.clone(), Some(sender));
    let work = with_local(async {
        let _ticker = Timer::every(ms(1)).watch_local(move |_| {
            counter.set(counter.get() + 1);
            sender
                .take_if(|_| counter.get() == 3)
                .map(|sender| sender.send(std::thread::current().id()));
        });
        foreign.await.unwrap()
    });
    assert_eq!(rig.get(work).await?, thread);
    assert!(ticks.get() >= 3);
    Ok(())
}
