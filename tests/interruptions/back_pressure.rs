//! Emitters that wait for room.

use crate::common::*;

on_every_host!(many_callbacks_can_wait_for_a_slow_reader, the_reader_may_need_the_producers_loop,);
tests!(
    the_reader_may_be_a_task_of_the_producers_loop,
    a_reader_that_needs_a_withheld_callback_goes_on,
    a_stream_can_move_to_another_thread,
    values_that_wait_keep_their_order_and_outlast_the_end,
    a_slow_reader_is_no_silent_one,
    a_stream_that_stays_unread_is_refused
);

fn stream_and_emitter(capacity: usize) -> (Emitted<usize, ()>, Emitter<usize>) {
    let mut kept = None;
    (capture_stream(capacity, WhenFull::Block, |emitter| kept = Some(emitter)), kept.unwrap())
}

fn a_stream_can_move_to_another_thread() -> Result<()> {
    let before_the_move: [fn(&mut Emitted<usize, ()>); 3] = [
        |_| {},
        |items| assert!(items.next().now_or_never().is_none()),
        |items| assert!(Wait::new().timeout(ZERO).await_value(items.next()).is_err()),
    ];
    for (first_use, is_in_a_callback) in before_the_move.into_iter().zip([false, false, true]) {
        let (mut items, emitter) = stream_and_emitter(1);
        first_use(&mut items);
        let (blocked, is_blocked) = std::sync::mpsc::channel::<()>();
        let reader = std::thread::spawn(move || {
            _ = is_blocked.recv();
            blocking_iter(items).map(|item| item?).collect::<Result<Vec<_>>>()
        });
        let produce = move || {
            // This runs when the second `emit` waits, and only then does the reader begin.
            postpone(|| drop(blocked)).unwrap();
            (0..50).for_each(emitter.callback());
        };
        if is_in_a_callback {
            postpone(produce)?
        } else {
            produce()
        }
        Loop::current()?.run()?;
        assert!(reader.join().unwrap()?.into_iter().eq(0..50));
    }
    Ok(())
}

fn a_stream_that_stays_unread_is_refused() -> Result<()> {
    let (after_its_block, emitter) = stream_and_emitter(1);
    (0..3).for_each(emitter.callback());
    let in_its_block = capture_stream(1, WhenFull::Block, |it| (0..3).for_each(it.callback()));
    for mut items in [after_its_block, in_its_block].map(blocking_iter) {
        assert_eq!(items.next().unwrap()??, 0);
        fails(items.next().unwrap()?, ErrorKind::Refused, &["reader's thread"]);
    }
    Ok(())
}

/// 200 callbacks and 200 tasks emit three values each. `pause` is what the reader does after each.
async fn many_producers(rig: Rig, pause: fn(&Loop)) -> Result<()> {
    let ((items, emitter), home, (sender, read)) =
        (stream_and_emitter(16), Loop::current()?, condvar());
    let (begin, begun) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        _ = begun.recv();
        let slowly = blocking_iter(items).inspect(|_| pause(&home));
        sender.complete(slowly.map(|item| item?).collect::<Result<Vec<_>>>());
    });
    let start = move || {
        let started = Count::default();
        for number in 0..400 {
            let (emit, begin, started) =
                (emitter.clone().callback(), begin.clone(), started.clone());
            let produce = move || {
                (started.bump() == 40).then(|| begin.send(()));
                (3 * number..3 * number + 3).for_each(emit);
            };
            if number < 200 { postpone(produce)? } else { drop(spawn(async { produce() })) }
        }
        Ok(())
    };
    rig.inside(start).await?;
    let mut values = rig.get(read).await?;
    values.sort();
    assert!(values.into_iter().eq(0..1200));
    Ok(())
}

async fn many_callbacks_can_wait_for_a_slow_reader(rig: Rig) -> Result<()> {
    many_producers(rig, |_| std::thread::sleep(Duration::from_micros(100))).await
}

async fn the_reader_may_need_the_producers_loop(rig: Rig) -> Result<()> {
    many_producers(rig, |home| drop(Timer::after(ZERO).on(home).wait().unwrap())).await
}

fn the_reader_may_be_a_task_of_the_producers_loop() -> Result<()> {
    let (items, emitter) = stream_and_emitter(4);
    let read = spawn(items.map(Result::unwrap).count());
    Loop::current()?.run_nowait()?;
    for emit in std::iter::repeat_n(emitter.callback(), 300) {
        spawn(async move { (0..3).for_each(emit) });
    }
    assert_eq!(read.recv()?, 900);
    Ok(())
}

fn a_reader_that_needs_a_withheld_callback_goes_on() -> Result<()> {
    let ((mut items, emitter), (begin, begun)) = (stream_and_emitter(1), condvar());
    // The stream has been read elsewhere, so this thread is not its reader's.
    std::thread::scope(|scope| _ = scope.spawn(|| items.next().now_or_never()));
    let read =
        background::run(|| begun.recv().map(|()| blocking_iter(items).flatten().flatten().count()));
    for emit in std::iter::repeat_n(emitter.callback(), 65) {
        postpone(move || emit(0))?;
    }
    postpone(move || begin.send(()))?;
    assert_eq!(read.recv()??, 65);
    Ok(())
}

fn values_that_wait_keep_their_order_and_outlast_the_end() -> Result<()> {
    for is_clean in [true, false] {
        let (items, emitter) = stream_and_emitter(1);
        // Each of these waits inside the one before, and the last ends the stream.
        for (n, emitter) in vec![emitter.clone(); 4].into_iter().enumerate() {
            postpone(move || emitter.emit(n))?;
        }
        postpone(move || if is_clean { emitter.finish() } else { emitter.croak("broken") })?;
        Loop::current()?.run()?;
        let items = await_value(items.map(Result::ok).collect::<Vec<_>>())?;
        let error = (!is_clean).then_some(None);
        assert_eq!(items, Vec::from_iter((0..4).map(Some).chain(error)));
    }
    Ok(())
}

/// An emitter on the reader's thread gives up after two seconds without a read, but not for being far
/// back in the queue.
fn a_slow_reader_is_no_silent_one() -> Result<()> {
    let (items, emitter) = stream_and_emitter(1);
    let slowly = items.then(async |item| Timer::after(ms(500)).await.and(item));
    let read = spawn(slowly.map(Result::unwrap).count());
    for emit in std::iter::repeat_n(emitter.callback(), 8) {
        postpone(move || emit(0))?;
    }
    assert_eq!(read.recv()?, 8);
    Ok(())
}
