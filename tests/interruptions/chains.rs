//! Long chains and large futures, on a thread with a stack of 2 MiB.

use std::future::pending;

use crate::common::*;

lone_tests!(
    condvars_can_be_chained,
    an_abandoned_chain_fails_to_its_end,
    groups_can_be_chained,
    tasks_can_hold_each_others_guards,
    watchers_and_callbacks_can_hold_each_others_handles,
    each_link_is_called_inside_its_send,
    a_link_far_down_can_wait_and_panic prints "far down",
    a_large_future_takes_no_more_stack_than_in_tokio,
);

const LINKS: usize = 100_000;

/// Each link adds one.
fn chain(links: usize) -> (Sender<usize>, CondVar<usize>) {
    let (first, mut last) = condvar();
    for _ in 0..links {
        let (sender, next) = condvar();
        let before = std::mem::replace(&mut last, next);
        before.on_ready(move |count: Result<usize>| sender.complete(count.map(|count| count + 1)));
    }
    (first, last)
}

fn condvars_can_be_chained() -> Result<()> {
    let run = || {
        let (first, last) = chain(LINKS);
        first.send(0);
        last.now_or_never().unwrap()
    };
    assert_eq!((run()?, fiber::spawn(run).join()??), (LINKS, LINKS));
    fn registered_late(left: usize, done: Sender<()>) {
        let (sender, ready) = condvar();
        sender.send(());
        ready.on_ready(
            move |_| if left == 0 { done.send(()) } else { registered_late(left - 1, done) },
        );
    }
    capture(|done| registered_late(LINKS, done))
}

fn an_abandoned_chain_fails_to_its_end() -> Result<()> {
    let (_, last) = chain(LINKS);
    fails(last.recv(), ErrorKind::Abandoned, &[]);
    Ok(())
}

fn groups_can_be_chained() -> Result<()> {
    let (first, mut last) = condvar();
    for _ in 0..LINKS {
        let group = Group::new();
        let ticket = group.begin();
        let before = std::mem::replace(&mut last, group.finish());
        before.on_ready(|counts: Result<Vec<usize>>| ticket.end(counts.unwrap()[0] + 1));
    }
    first.send(vec![0]);
    assert_eq!(last.recv()?, [LINKS]);
    Ok(())
}

fn tasks_can_hold_each_others_guards() -> Result<()> {
    let (drops, mut guard) = (Count::default(), None);
    for _ in 0..LINKS {
        let held = (guard.take(), drops.on_drop());
        guard = Some(spawn_guarded(async move { (pending::<()>().await, held) }).0);
    }
    Loop::current()?.run_nowait()?;
    drop(guard);
    assert_eq!(drops.get(), LINKS);
    Ok(())
}

fn watchers_and_callbacks_can_hold_each_others_handles() -> Result<()> {
    let (drops, mut watcher, mut guard) = (Count::default(), None, None);
    let (_sender, never) = condvar::<()>();
    let mut senders = Vec::new();
    for _ in 0..LINKS {
        let held = (watcher.take(), drops.on_drop());
        watcher = Some(Timer::after(HOUR).once(|_| drop(held))?);
        let (held, (sender, result)) = ((guard.take(), drops.on_drop()), condvar::<()>());
        guard = Some(result.on_ready_guarded(|_| drop(held)));
        senders.push(sender);
    }
    drop((watcher, guard, never));
    assert_eq!(drops.get(), 2 * LINKS);
    Ok(())
}

/// A value may borrow from its sender's caller, so no call can be put off.
fn each_link_is_called_inside_its_send() -> Result<()> {
    fn link(left: usize, seen: Count) {
        let (borrowed, (sender, result)) = (left, condvar::<&usize>());
        let counter = seen.clone();
        result.on_ready(move |left| {
            counter.bump();
            left.unwrap().checked_sub(1).inspect(|&left| link(left, counter));
        });
        sender.send(&borrowed);
        assert_eq!(seen.get(), LINKS + 1);
    }
    link(LINKS, Count::default());
    Ok(())
}

fn a_link_far_down_can_wait_and_panic() -> Result<()> {
    let run = || {
        let ((first, last), (sender, waited)) = (chain(LINKS / 10), condvar());
        last.on_ready(move |count| {
            sender.complete(Timer::after(ms(1)).wait().and(count));
            panic!(
                "far down, under {} bytes",
                std::backtrace::Backtrace::force_capture().to_string().len()
            );
        });
        first.send(0);
        waited.recv()
    };
    let fibers = [fiber::spawn(run), fiber::spawn(run)];
    assert_eq!(run()?, LINKS / 10);
    for fiber in fibers {
        assert_eq!(fiber.join()??, LINKS / 10);
    }
    Ok(())
}

const LARGE: usize = 300 << 10;

/// Gives the address of the stack on which it is polled.
struct Large([u8; LARGE]);

impl Future for Large {
    type Output = usize;

    fn poll(
        self: std::pin::Pin<&mut Self>,
        _: &mut std::task::Context<'_>,
    ) -> std::task::Poll<usize> {
        let here = self.0[0];
        std::hint::black_box(&raw const here).addr().into()
    }
}

/// How much of a new thread's stack `wait` has reached.
fn stack_taken(wait: fn() -> usize) -> usize {
    const ROOM: usize = 6 << 20;
    #[inline(never)]
    fn paint() -> usize {
        let mut area = std::mem::MaybeUninit::<[u8; ROOM]>::uninit();
        // SAFETY: the area has room for so many bytes.
        unsafe { area.as_mut_ptr().cast::<u8>().write_bytes(0xA5, ROOM) };
        std::hint::black_box(&raw const area).expose_provenance()
    }
    let measure = move || {
        let (bottom, polled_at) = (paint(), wait());
        // SAFETY: this is the thread's own stack, and stays mapped. Only the machine's view of it matters.
        let byte = |at| unsafe { std::ptr::with_exposed_provenance::<u8>(at).read_volatile() };
        let deepest = (bottom..).find(|&at| byte(at) != 0xA5).unwrap();
        bottom + ROOM - deepest.min(polled_at)
    };
    std::thread::Builder::new().stack_size(2 * ROOM).spawn(measure).unwrap().join().unwrap()
}

fn a_large_future_takes_no_more_stack_than_in_tokio() -> Result<()> {
    type Waiter = fn() -> usize;
    let bare: Waiter = || current_thread().block_on(Large([0; LARGE]));
    let in_a_block: Waiter = || current_thread().block_on(async { Large([0; LARGE]).await - 1 });
    let pairs: [(Waiter, Waiter); 4] = [
        (bare, || await_value(Large([0; LARGE])).unwrap()),
        (bare, || Wait::new().timeout(HOUR).await_value(Large([0; LARGE])).unwrap()),
        (in_a_block, || await_value(async { Large([0; LARGE]).await - 1 }).unwrap()),
        (in_a_block, || Blocking::new(async || ()).unwrap().call(|_| Large([0; LARGE])).unwrap()),
    ];
    let taken = pairs.map(|(tokio, ours)| (stack_taken(tokio), stack_taken(ours)));
    // The frames around the future differ, but by far less than one more copy of it.
    assert!(taken.iter().all(|(tokio, ours)| *ours < tokio + LARGE / 8), "{taken:?}");

    struct Builder([u8; 20_000]);
    impl IntoFuture for Builder {
        type Output = u8;
        type IntoFuture = std::future::Ready<u8>;

        fn into_future(self) -> Self::IntoFuture {
            std::future::ready(self.0[0] + 1)
        }
    }
    assert_eq!(await_value(Builder([1; 20_000]))?, 2);
    Ok(())
}
