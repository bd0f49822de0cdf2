//! Streams and connections, with many items, producers or waiters.

use std::os::unix::net::UnixStream;

use anyevent::fd::{Decoder, Handle, Queued};
use anyevent::net::{Listener, connect_to};
use anyevent::{Emitted, Idle, Source, WhenFull, await_value, blocking_iter, capture_stream};
use futures::{AsyncReadExt, AsyncWriteExt, StreamExt, TryStreamExt, future::try_join_all};

use crate::run::{Case, Result, each};

pub const CASES: &[Case] = &[
    ("EventStream, items", 10_000, |n| {
        each(n, || Ok(await_value(Idle::new().stream()?.take(n).count())?))
    }),
    ("capture_stream, items", 10_000, |n| {
        each(n, || read(capture_stream(n, WhenFull::Fail, |it| (0..n).for_each(it.callback()))))
    }),
    ("capture_stream, threads that block", 20, |n| {
        const ITEMS: usize = 20;
        let stream = capture_stream(4, WhenFull::Block, |emitter| {
            for emit in vec![emitter.callback(); n] {
                std::thread::spawn(move || (0..ITEMS).for_each(emit));
            }
        });
        each(n * ITEMS, || read(stream))
    }),
    ("Queued, connections", 500, |n| {
        let links = || (0..n).map(|_| echoing()).collect::<Result<Vec<_>>>();
        each(n, || replies(links()?.iter()))
    }),
    ("Queued, requests in a row", 10_000, |n| {
        let link = echoing()?;
        each(n, || replies((0..n).map(|_| &link)))
    }),
    ("Queued, reads that are given up", 10_000, |n| {
        let link = echoing()?;
        each(n, || {
            let reads: Vec<_> = (0..n).map(|_| link.read(Decoder::line())).collect();
            drop(reads);
            link.push_write("ping\n".repeat(n));
            Ok(n * replies([&link].into_iter())?)
        })
    }),
    ("Queued, flushes", 10_000, |n| {
        let link = echoing()?;
        link.on_bytes(|_, bytes| bytes.len());
        let flush = |_| {
            link.push_slice(&[0; 1000]);
            link.flush()
        };
        each(n, || Ok(await_value(try_join_all((0..n).map(flush)))??.len()))
    }),
    ("Queued, messages", 10_000, |n| {
        let link = echoing()?;
        link.push_write("ping\n".repeat(n));
        let lines = link.messages(Decoder::line()).take(n).try_collect::<Vec<_>>();
        each(n, || Ok(await_value(lines)??.len()))
    }),
    ("Handle, readers", 500, |n| {
        let exchange = async |_| {
            let (ours, theirs) = UnixStream::pair()?;
            let (mut ours, mut theirs, mut byte) = (Handle::new(ours)?, Handle::new(theirs)?, [0]);
            futures::try_join!(ours.read_exact(&mut byte), theirs.write_all(b"x"))?;
            Result::Ok(())
        };
        each(n, || Ok(await_value(try_join_all((0..n).map(exchange)))??.len()))
    }),
    ("Listener, connections", 100, |n| {
        let listener = Listener::bind(([127, 0, 0, 1], 0).into())?;
        let (address, _accepting) = (listener.local_addr()?, listener.watch(drop)?);
        // More at once would overflow the system's backlog.
        let connects = futures::stream::iter(0..n).map(|_| connect_to([address]).into_future());
        each(n, || Ok(await_value(connects.buffer_unordered(64).try_collect::<Vec<_>>())??.len()))
    }),
];

fn read<G>(stream: Emitted<usize, G>) -> Result<usize> {
    blocking_iter(stream).map(|item| Ok(item?.map(|_| 1)?)).sum()
}

/// A connection whose peer sends everything back.
fn echoing() -> Result<Queued> {
    let (ours, theirs) = UnixStream::pair()?;
    let peer = Queued::new(Handle::new(theirs)?)?;
    peer.on_bytes(|peer, bytes| {
        peer.push_slice(bytes);
        bytes.len()
    });
    peer.on_error(|_, _| {});
    peer.set_write_limit(usize::MAX);
    peer.detach();
    let link = Queued::new(Handle::new(ours)?)?;
    link.set_write_limit(usize::MAX);
    Ok(link)
}

fn replies<'a>(links: impl Iterator<Item = &'a Queued>) -> Result<usize> {
    let replies: Vec<_> = links.map(|link| link.request("ping\n", Decoder::line())).collect();
    replies.into_iter().map(|reply| Ok(reply.recv().map(|_| 1)?)).sum()
}
