//! Fibers.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use anyevent::test_util::VirtualClock;

use crate::common::*;

on_every_host!(waits_finish_in_any_order, a_fiber_can_time_out, a_dropped_fiber_is_cancelled);
tests!(
    ten_thousand_fibers_finish_in_deadline_order,
    a_fiber_that_will_not_stop_is_unwound,
    a_panic_reaches_whoever_awaits,
    no_other_fiber_runs_during_a_panic,
    each_fiber_has_its_own_context,
    waits_and_fibers_nest_inside_a_fiber,
    an_isolated_wait_does_not_suspend,
    stacks_are_reused,
);
lone_tests!(
    #[cfg(unix)]
    running_out_of_mappings_is_an_error
);

fn nap(millis: u64) -> Result<()> {
    Timer::after(ms(millis)).wait().map(drop)
}

async fn waits_finish_in_any_order(rig: Rig) -> Result<()> {
    // On one stack the outer wait could not end before the inner, which needs it to.
    let ((first_sender, first), (second_sender, second)) = (condvar(), condvar());
    let outer = fiber::run(move || first.recv().map(|value: u8| second_sender.send(value + 1)));
    let inner =
        fiber::spawn(move || nap(1).map(|()| first_sender.send(1)).and_then(|()| second.recv()));
    let (outer, inner) = rig.get(futures::future::try_join(outer, inner)).await?;
    assert_eq!((outer?, inner?), ((), 2));
    Ok(())
}

async fn a_fiber_can_time_out(rig: Rig) -> Result<()> {
    let start = Instant::now();
    let waited =
        rig.get(fiber::run(|| Wait::new().timeout(ms(5)).await_value(pending::<()>()))).await?;
    fails(waited, ErrorKind::TimedOut, &[]);
    assert!(start.elapsed() >= ms(5) && Loop::current()?.watchers().is_empty());
    Ok(())
}

async fn a_dropped_fiber_is_cancelled(rig: Rig) -> Result<()> {
    for spawned in [false, true] {
        let (mut log, drops) = (Log::new(), Count::default());
        let (write, guard) = (log.writer(), drops.on_drop());
        let body = move || {
            let _guard = guard;
            write(None);
            (0..2).for_each(|_| write(Timer::after(HOUR).wait().err().map(|error| error.kind())));
        };
        let mut fiber =
            if spawned { fiber::spawn(body).boxed_local() } else { fiber::run(body).boxed_local() };
        assert!((&mut fiber).now_or_never().is_none() && log.next(rig).await.is_none());
        assert_eq!(drops.get(), 0);
        drop(fiber);
        assert_eq!((drops.get(), log.rest(rig).await), (1, vec![Some(ErrorKind::Cancelled); 2]));
    }
    Ok(())
}

fn ten_thousand_fibers_finish_in_deadline_order() -> Result<()> {
    let (clock, mut random) = (VirtualClock::pause(&Loop::current()?), Random(1));
    let (finished, waiting) = (Rc::new(RefCell::new(Vec::new())), Count::default());
    let mut delays: Vec<_> = (0..10_000).map(|n| (1 + random.below(5000) as u64, n)).collect();
    let start = |&(delay, n)| {
        let (finished, waiting) = (finished.clone(), waiting.clone());
        fiber::spawn(move || {
            waiting.bump();
            nap(delay).map(|()| finished.borrow_mut().push((delay, n)))
        })
    };
    let fibers: Vec<_> = delays.iter().map(start).collect();
    Idle::new().wait()?;
    assert_eq!((waiting.get(), finished.borrow().len()), (10_000, 0));
    clock.set_auto_advance(true);
    fibers.into_iter().try_for_each(|fiber| fiber.join()?)?;
    delays.sort();
    assert!(*finished.borrow() == delays);
    Ok(())
}

fn a_fiber_that_will_not_stop_is_unwound() -> Result<()> {
    let (drops, unstarted) = (Count::default(), Count::default());
    let (guard, never_run) = (drops.on_drop(), unstarted.on_drop());
    let stubborn = fiber::spawn(move || {
        let _guard = guard;
        loop {
            let _ = nap(1);
        }
    });
    nap(3)?;
    drop((stubborn, fiber::run(move || -> () { unreachable!("{:p}", &never_run) })));
    assert_eq!((drops.get(), unstarted.get()), (1, 1));
    Ok(())
}

fn a_panic_reaches_whoever_awaits() -> Result<()> {
    let body = || nap(1).map(|()| std::panic::panic_any(7_u8));
    let awaited = catch_unwind(|| await_value(fiber::run(body)).map(drop));
    let joined = catch_unwind(|| fiber::spawn(body).join().map(drop));
    assert!(
        [awaited, joined]
            .into_iter()
            .all(|caught| caught.unwrap_err().downcast_ref() == Some(&7_u8))
    );

    let (sender, hooked) = condvar();
    Loop::current()?.set_error_hook(sender.callback());
    fiber::spawn(|| panic!("nobody joins")).detach();
    fails::<()>(Err(hooked.recv()?), ErrorKind::Panicked, &["nobody joins"]);
    Ok(())
}

fn no_other_fiber_runs_during_a_panic() -> Result<()> {
    let seen = Rc::new(RefCell::new(Vec::new()));
    let (log, own) = (seen.clone(), seen.clone());
    let _bystander = fiber::spawn(move || {
        while nap(0).is_ok() {
            log.borrow_mut().push(("bystander", std::thread::panicking()));
        }
    });
    let panicking = fiber::spawn(move || {
        let _waits = scopeguard::guard((), |()| {
            let waited = WaitMode::current() == WaitMode::Free && nap(5).is_ok();
            let inner = await_value(fiber::run(|| nap(1)));
            own.borrow_mut().push(("destructor", waited && matches!(inner, Ok(Ok(Ok(()))))));
        });
        nap(1).map(|()| panic!("unwinding"))
    });
    assert!(catch_unwind(AssertUnwindSafe(|| panicking.join())).is_err());
    nap(1)?;
    let seen = seen.borrow();
    assert!(seen.contains(&("destructor", true)) && !seen.contains(&("bystander", true)));
    Ok(())
}

fn each_fiber_has_its_own_context() -> Result<()> {
    static NAME: fiber::Local<RefCell<Option<Box<dyn std::any::Any>>>> =
        fiber::Local::new(RefCell::default);
    static NUMBER: fiber::Local<Cell<u64>> = fiber::Local::new(Cell::default);
    let (drops, own) = (Count::default(), Loop::current()?);
    let start = |n| {
        let guard = drops.on_drop();
        fiber::spawn(move || {
            let private = Loop::new()?;
            let _entered = private.enter();
            NAME.with(|name| name.replace(Some(Box::new(guard))))?;
            NUMBER.with(|number| number.set(n))?;
            await_value(async { nap(200 - n) })??;
            assert_eq!((NUMBER.with(Cell::get)?, Loop::current()?), (n, private));
            Result::<()>::Ok(())
        })
    };
    let fibers: Vec<_> = (190..200).map(start).collect();
    nap(0)?;
    assert_eq!(Loop::current()?, own);
    fibers.into_iter().try_for_each(|fiber| fiber.join()?)?;
    assert_eq!(drops.get(), 10);
    fails(NUMBER.with(Cell::get), ErrorKind::InvalidInput, &["outside a fiber"]);
    Ok(())
}

fn waits_and_fibers_nest_inside_a_fiber() -> Result<()> {
    let nested = || {
        await_value(async {
            // This wake comes while the inner wait has the fiber suspended.
            let outer = tokio::time::sleep(ms(1));
            let inner = async {
                await_value(fiber::run(|| await_value(async { tokio::time::sleep(ms(5)).await })))
            };
            futures::join!(outer, inner).1??
        })?
    };
    let (first, second) = futures::executor::block_on(futures::future::try_join(
        fiber::run(nested),
        fiber::run(nested),
    ))?;
    assert!(tokio::runtime::Handle::try_current().is_err());
    first.and(second)
}

fn an_isolated_wait_does_not_suspend() -> Result<()> {
    let lock = Rc::new(RefCell::new(0));
    let holders = [lock.clone(), lock.clone()].map(|lock| {
        fiber::spawn(move || {
            let mut held = lock.borrow_mut();
            Wait::new().isolated().event(Timer::after(ms(2))).map(|_| *held += 1)
        })
    });
    holders.into_iter().try_for_each(|holder| holder.join()?)?;
    assert_eq!(*lock.borrow(), 2);
    Ok(())
}

#[expect(deprecated, reason = "the released constructors keep working")]
fn stacks_are_reused() -> Result<()> {
    let place = || std::ptr::from_ref(std::hint::black_box(&std::hint::black_box(0_u8))).addr();
    let first = anyevent::fiber::spawn(place).join()?;
    // Were the stack unmapped, this one would take its place.
    let _other = std::thread::Builder::new().stack_size(1 << 20).spawn(|| ())?;
    assert_eq!(fiber::spawn(place).join()?, first);
    assert_ne!(fiber::Builder::new().stack_size(0).spawn(place).join()?, first);
    Ok(())
}

#[expect(deprecated, reason = "the released constructors keep working")]
#[cfg(unix)]
fn running_out_of_mappings_is_an_error() -> Result<()> {
    let words = ["stack", "vm.max_map_count"];
    fails(fiber::Builder::new().stack_size(usize::MAX).spawn(|| ()).join(), ErrorKind::Io, &words);
    // With the limit on mappings reached, this is what `mmap` says.
    fail_calls(&[libc::SYS_mmap], libc::ENOMEM);
    fails(fiber::spawn(|| ()).join(), ErrorKind::Io, &words);
    fails(anyevent::fiber::run(|| ()).now_or_never().unwrap(), ErrorKind::Io, &words);
    Ok(())
}
