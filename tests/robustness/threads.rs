//! What a thread leaves behind when it ends or panics: fibers and local callbacks.

use std::cell::RefCell;
use std::future::pending;
use std::panic::catch_unwind;
use std::rc::Rc;
use std::thread;

use crate::common::*;

tests!(
    no_fiber_is_resumed_once_its_thread_is_ending,
    a_fiber_that_has_not_begun_is_dropped_with_its_thread,
    a_panicking_thread_can_drop_a_fiber_that_keeps_waiting,
    a_fiber_that_catches_its_unwinding_is_given_up,
    what_a_last_drop_starts_is_dropped_on_the_same_thread,
    drops_that_start_each_other_for_ever_let_the_thread_end,
);

thread_local! {
    static BORROWED: Box<u8> = Box::new(7);
    static HOLDER: RefCell<Option<Box<dyn std::any::Any>>> = const { RefCell::new(None) };
}

fn nap() -> Result<()> {
    Timer::after(ms(1)).wait().map(drop)
}

/// Has `action` run in a destructor that comes after those of the thread-locals that are used later.
fn at_the_end(action: impl FnOnce() + 'static) {
    HOLDER.set(Some(Box::new(scopeguard::guard(action, |action| action()))));
}

fn no_fiber_is_resumed_once_its_thread_is_ending() -> Result<()> {
    type Body = Box<dyn FnOnce()>;
    type Ending = fn(fiber::JoinHandle<()>, Sender<()>) -> Box<dyn FnOnce()>;
    let endings: [Ending; 4] = [
        |fiber, kept| (fiber.detach(), Box::new(|| std::mem::forget(kept))).1,
        |fiber, kept| Box::new(|| drop((fiber, kept))),
        |fiber, wake| (fiber.detach(), Box::new(move || (wake.send(()), nap().unwrap()).0)).1,
        |fiber, wake| {
            Box::new(move || {
                wake.send(());
                assert_eq!(fiber.join().unwrap_err().kind(), ErrorKind::Closed);
            })
        },
    ];
    expect_reports("its thread is ending");
    for ending in endings {
        let resumed = Count::default();
        let counter = resumed.clone();
        let thread = thread::spawn(move || {
            // The crate's thread-locals are the oldest, and so are destroyed last.
            nap()?;
            let (later, (wake, woken)) = (Rc::new(RefCell::new(None::<Body>)), condvar());
            let action = later.clone();
            at_the_end(move || action.take().unwrap()());
            let fiber = fiber::spawn(move || BORROWED.with(|_| _ = (woken.recv(), counter.bump())));
            nap().map(|()| drop(later.replace(Some(ending(fiber, wake)))))
        });
        thread.join().unwrap()?;
        assert_eq!(resumed.get(), 0);
    }
    Ok(())
}

fn a_fiber_that_has_not_begun_is_dropped_with_its_thread() -> Result<()> {
    // A slow thread is old enough to be told that it never served its loop.
    expect_reports(concat!("watcher was due (at ", file!()));
    let drops = Count::default();
    let guard = drops.on_drop();
    thread::spawn(|| fiber::spawn(|| drop(guard)).detach()).join().unwrap();
    assert_eq!(drops.get(), 1);
    Ok(())
}

fn a_panicking_thread_can_drop_a_fiber_that_keeps_waiting() -> Result<()> {
    let waits: [fn() -> Result<()>; 3] =
        [nap, || await_value(pending()), || Wait::new().timeout(HOUR).await_value(pending())];
    for (wait, gives_up) in waits.into_iter().flat_map(|wait| [(wait, true), (wait, false)]) {
        let drops = Count::default();
        let guard = drops.on_drop();
        let thread = thread::spawn(move || {
            let _fiber = fiber::spawn(move || {
                let _guard = (guard, scopeguard::guard((), |()| _ = nap()));
                while wait().is_ok() || !gives_up {}
            });
            nap().map(|()| std::panic::resume_unwind(Box::new(7_u8)))
        });
        assert!(thread.join().is_err_and(|payload| payload.is::<u8>()));
        assert_eq!(drops.get(), 1);
    }
    Ok(())
}

fn a_fiber_that_catches_its_unwinding_is_given_up() -> Result<()> {
    expect_reports("keeps on waiting");
    for panics in [false, true] {
        let thread = thread::spawn(move || {
            let _fiber = fiber::spawn(|| {
                loop {
                    let _ = catch_unwind(nap);
                }
            });
            nap().map(|()| panics.then(|| std::panic::resume_unwind(Box::new(()))))
        });
        assert_eq!(thread.join().is_err(), panics);
    }
    Ok(())
}

/// Starts a local watcher on `target`, whose `Drop` does the same with one less `left`.
fn start_chain(target: Loop, left: usize, note: Rc<dyn Fn()>) {
    let next = scopeguard::guard(target.clone(), move |target| {
        note();
        left.checked_sub(1).inspect(|&left| start_chain(target, left, note));
    });
    Timer::after(HOUR).on(&target).watch_local(move |_| _ = &next).unwrap().detach();
}

fn what_a_last_drop_starts_is_dropped_on_the_same_thread() -> Result<()> {
    for shared in [None, Some(Loop::new()?)] {
        let (mut log, given) = (Log::new(), shared.clone());
        let write = log.writer();
        let thread = thread::spawn(move || {
            let target = given.map_or_else(Loop::current, Ok)?;
            start_chain(target.clone(), 3, Rc::new(move || write(thread_id())));
            Result::<_>::Ok((target, thread_id()))
        });
        let (target, id) = thread.join().unwrap()?;
        assert_eq!(log.unread(), [id; 4]);
        Timer::after(ms(1)).on(&target).wait()?;
    }
    Ok(())
}

fn drops_that_start_each_other_for_ever_let_the_thread_end() -> Result<()> {
    expect_reports("keep starting");
    let (shared, drops) = (Loop::new()?, Count::default());
    let (target, counter) = (shared.clone(), drops.clone());
    let note = move || _ = counter.bump();
    thread::spawn(|| start_chain(target, usize::MAX, Rc::new(note))).join().unwrap();
    let on_its_thread = drops.get();
    Timer::after(ms(1)).on(&shared).wait()?;
    drop(shared);
    assert_eq!(drops.get(), on_its_thread);
    Ok(())
}
