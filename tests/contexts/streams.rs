//! Callbacks that fire many times, and blocking reads and writes.

use std::io::{BufRead, BufReader, Write};

use crate::common::*;

tests!(
    each_policy_accounts_for_every_value,
    a_gap_is_reported_where_it_happened,
    blocking_loses_nothing,
    blocking_the_readers_thread_is_refused,
    dropping_the_stream_frees_a_blocked_emitter,
    an_iterator_goes_on_after_a_timeout_only,
    async_io_becomes_blocking_io,
    adapters_drop_their_value_where_it_has_a_runtime,
);

fn read<G>(stream: Emitted<u32, G>) -> Vec<String> {
    let show = |item: Result<Result<u32>>| match item.unwrap() {
        Ok(value) => value.to_string(),
        Err(error) => {
            format!("{:?}: {}", error.kind(), error.to_string().split(':').next().unwrap())
        }
    };
    blocking_iter(stream).map(show).collect()
}

fn each_policy_accounts_for_every_value() -> Result<()> {
    let five =
        |policy| read(capture_stream(2, policy, |emitter| (1..=5).for_each(emitter.callback())));
    assert_eq!(five(WhenFull::DropOldest), ["Overflow: 3 values were dropped", "4", "5"]);
    assert_eq!(five(WhenFull::DropNewest), ["1", "2", "Overflow: 3 values were dropped"]);
    assert_eq!(five(WhenFull::Fail), ["1", "2", "Overflow: a value was refused"]);
    let mut no_room = capture_stream(0, WhenFull::Block, |emitter| emitter.emit(1));
    fails(await_value(no_room.next())?.unwrap(), ErrorKind::InvalidInput, &["capacity"]);
    Ok(())
}

fn a_gap_is_reported_where_it_happened() -> Result<()> {
    let mut kept = None;
    let mut stream =
        capture_stream(2, WhenFull::DropNewest, |emitter| kept = Some(emitter.callback()));
    (1..=4).for_each(kept.as_ref().unwrap());
    assert_eq!(await_value(stream.next())?.unwrap()?, 1);
    kept.take().unwrap()(5);
    assert_eq!(read(stream), ["2", "Overflow: 2 values were dropped", "5"]);
    Ok(())
}

fn blocking_loses_nothing() -> Result<()> {
    let from_threads = capture_stream(3, WhenFull::Block, |emitter| {
        [0, 1000].map(|from| (from, emitter.clone())).map(|(from, emitter)| {
            std::thread::spawn(move || (from..from + 1000).for_each(emitter.callback()))
        })
    });
    let values = blocking_iter(from_threads).map(|item| item?).collect::<Result<Vec<u32>>>()?;
    let (low, high): (Vec<u32>, Vec<u32>) = values.into_iter().partition(|&value| value < 1000);
    assert!(low.into_iter().chain(high).eq(0..2000));

    let from_a_fiber = capture_stream(1, WhenFull::Block, |emitter| {
        fiber::spawn(|| (1..=3).for_each(emitter.callback()))
    });
    assert_eq!(read(from_a_fiber), ["1", "2", "3"]);
    Ok(())
}

fn blocking_the_readers_thread_is_refused() -> Result<()> {
    let stream = capture_stream(1, WhenFull::Block, |emitter| {
        postpone(|| (1..=3).for_each(emitter.callback()))
    });
    assert_eq!(read(stream), ["1", "Refused: an emitter cannot block its reader's thread"]);
    Ok(())
}

fn dropping_the_stream_frees_a_blocked_emitter() -> Result<()> {
    let mut stream = capture_stream(1, WhenFull::Block, |emitter| {
        let thread = std::thread::spawn(move || {
            (0..).take_while(|_| !emitter.is_closed()).for_each(|n| emitter.emit(n))
        });
        scopeguard::guard(thread, |thread| thread.join().unwrap())
    });
    assert_eq!(await_value(stream.next())?.unwrap()?, 0);
    Ok(())
}

fn an_iterator_goes_on_after_a_timeout_only() -> Result<()> {
    let ((sender, receiver), canceller) = (futures::channel::mpsc::unbounded(), Canceller::new());
    let mut items = Wait::new().cancel_on(canceller.clone()).timeout(ms(1)).blocking_iter(receiver);
    fails(items.next().unwrap(), ErrorKind::TimedOut, &[]);
    sender.unbounded_send(1).unwrap();
    assert_eq!(items.next().unwrap()?, 1);
    canceller.cancel();
    fails(items.next().unwrap(), ErrorKind::Cancelled, &[]);
    assert!(items.next().is_none());
    Ok(())
}

fn async_io_becomes_blocking_io() -> Result<()> {
    let (left, right) = stream_pair();
    let (left, right) = (smol::Async::new(left)?, smol::Async::new(right)?);
    let mut impatient = BufReader::new(Wait::new().timeout(ms(1)).blocking_io(&right));
    assert_eq!(impatient.fill_buf().unwrap_err().kind(), std::io::ErrorKind::TimedOut);
    let writer = fiber::spawn(move || {
        let mut writer = blocking_io(left);
        (0..20_000)
            .try_for_each(|n| writer.write_all(format!("line {n}\n").as_bytes()))
            .and_then(|()| writer.close())
    });
    let lines = BufReader::new(blocking_io(&right)).lines().collect::<std::io::Result<Vec<_>>>()?;
    assert!(lines.into_iter().eq((0..20_000).map(|n| format!("line {n}"))));
    Ok(writer.join()??)
}

fn adapters_drop_their_value_where_it_has_a_runtime() -> Result<()> {
    in_every_context(|| {
        let (sender, cleaned_up) = futures::channel::mpsc::unbounded();
        // As a pooled connection does.
        let spawns = || {
            scopeguard::guard(sender.clone(), |sender| {
                tokio::spawn(async move { sender.unbounded_send(()) });
            })
        };
        let rows = |count| {
            let spawns = spawns();
            futures::stream::iter(0..count).inspect(move |_| _ = &spawns)
        };
        assert_eq!(blocking_iter(rows(2)).take(1).count(), 1);
        assert_eq!(blocking_iter(rows(2)).count(), 2);
        drop((blocking_iter(rows(2)), blocking_io(spawns())));
        let refused = Wait::new().max_depth(0).blocking_iter(rows(2)).next().unwrap();
        fails(refused, ErrorKind::TooDeep, &[]);
        drop(sender);
        assert_eq!(await_value(cleaned_up.count())?, 5);
        Ok(())
    })
}
