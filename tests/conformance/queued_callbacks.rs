//! What one connection's callback does to another, and what it waits for.

use std::io::{Read, Write};

use anyevent::fd::{Decoder, Queued};

use crate::common::*;

on_some_hosts!(
    a_relay_keeps_the_order_past_a_full_socket,
    a_write_can_be_followed_by_a_shutdown_a_close_or_a_drop,
    a_flush_and_a_drain_come_after_it,
    its_failure_is_heard,
    a_callback_can_wait_for_the_end,
);
tests!(
    it_is_sent_though_the_thread_never_waits_again,
    it_is_sent_before_any_wait,
    its_own_write_is_sent_before_any_wait
);

/// Runs `action` in the callback of a connection that has been waiting, and has been called before.
async fn from_a_callback<R: Send + 'static>(
    rig: Rig,
    action: impl FnOnce(&Queued) -> R + Send + 'static,
) -> Result<R> {
    let (link, mut peer) = link_and_peer();
    let (mut log, (done, result), mut action) = (Log::new(), condvar(), Some(action));
    let heard = log.writer();
    link.on_read(Decoder::line(), move |link, line| match action.take_if(|_| line == b"go") {
        Some(action) => done.send(action(link)),
        None => heard(()),
    });
    rig.settle().await?;
    peer.write_all(b"\n")?;
    log.next(rig).await;
    peer.write_all(b"go\n")?;
    rig.get(result).await
}

async fn a_relay_keeps_the_order_past_a_full_socket(rig: Rig) -> Result<()> {
    let ((from, mut source), (to, mut sink)) = (link_and_peer(), link_and_peer());
    let last = to.clone();
    from.on_read(Decoder::some().limit(3000), move |_, bytes| to.push_write(bytes));
    from.on_end(move |_| last.push_shutdown());
    rig.settle().await?;
    let peers = background::run(move || {
        // In pieces, and nothing is read until all have gone.
        pattern(1 << 20).chunks(700).try_for_each(|piece| source.write_all(piece))?;
        drop(source);
        let mut bytes = Vec::new();
        sink.read_to_end(&mut bytes).map(|_| bytes)
    });
    assert!(rig.get(peers).await?? == pattern(1 << 20));
    Ok(())
}

async fn a_write_can_be_followed_by_a_shutdown_a_close_or_a_drop(rig: Rig) -> Result<()> {
    type End = fn(Queued) -> Option<Queued>;
    let ends: [End; 4] = [
        |link| (link.push_shutdown(), Some(link)).1,
        |link| (link.close(), Some(link)).1,
        |link| (link.detach(), None).1,
        |_| None,
    ];
    for end in ends {
        let (other, peer) = link_and_peer();
        let write =
            move |_: &_| (other.push_write("last "), other.push_write("words"), end(other)).2;
        let _kept = from_a_callback(rig, write).await?;
        assert_eq!(
            rig.get(background::run(|| std::io::read_to_string(peer))).await??,
            "last words"
        );
    }
    Ok(())
}

async fn a_flush_and_a_drain_come_after_it(rig: Rig) -> Result<()> {
    let ((other, _peer), mut log) = (link_and_peer(), Log::new());
    let drained = log.writer();
    other.on_drain(move |link| drained(link.unsent()));
    assert_eq!(log.next(rig).await, 0);
    for bytes in ["some", ""] {
        let link = other.clone();
        let flushed =
            from_a_callback(rig, move |_| (link.push_write(bytes), link.flush()).1).await?;
        rig.get(flushed).await?;
        assert_eq!(log.next(rig).await, 0);
    }
    Ok(())
}

async fn its_failure_is_heard(rig: Rig) -> Result<()> {
    let ((other, peer), mut errors) = (link_and_peer(), hooked_errors());
    other.pause();
    drop(peer);
    // Over TCP, only a later write learns that the peer has gone.
    let error = loop {
        let link = other.clone();
        from_a_callback(rig, move |_| link.push_write("unheard")).await?;
        if let Some(error) = errors.rest(rig).await.pop() {
            break error;
        }
    };
    fails(Err::<(), _>(error), ErrorKind::Io, &["cannot write"]);
    Ok(())
}

async fn a_callback_can_wait_for_the_end(rig: Rig) -> Result<()> {
    let (link, mut peer) = link_and_peer();
    let (mut log, (end, ended)) = (Log::new(), condvar());
    let heard = log.writer();
    link.on_end(move |_| end.send(()));
    link.on_read(Decoder::line(), move |_, line| {
        heard(0);
        if line == b"wait" {
            ended.clone().recv().map(|()| heard(1)).unwrap();
        }
    });
    rig.settle().await?;
    peer.write_all(b"\n")?;
    log.next(rig).await;
    std::thread::spawn(move || (peer.write_all(b"wait\n"), std::thread::sleep(ms(5))));
    assert_eq!(log.take(rig, 2).await, [0, 1]);
    Ok(())
}

fn natively<R: Send + 'static>(action: impl FnOnce(&Queued) -> R + Send + 'static) -> Result<R> {
    let rig = Rig { on: On::Native, blocking: true };
    from_a_callback(rig, action).now_or_never().expect("a blocking rig never awaits")
}

fn it_is_sent_though_the_thread_never_waits_again() -> Result<()> {
    let (other, mut peer) = link_and_peer();
    let link = other.clone();
    natively(move |_| link.push_write("!"))?;
    Ok(peer.read_exact(&mut [0])?)
}

const WAITS: [fn(CondVar<()>) -> Result<()>; 4] = [
    CondVar::recv,
    |heard| Wait::new().isolated().recv(heard),
    |heard| Wait::new().on_helper().recv(heard),
    futures::executor::block_on,
];

fn it_is_sent_before_any_wait() -> Result<()> {
    for wait in WAITS {
        let ((other, mut peer), (sender, heard)) = (link_and_peer(), condvar());
        std::thread::spawn(move || peer.read_exact(&mut [0]).map(|()| sender.send(())));
        natively(move |_| (other.push_write("?"), wait(heard)).1)??;
    }
    Ok(())
}

fn its_own_write_is_sent_before_any_wait() -> Result<()> {
    for wait in WAITS {
        let ((link, mut peer), (sender, heard)) = (link_and_peer(), condvar());
        peer.write_all(b"\n")?;
        std::thread::spawn(move || peer.read_exact(&mut [0]).map(|()| sender.send(())));
        capture(|done| {
            link.push_read_line(move |link, _| {
                link.push_write("?");
                done.complete(wait(heard));
            });
        })?;
    }
    Ok(())
}
