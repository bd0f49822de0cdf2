//! Callbacks that hold a value which is not `Send`.

use std::cell::RefCell;
use std::io::Write;
use std::rc::Rc;

use anyevent::fd::Decoder;

use crate::common::*;

on_every_host!(every_sort_of_callback_can_use_it);
tests!(
    no_other_thread_takes_its_callbacks_over,
    its_connection_stays_with_its_thread,
    it_is_dropped_on_its_own_thread,
    another_thread_cannot_reach_it,
    the_loop_is_free_again_after_it,
);

async fn every_sort_of_callback_can_use_it(rig: Rig) -> Result<()> {
    let log = Local::new(Rc::new(RefCell::new(Vec::new())))?;
    let (group, entered) = (Group::new(), Local::event_loop(&log).enter());
    let note = |what: &'static str| {
        let (log, ticket) = (log.clone(), group.begin());
        move || {
            log.borrow_mut().push(what);
            ticket.end(());
        }
    };
    let ((link, mut peer), (sender, sent)) = (link_and_peer(), condvar());
    let [read, end, job, foreign] = ["read", "end", "job", "foreign"].map(note);
    link.push_read_line(move |_, _| read());
    link.on_end(move |_| end());
    background::run(|| ()).on_ready(move |_| job());
    spawn(sent).on_ready(move |_| foreign());
    drop(entered);
    std::thread::spawn(move || peer.write_all(b"\n").map(|()| sender.send(())));
    rig.get(with_local(group.finish())).await??;
    log.borrow_mut().sort_unstable();
    assert_eq!(*log.borrow(), ["end", "foreign", "job", "read"]);
    Ok(())
}

/// Blocks without serving a loop, for longer than it takes another thread to take over.
fn be_busy() {
    std::thread::sleep(ms(100));
}

fn no_other_thread_takes_its_callbacks_over() -> Result<()> {
    let calls = Local::new(Rc::new(RefCell::new(0)))?;
    let [job, read] = [calls.clone(), calls.clone()];
    let (link, _peer) = link_and_peer();
    background::run(|| ()).on_ready(move |_| *job.borrow_mut() += 1);
    link.push_read_line(move |_, _| *read.borrow_mut() += 1);
    std::thread::spawn(move || drop(link)).join().unwrap();
    be_busy();
    assert_eq!(*calls.borrow(), 0);
    Loop::current()?.run()?;
    assert_eq!(*calls.borrow(), 2);
    Ok(())
}

fn its_connection_stays_with_its_thread() -> Result<()> {
    let first = Local::new(Rc::new(RefCell::new(Vec::new())))?;
    let ((link, mut peer), line) = (link_and_peer(), first.clone());
    link.push_read_line(move |_, read| *line.borrow_mut() = read.unwrap());
    peer.write_all(b"one\ntwo\n")?;
    let (done, second) = condvar();
    std::thread::spawn(move || done.complete(link.read(Decoder::line()).recv()));
    be_busy();
    assert_eq!(second.recv()?, b"two");
    assert_eq!(*first.borrow(), b"one");
    Ok(())
}

fn it_is_dropped_on_its_own_thread() -> Result<()> {
    let witness = Rc::new(());
    let [here, there] = [Local::new(witness.clone())?, Local::new(witness.clone())?];
    drop(here);
    std::thread::spawn(move || drop(there)).join().unwrap();
    assert_eq!(Rc::strong_count(&witness), 2);
    Loop::current()?.run_nowait()?;
    assert_eq!(Rc::strong_count(&witness), 1);

    // One that outlives its thread can only be leaked.
    let drops = Count::default();
    let held = drops.on_drop();
    drop(std::thread::spawn(move || Local::new(Rc::new(held))).join().unwrap()?);
    assert_eq!(drops.get(), 0);
    Ok(())
}

fn another_thread_cannot_reach_it() -> Result<()> {
    let value = Local::new(Rc::new(1))?;
    let panic = std::thread::spawn(move || **value).join().unwrap_err();
    assert!(Error::panicked("it", panic).to_string().contains("used on another thread"));
    Ok(())
}

fn the_loop_is_free_again_after_it() -> Result<()> {
    let (value, (sender, called)) = (Local::new(Rc::new(()))?, std::sync::mpsc::channel());
    background::run(|| ()).on_ready(move |_| sender.send(()).unwrap());
    be_busy();
    drop(value);
    called.recv().unwrap();
    Ok(())
}
