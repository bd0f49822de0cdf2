//! Condvars, groups and captures.

use futures::future::FusedFuture;

use crate::common::*;

on_some_hosts!(
    the_first_result_wins,
    a_condvar_without_senders_is_abandoned,
    on_ready_runs_inside_send_or_at_once,
    every_clone_gets_the_result,
    a_group_gathers_in_begin_order,
    a_group_fails_with_its_first_bad_ticket,
    a_guard_lives_as_long_as_the_wait,
    a_spawned_future_gives_a_condvar,
    a_repeated_callback_gives_a_stream,
);

async fn the_first_result_wins(rig: Rig) -> Result<()> {
    let (sender, mut result) = condvar();
    let (tried, refused) = condvar();
    postpone(move || {
        sender.send(1);
        sender.send(2);
        sender.croak("late");
        tried.send(sender.try_send(3));
    })?;
    assert_eq!(rig.get(&mut result).await?, 1);
    assert_eq!(rig.get(refused).await?, Err(3));
    assert!(result.is_terminated());
    fails(rig.get(&mut result).await, ErrorKind::InvalidInput, &["already"]);

    let (sender, result) = condvar();
    sender.croak(std::io::Error::from(std::io::ErrorKind::NotFound));
    sender.send(1);
    let error = fails(rig.get(result).await, ErrorKind::Croaked, &["not found"]);
    assert_eq!(std::io::Error::from(error).kind(), std::io::ErrorKind::NotFound);
    Ok(())
}

async fn a_condvar_without_senders_is_abandoned(rig: Rig) -> Result<()> {
    let (sender, result) = condvar::<()>();
    let last = sender.clone();
    drop(sender);
    assert!(!result.is_ready());
    Timer::after(ms(1)).once(move |_| drop(last))?.detach();
    fails(rig.get(result).await, ErrorKind::Abandoned, &["dropped", "send or croak"]);
    Ok(())
}

async fn on_ready_runs_inside_send_or_at_once(rig: Rig) -> Result<()> {
    let mut log = Log::new();
    let (sender, result) = condvar::<u8>();
    let (late, write) = (result.clone(), log.writer());
    result.on_ready(log.says("callback"));
    write("before");
    sender.send(1);
    write("sent");
    late.on_ready(log.says("late"));
    write("after");
    assert_eq!(log.rest(rig).await, ["before", "callback", "sent", "late", "after"]);
    Ok(())
}

async fn every_clone_gets_the_result(rig: Rig) -> Result<()> {
    let (sender, result) = condvar();
    let (remote, later) = (result.clone(), result.clone());
    let thread = std::thread::spawn(move || remote.recv());
    drop(result.clone());
    let _timer = Timer::after(ms(1)).once(move |_| sender.send(String::from("all")))?;
    let many = futures::future::try_join_all(std::iter::repeat_n(result, 50));
    assert_eq!(rig.get(many).await?, ["all"; 50]);
    assert_eq!(
        (thread.join().unwrap()?, later.clone().recv()?, later.recv()?),
        ("all".into(), "all".into(), "all".into())
    );
    Ok(())
}

async fn a_group_gathers_in_begin_order(rig: Rig) -> Result<()> {
    assert_eq!(rig.get(Group::<u8>::new().finish()).await?, []);
    let group = Group::new();
    group.begin().end(0);
    for delay in [3, 1, 2] {
        let ticket = group.begin();
        let timer = Timer::after(ms(delay)).once(move |_| ticket.end(delay));
        timer?.detach();
    }
    let parent = group.begin();
    let all = group.finish();
    parent.begin().end(9);
    assert!(!all.is_ready());
    parent.end(8);
    assert_eq!(rig.get(all).await?, [0, 3, 1, 2, 8, 9]);
    Ok(())
}

async fn a_group_fails_with_its_first_bad_ticket(rig: Rig) -> Result<()> {
    let group = Group::<()>::new();
    let (_never_ends, (dropped, line)) = (group.begin(), (group.begin(), line!()));
    postpone(move || drop(dropped))?;
    let error = fails(rig.get(group.finish()).await, ErrorKind::Abandoned, &["ticket"]);
    assert_eq!(error.location().line(), line);

    let group = Group::<()>::new();
    group.begin().croak("bad");
    fails(rig.get(group.finish()).await, ErrorKind::Croaked, &["bad"]);
    Ok(())
}

async fn a_guard_lives_as_long_as_the_wait(rig: Rig) -> Result<()> {
    let drops = Count::default();
    let block = |done: Sender<usize>| {
        let drops = drops.clone();
        (drops.on_drop(), Timer::after(ms(1)).once(move |_| done.send(drops.get())))
    };
    let during = if rig.blocking { capture(block)? } else { capture_async(block).await? };
    assert_eq!((during, drops.get()), (0, 1));

    let future = capture_async::<(), _>(|done| (done, drops.on_drop()));
    assert_eq!(drops.get(), 1);
    drop(future);
    assert_eq!(drops.get(), 2);
    fails(
        try_capture::<(), _>(|_| Signal::new(0).watch(drop)),
        ErrorKind::InvalidInput,
        &["signal"],
    );
    Ok(())
}

async fn a_spawned_future_gives_a_condvar(rig: Rig) -> Result<()> {
    let nested = spawn(async {
        Timer::after(ms(1)).await?;
        tokio::time::sleep(ms(1)).await;
        spawn(async { 42 }).await
    });
    assert_eq!(rig.get(nested).await??, 42);
    let called = capture_async(|done| spawn(async { 7 }).on_ready(done.callback()));
    assert_eq!(rig.get(called).await??, 7);
    fails::<()>(rig.get(spawn(async { panic!("boom") })).await, ErrorKind::Panicked, &["boom"]);

    let shared = std::rc::Rc::new(5);
    let local = spawn_local(async move { Timer::after(ms(1)).await.map(|_| *shared) });
    assert_eq!(rig.get(local).await??, 5);
    Ok(())
}

async fn a_repeated_callback_gives_a_stream(rig: Rig) -> Result<()> {
    let count = Count::default();
    let ticks = capture_stream(1000, WhenFull::Fail, |emitter| {
        Timer::every(ms(1)).watch(move |_| emitter.emit(count.bump()))
    });
    assert_eq!(rig.get(ticks.take(3).map(Result::unwrap).collect::<Vec<_>>()).await, [1, 2, 3]);
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}
