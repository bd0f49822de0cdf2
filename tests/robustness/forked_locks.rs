//! What another thread was using at a fork holds up neither the child's loop nor its code.

use std::io::Write;
use std::sync::mpsc;

use anyevent::fd::{Decoder, Queued};

use crate::common::*;

lone_tests!(
    no_job_that_is_in_use_holds_the_child_up,
    no_command_that_is_in_use_holds_the_child_up,
    no_stream_that_is_in_use_holds_the_child_up,
    no_connection_that_is_in_use_holds_the_child_up,
    a_variable_that_is_being_read_holds_no_child_up["BLOCKING_MAX_THREADS" = "many"],
    a_shared_condvar_answers,
    a_shared_job_fails,
    a_shared_emitter_answers,
    a_shared_group_answers,
    a_shared_connection_fails,
    a_connection_whose_decoder_was_running_fails,
    a_connection_whose_callback_was_running_fails,
    a_connections_callback_can_fork_while_it_is_shared,
);

/// The children only wait, and `work` is on this thread's loop.
fn fork_during(work: fn() -> Result<()>) -> Result<()> {
    let current = Loop::current()?;
    let entering = || {
        let _entered = current.enter();
        work().unwrap();
    };
    during(entering, || {
        in_a_child(|| Timer::after(ZERO).wait().map(drop));
        current.run_nowait().map(drop)
    })?;
    current.run().map(drop)
}

/// The children call `child`.
fn share(work: impl Fn() + Sync, mut child: impl FnMut() -> Result<()>) -> Result<()> {
    during(work, || {
        in_a_child(&mut child);
        Ok(())
    })
}

#[track_caller]
fn is_the_parents<T>(result: Result<T>) {
    fails(result, ErrorKind::Closed, &["parent process"]);
}

/// Which of the two it is depends on where the other threads were.
#[track_caller]
fn is_this_or_the_parents<T: PartialEq + std::fmt::Debug>(result: Result<T>, expected: T) {
    match result {
        Ok(value) => assert_eq!(value, expected),
        error => is_the_parents(error),
    }
}

fn no_job_that_is_in_use_holds_the_child_up() -> Result<()> {
    fork_during(|| {
        let (hold, held) = mpsc::channel::<()>();
        let job = background::run(move || held.recv().is_ok());
        (0..200).for_each(|_| drop(job.clone().on_ready_guarded(drop)));
        drop(hold);
        job.recv().map(drop)
    })
}

fn no_connection_that_is_in_use_holds_the_child_up() -> Result<()> {
    fork_during(|| {
        let (link, _peer) = link_and_peer();
        link.on_error(|_, _| {});
        let flushes: Vec<_> =
            (0..20).map(|_| (link.push_write([0; 100]), link.flush()).1).collect();
        flushes.into_iter().try_for_each(CondVar::recv)
    })
}

fn no_stream_that_is_in_use_holds_the_child_up() -> Result<()> {
    fork_during(|| {
        let mut ticks = Timer::every(ms(1)).stream()?;
        (0..500).for_each(|_| _ = ticks.next().now_or_never());
        Ok(())
    })
}

fn no_command_that_is_in_use_holds_the_child_up() -> Result<()> {
    fork_during(|| {
        let mut process = act("sleep 100000").kill_on_drop().spawn()?;
        (0..2000).for_each(|_| _ = (&mut process).now_or_never());
        Ok(())
    })
}

fn a_shared_condvar_answers() -> Result<()> {
    let (sender, answer) = condvar();
    share(
        || drop((answer.clone(), sender.clone())),
        || {
            let (called, call) = condvar();
            answer.clone().on_ready(move |result| called.complete(result));
            sender.clone().send(7);
            assert!(answer.is_ready() && sender.is_closed());
            is_this_or_the_parents(answer.clone().recv(), 7);
            is_this_or_the_parents(call.recv(), 7);
            Ok(())
        },
    )
}

fn a_shared_job_fails() -> Result<()> {
    let (hold, held) = mpsc::channel::<()>();
    let job = background::run(move || held.recv().is_ok());
    share(
        || drop(job.clone()),
        || {
            assert!(job.is_ready());
            is_the_parents(job.clone().recv());
            is_the_parents(capture(|done| job.clone().on_ready(|it| { done }.complete(it))));
            Ok(())
        },
    )?;
    drop(hold);
    job.recv().map(drop)
}

fn a_shared_emitter_answers() -> Result<()> {
    let mut emitter = None;
    let mut values = capture_stream(1, WhenFull::Fail, |it| emitter = Some(it));
    let emitter = emitter.unwrap();
    share(
        || drop(emitter.clone()),
        || {
            emitter.clone().emit(7);
            emitter.croak("that is all");
            is_this_or_the_parents(await_value(values.next())?.unwrap(), 7);
            assert!(await_value(values.by_ref().count())? <= 1 && emitter.is_closed());
            Ok(())
        },
    )
}

fn a_shared_group_answers() -> Result<()> {
    let group = Group::new();
    let (ticket, mut group) = (group.begin(), Some(group));
    share(
        || ticket.begin().end(()),
        || {
            let group = group.take().unwrap();
            group.begin().end(());
            assert!(format!("{group:?}").contains("running"));
            // Otherwise it waits for `ticket`.
            group.finish().now_or_never().into_iter().for_each(is_the_parents);
            Ok(())
        },
    )
}

fn a_shared_connection_fails() -> Result<()> {
    let (link, mut peer) = link_and_peer();
    share(
        || drop(link.clone()),
        || {
            is_the_parents(link.clone().read(Decoder::line()).recv());
            is_the_parents(link.flush().recv());
            link.close();
            Loop::current()?.run().map(drop)
        },
    )?;
    peer.write_all(b"kept\n")?;
    assert_eq!(link.read(Decoder::line()).recv()?, b"kept");
    Ok(())
}

/// Forks while another thread is in the read that `begin` has queued, which calls `stick` to stay there.
fn fork_in_a_read(begin: impl FnOnce(&Queued, Box<dyn Fn() + Send>) -> CondVar<()>) -> Result<()> {
    let ((begun, has_begun), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    let (link, mut peer) = link_and_peer();
    peer.write_all(b"\n")?;
    let first = begin(&link, Box::new(move || _ = (begun.send(()), released.recv())));
    let second = link.read(Decoder::line());
    let current = Loop::current()?;
    let reader = std::thread::spawn(move || {
        let _entered = current.enter();
        first.recv()
    });
    has_begun.recv().unwrap();
    in_a_child(|| {
        is_the_parents(link.read(Decoder::line()).recv());
        is_the_parents(second.clone().recv());
        let (current, before) = (Loop::current()?, Loop::current()?.iteration());
        Timer::after(ms(50)).wait()?;
        assert!(current.iteration() - before < 20, "the loop spins");
        assert_eq!(link.unread(), b"");
        Ok(())
    });
    in_a_child(|| {
        is_the_parents(second.clone().recv());
        Loop::current()?.run().map(drop)
    });
    drop(release);
    peer.write_all(b"kept\n")?;
    assert_eq!(second.recv()?, b"kept");
    reader.join().unwrap()
}

fn a_connection_whose_decoder_was_running_fails() -> Result<()> {
    fork_in_a_read(|link, stick| {
        link.read(Decoder::new(move |bytes, _| Ok(bytes.first().map(|_| (stick(), 1)))))
    })
}

fn a_connection_whose_callback_was_running_fails() -> Result<()> {
    fork_in_a_read(|link, stick| {
        let (done, first) = condvar();
        link.push_read_line(move |_, line| done.complete(line.map(|_| stick())));
        first
    })
}

fn a_connections_callback_can_fork_while_it_is_shared() -> Result<()> {
    let (link, mut peer) = link_and_peer();
    during(
        || drop(link.clone()),
        || {
            peer.write_all(b"\n")?;
            match capture(|done| link.push_read_line(move |_, _| done.send(fork())))? {
                Some(child) => succeeds(child),
                None => exit(|| {
                    is_the_parents(link.read(Decoder::line()).recv());
                    Ok(())
                }),
            }
        },
    )
}

/// The warning about the variable keeps its first reader busy for as long as the test likes.
fn a_variable_that_is_being_read_holds_no_child_up() -> Result<()> {
    let ((begun, has_begun), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    let released = std::sync::Mutex::new(released);
    let stuck = move || {
        begun.send(()).unwrap();
        released.lock().unwrap().recv().unwrap_err();
        std::io::sink()
    };
    let warnings =
        tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_writer(stuck);
    let reader = std::thread::spawn(move || {
        tracing::subscriber::with_default(warnings.finish(), || background::run(|| 1).recv())
    });
    has_begun.recv().unwrap();
    in_a_child(|| background::run(|| 2).recv().map(|two| assert_eq!(two, 2)));
    drop(release);
    assert_eq!(reader.join().unwrap()?, 1);
    Ok(())
}
