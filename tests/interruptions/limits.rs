//! A limit holds for a source that is always ready.

use std::io::{Read, Write};

use futures::stream::{self, Stream};

use crate::common::*;

on_every_host!(
    a_deadline_ends_an_iterator_a_reader_and_a_writer,
    a_cancellation_ends_an_iterator_a_reader_and_a_writer,
    a_limit_ends_a_wait_over_the_crates_busy_sources,
    a_busy_reader_starves_no_timer,
);
tests!(
    a_cancellation_comes_before_the_next_item,
    a_timeout_counts_for_each_item,
    a_ready_result_still_wins,
    a_busy_reader_starves_no_task_of_its_executor,
    a_busy_reader_starves_no_sibling,
    a_stream_can_be_drained_without_waiting,
    a_cancellation_follows_its_iterator,
    a_listening_iterator_keeps_no_run_running,
);

/// A stream that is never empty.
pub fn busy() -> impl Stream<Item = ()> + Send + Unpin {
    let mut kept = None;
    let items = capture_stream(2, WhenFull::Fail, |emitter| kept = Some(emitter));
    let emitter = kept.unwrap();
    emitter.emit(0);
    items.map(move |item| emitter.emit(item.unwrap()))
}

async fn drain(mut items: impl Stream + Unpin) {
    while items.next().await.is_some() {}
}

fn ends_each_adapter<C: IntoFuture + Clone>(wait: impl Fn() -> Wait<C>, kind: ErrorKind) {
    let mut items = wait().blocking_iter(stream::repeat(()));
    fails(items.find(Result::is_err).unwrap(), kind, &[]);
    assert!(items.next().is_none());
    let mut reader = wait().blocking_io(futures::io::repeat(0));
    fails(std::io::copy(&mut reader, &mut std::io::sink()).map_err(Error::from), kind, &[]);
    let mut writer = wait().blocking_io(futures::io::sink());
    fails(std::io::copy(&mut std::io::repeat(0), &mut writer).map_err(Error::from), kind, &[]);
    // What has been written can still be got out.
    writer.flush().and(writer.close()).unwrap();
    let wrapper = Blocking::builder().wait(wait()).build(async || stream::repeat(())).unwrap();
    fails(wrapper.into_iter().find(Result::is_err).unwrap(), kind, &[]);
}

async fn a_deadline_ends_an_iterator_a_reader_and_a_writer(_: Rig) -> Result<()> {
    let start = Instant::now();
    ends_each_adapter(|| Wait::new().deadline(Instant::now() + ms(5)), ErrorKind::TimedOut);
    assert!(start.elapsed() >= ms(20));
    Ok(())
}

async fn a_cancellation_ends_an_iterator_a_reader_and_a_writer(_: Rig) -> Result<()> {
    let start = Instant::now();
    ends_each_adapter(|| Wait::new().cancel_on(Timer::after(ms(5))), ErrorKind::Cancelled);
    assert!(start.elapsed() >= ms(20));
    let by_a_callback = || {
        let canceller = Canceller::new();
        let remote = canceller.clone();
        Timer::after(ms(2)).once_local(move |_| remote.cancel()).unwrap().detach();
        Wait::new().cancel_on(canceller)
    };
    ends_each_adapter(by_a_callback, ErrorKind::Cancelled);
    let by_a_thread = || {
        let wakeup = Wakeup::new();
        let remote = wakeup.clone();
        std::thread::spawn(move || remote.wake());
        Wait::new().cancel_on(wakeup)
    };
    ends_each_adapter(by_a_thread, ErrorKind::Cancelled);
    Ok(())
}

async fn a_limit_ends_a_wait_over_the_crates_busy_sources(_: Rig) -> Result<()> {
    let loops: [fn() -> futures::future::LocalBoxFuture<'static, ()>; 6] = [
        || drain(busy()).boxed_local(),
        || drain(stream::select(busy(), busy())).boxed_local(),
        || drain(stream::select_all([busy(), busy(), busy()])).boxed_local(),
        || drain(stream::repeat(()).then(|()| capture_async(|done| done.send(())))).boxed_local(),
        || drain(stream::repeat(()).then(|()| net::resolve("127.0.0.1", 1))).boxed_local(),
        || {
            let zeroes = TokioIo::new(tokio::io::repeat(0));
            async { _ = futures::io::copy(zeroes, &mut futures::io::sink()).await }.boxed_local()
        },
    ];
    for endless in loops {
        fails(Wait::new().timeout(ms(2)).await_value(endless()), ErrorKind::TimedOut, &[]);
        let canceller = Canceller::new();
        canceller.cancel();
        fails(Wait::new().cancel_on(canceller).await_value(endless()), ErrorKind::Cancelled, &[]);
        let in_a_fiber = fiber::spawn(move || Wait::new().timeout(ms(2)).await_value(endless()));
        fails(in_a_fiber.join()?, ErrorKind::TimedOut, &[]);
    }
    Ok(())
}

async fn a_busy_reader_starves_no_timer(rig: Rig) -> Result<()> {
    let _readers =
        [spawn_guarded(drain(busy())), spawn_guarded(drain(stream::select(busy(), busy())))];
    let _in_a_fiber = fiber::spawn(|| blocking_iter(busy()).take_while(Result::is_ok).count());
    rig.event(Timer::after(ms(10))).await.map(drop)
}

fn a_busy_reader_starves_no_task_of_its_executor() -> Result<()> {
    let readers = || {
        let merged = [stream::select(busy(), busy()).boxed(), stream::select_all([busy()]).boxed()];
        merged.into_iter().chain([busy().boxed()]).map(drain)
    };
    current_thread().block_on(async {
        readers().for_each(|reader| drop(tokio::spawn(reader)));
        tokio::time::sleep(ms(10)).await;
    });
    let executor = smol::Executor::new();
    readers().for_each(|reader| executor.spawn(reader).detach());
    smol::block_on(executor.run(async {
        for _ in 0..10 {
            executor.spawn(smol::future::yield_now()).await;
        }
    }));
    Ok(())
}

fn a_busy_reader_starves_no_sibling() -> Result<()> {
    let (sender, ready) = condvar();
    sender.send(());
    await_value(futures::future::select(drain(busy()).boxed(), ready))?;
    await_value(futures::future::select(drain(busy()).boxed(), drain(busy().take(999)).boxed()))?;
    // An executor inside the wait keeps the wait from giving out a new budget.
    await_value(async { futures::executor::block_on(drain(busy().take(999))) })
}

fn a_stream_can_be_drained_without_waiting() -> Result<()> {
    let drained = || {
        let mut items = busy();
        (0..1000).all(|_| items.next().now_or_never().is_some())
    };
    assert!(drained() && await_value(async { drained() })?);
    Ok(())
}

fn a_cancellation_comes_before_the_next_item() -> Result<()> {
    in_every_context(|| {
        let (canceller, mut numbers) = (Canceller::new(), stream::iter(1..));
        let wait = Wait::new().cancel_on(canceller.clone());
        let mut reader = wait.clone().blocking_io(futures::io::repeat(0));
        let mut items = wait.blocking_iter(&mut numbers);
        assert_eq!((items.next().unwrap()?, reader.read(&mut [0])?), (1, 1));
        canceller.cancel();
        fails(items.next().unwrap(), ErrorKind::Cancelled, &[]);
        fails(reader.read(&mut [0]).map_err(Error::from), ErrorKind::Cancelled, &[]);
        assert_eq!(await_value(numbers.next())?, Some(2));
        Ok(())
    })
}

fn a_timeout_counts_for_each_item() -> Result<()> {
    let strict = Wait::new().timeout(ZERO).refuse_freezing().cancel_on(Canceller::new());
    let items = strict.blocking_iter(busy().take(5000));
    assert_eq!(current_thread().block_on(async { items.collect::<Result<Vec<_>>>() })?.len(), 5000);
    Ok(())
}

fn a_ready_result_still_wins() -> Result<()> {
    let (canceller, mut items) = (Canceller::new(), busy());
    canceller.cancel();
    let wait = Wait::new().deadline(Instant::now()).cancel_on(canceller);
    (0..1000).try_for_each(|_| wait.clone().await_value(items.next()).map(drop))
}

fn a_cancellation_follows_its_iterator() -> Result<()> {
    for wait in [Wait::new(), Wait::new().isolated()] {
        let wakeup = Wakeup::new();
        let items = stream::iter([(); 3]).chain(stream::pending());
        let mut items = wait.cancel_on(wakeup.clone()).blocking_iter(items);
        multi_thread(1).block_on(async { items.next().unwrap() })?;
        let (mut items, _thread) = on_a_busy_thread(|| (items.next(), items).1);
        items.next().unwrap()?;
        wakeup.wake();
        fails(items.next().unwrap(), ErrorKind::Cancelled, &[]);
    }
    Ok(())
}

fn a_listening_iterator_keeps_no_run_running() -> Result<()> {
    for item in Wait::new().cancel_on(Wakeup::new()).blocking_iter(stream::iter([(); 2])) {
        assert!(!item.and(Loop::current()?.run_nowait())?);
    }
    assert!(Loop::current()?.watchers().is_empty());
    Ok(())
}
