//! Only a source that is complete ends cleanly, and a panic stays a panic.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::task::Poll;

use anyevent::host::Tokio;

use crate::common::*;

on_some_hosts!(a_producers_panic_comes_after_its_items, a_producer_can_require_its_word_for_an_end);
tests!(
    the_other_producers_go_on_after_a_panic,
    a_stream_that_is_made_during_a_panic_ends_cleanly,
    an_iterator_says_why_a_watchers_stream_has_ended,
    a_panic_stays_a_panic,
    a_panic_during_a_shutdown_stays_a_panic,
);

/// A panic that the panic hook does not print.
fn crash() -> ! {
    resume_unwind(Box::new("the producer's bug"))
}

fn kinds(items: impl IntoIterator<Item = Result<u8>>) -> Vec<Result<u8, ErrorKind>> {
    items.into_iter().map(|item| item.map_err(|error| error.kind())).collect()
}

async fn a_producers_panic_comes_after_its_items(rig: Rig) -> Result<()> {
    fn produce(emitter: &Emitter<u8>) -> ! {
        (1..=2).for_each(|value| emitter.emit(value));
        crash()
    }
    expect_reports("the producer's bug");
    let producers: [fn(Emitter<u8>); 8] = [
        |emitter| drop(std::thread::spawn(move || produce(&emitter))),
        |emitter| postpone(move || produce(&emitter)).unwrap(),
        |emitter| drop(background::run(move || produce(&emitter))),
        |emitter| drop(spawn(async move { produce(&emitter) })),
        |emitter| drop(spawn(std::future::poll_fn(move |_| -> Poll<()> { produce(&emitter) }))),
        |emitter| drop(spawn(async { tokio::spawn(async move { produce(&emitter) }).await })),
        |emitter| {
            let trampoline = Trampoline::<(), ()>::new(move || produce(&emitter));
            trampoline.data_first()(trampoline.data());
        },
        |emitter| {
            let sink = process::Sink::callback(move |_| produce(&emitter));
            act("say go").stdout(sink).on_ready(drop);
        },
    ];
    for (number, producer) in producers.into_iter().enumerate() {
        let items: Vec<_> = rig.get(capture_stream(2, WhenFull::Fail, producer).collect()).await;
        assert_eq!(kinds(items), [Ok(1), Ok(2), Err(ErrorKind::Panicked)], "producer {number}");
    }
    Ok(())
}

async fn a_producer_can_require_its_word_for_an_end(rig: Rig) -> Result<()> {
    for is_cancelled in [true, false] {
        let (mut guard, (go_on, told)) = (None, condvar());
        let mut items = capture_stream(2, WhenFull::Fail, |emitter| {
            emitter.require_finish();
            let producer = async move {
                emitter.emit(1);
                told.await.map(|()| (emitter.emit(2), emitter.finish()))
            };
            guard = Some(spawn_guarded(producer));
        });
        assert_eq!(rig.get(items.next()).await.unwrap()?, 1);
        if is_cancelled {
            drop(guard)
        } else {
            go_on.send(())
        }
        let last = if is_cancelled { Err(ErrorKind::Abandoned) } else { Ok(2) };
        assert_eq!(kinds(rig.get(items.collect::<Vec<_>>()).await), [last]);
    }
    let mut failed = capture_stream::<u8, _>(1, WhenFull::Fail, |emitter| {
        emitter.require_finish();
        Signal::named("ITN").watch(move |_| emitter.finish())
    });
    fails(rig.get(failed.next()).await.unwrap(), ErrorKind::Abandoned, &["ITN"]);
    Ok(())
}

fn the_other_producers_go_on_after_a_panic() -> Result<()> {
    let items = capture_stream(2, WhenFull::DropOldest, |emitter| {
        let other = emitter.clone();
        let failing = move || {
            (1..=2).for_each(|value| other.emit(value));
            crash()
        };
        std::thread::spawn(failing).join().unwrap_err();
        emitter.emit(3);
    });
    let expected = [Err(ErrorKind::Overflow), Ok(2), Err(ErrorKind::Panicked), Ok(3)];
    assert_eq!(kinds(await_value(items.collect::<Vec<_>>())?), expected);
    Ok(())
}

fn a_stream_that_is_made_during_a_panic_ends_cleanly() -> Result<()> {
    let mut items = None;
    let unwinding = || {
        let _clean_up = scopeguard::guard((), |()| {
            items = Some(capture_stream(1, WhenFull::Fail, |emitter| emitter.clone().emit(1)));
        });
        crash()
    };
    catch_unwind(AssertUnwindSafe(unwinding)).unwrap_err();
    assert_eq!(kinds(await_value(items.unwrap().collect::<Vec<_>>())?), [Ok(1)]);
    Ok(())
}

fn an_iterator_says_why_a_watchers_stream_has_ended() -> Result<()> {
    let runtime = multi_thread(1);
    let hosted = Loop::with_host(Tokio::new(runtime.handle().clone()))?;
    let mut ticks = blocking_iter(Timer::every(HOUR).on(&hosted).stream()?.map(drop));
    drop(runtime);
    fails(ticks.next().expect("an error comes first"), ErrorKind::Closed, &["shut down"]);
    assert!(ticks.next().is_none());
    assert_eq!(blocking_iter(Timer::after(ZERO).stream()?).map(Result::unwrap).count(), 1);
    Ok(())
}

fn stays_a_panic<R: std::fmt::Debug>(wait: impl FnOnce() -> R) {
    let payload = catch_unwind(AssertUnwindSafe(wait)).unwrap_err();
    assert_eq!(payload.downcast_ref(), Some(&"the producer's bug"));
}

fn a_panic_stays_a_panic() -> Result<()> {
    let wrapper = Blocking::new(async || ())?;
    in_every_context(move || {
        stays_a_panic::<Result<()>>(|| await_value(async { crash() }));
        stays_a_panic::<Result<()>>(|| wrapper.call(async |()| crash()));
        stays_a_panic(|| blocking_iter(futures::stream::repeat_with::<(), _>(|| crash())).next());
        fails::<()>(spawn_local(async { crash() }).recv(), ErrorKind::Panicked, &["bug"]);
        Ok(())
    })
}

fn a_panic_during_a_shutdown_stays_a_panic() -> Result<()> {
    let runtime = multi_thread(1);
    let handle = runtime.handle().clone();
    let _inside = handle.enter();
    stays_a_panic::<Result<()>>(|| {
        await_value(async {
            drop(runtime);
            crash()
        })
    });
    Ok(())
}
