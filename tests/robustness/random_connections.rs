//! A connection does random things in every form, and must agree with a model: a list of messages that
//! come, and a list of bytes that go. The stream splits, pauses, ends and fails at random.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, Read, Write};
use std::pin::Pin;
use std::task::{Context, Poll};

use anyevent::fd::{Decoder, Handle, Queued};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite};

use crate::common::*;

on_every_host!(connections_agree_with_the_model);

/// Under Wine, each takes about 50 ms.
const SEEDS: u64 = if cfg!(windows) {
    100
} else if cfg!(anyevent_slow_tests) {
    1500
} else {
    300
};

/// A stream that reads from a script, and takes writes in random pieces until it has no more room.
struct Fickle {
    script: Script,
    random: Random,
    room: usize,
    written: Vec<u8>,
    on_drop: Sender<Vec<u8>>,
}

impl AsyncRead for Fickle {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if let Some(Answer::Bytes(bytes)) = self.script.0.front_mut()
            && bytes.len() > buffer.len()
        {
            let rest = Answer::Bytes(bytes.split_off(buffer.len()));
            self.script.0.insert(1, rest);
        }
        Pin::new(&mut self.script).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Fickle {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        std::task::ready!(self.as_mut().poll_flush(cx))?;
        let count = (1 + self.random.below(bytes.len())).min(self.room - self.written.len());
        self.written.extend(&bytes[..count]);
        Poll::Ready(if count > 0 { Ok(count) } else { Err(io::ErrorKind::BrokenPipe.into()) })
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.random.below(3) > 0 {
            return Poll::Ready(Ok(()));
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}

impl Drop for Fickle {
    fn drop(&mut self) {
        self.on_drop.send(std::mem::take(&mut self.written));
    }
}

struct Model {
    /// What the peer sends and no read has taken: lines, and perhaps the start of another.
    incoming: VecDeque<u8>,
    /// The stream fails after those bytes, and does not end.
    read_fails: bool,
    /// What has been queued for the peer.
    outgoing: Vec<u8>,
    /// How many bytes the stream takes before it fails.
    room: usize,
}

impl Model {
    fn has_line(&self) -> bool {
        self.incoming.contains(&b'\n')
    }

    /// Checks the outcome of one read. `None` is a clean end. Returns whether reading goes on.
    fn check(&mut self, outcome: Option<Result<Vec<u8>>>) -> bool {
        let Some(end) = self.incoming.iter().position(|&byte| byte == b'\n') else {
            match outcome {
                None => assert!(self.incoming.is_empty() && !self.read_fails),
                Some(result) => assert_eq!(result.unwrap_err().kind(), ErrorKind::Io),
            }
            return false;
        };
        let line: Vec<u8> = self.incoming.drain(..=end).take(end).collect();
        assert!(outcome.unwrap().unwrap() == line);
        true
    }
}

fn some_bytes(random: &mut Random) -> Vec<u8> {
    let most = [3, 3, 30, 30, 300, 3000, 150_000][random.below(7)];
    let letter = b'a' + random.below(26) as u8;
    vec![letter; random.below(most)]
}

/// The connection, its model, and what its peer will have got in the end.
fn connect(random: &mut Random) -> Result<(Queued, Model, CondVar<Vec<u8>>)> {
    let lines = (0..random.below(30)).map(|_| [some_bytes(random), vec![b'\n']].concat());
    let mut bytes = lines.collect::<Vec<_>>().concat();
    bytes.truncate(random.below(3 * bytes.len() + 1));
    let (mut rest, mut pieces) = (&bytes[..], Vec::new());
    while !rest.is_empty() {
        let most = [2, 20, 2000, 60_000][random.below(4)];
        pieces.push(rest.split_off(..(1 + random.below(most)).min(rest.len())).unwrap().to_vec());
    }
    let ((on_drop, got), transport) = (condvar(), random.below(4));
    let mut model =
        Model { incoming: bytes.into(), read_fails: false, outgoing: Vec::new(), room: usize::MAX };
    if let Some(wrap) = wrappers().get(transport) {
        let (ours, mut peer) = stream_pair();
        let mut sender = peer.try_clone()?;
        std::thread::spawn(move || {
            pieces.iter().try_for_each(|piece| sender.write_all(piece))?;
            sender.shutdown(std::net::Shutdown::Write)
        });
        std::thread::spawn(move || {
            // A close with unread bytes may end in a reset, but only after everything else.
            let mut bytes = Vec::new();
            drop(peer.read_to_end(&mut bytes));
            on_drop.send(bytes);
        });
        return Ok((wrap(Handle::new(ours)?), model, got));
    }
    model.read_fails = random.below(3) == 0;
    model.room = if random.below(3) == 0 { random.below(5000) } else { usize::MAX };
    let mut answers = VecDeque::new();
    for piece in pieces {
        answers.extend((random.below(3) == 0).then_some(Answer::Later));
        answers.push_back(Answer::Bytes(piece));
    }
    answers.extend(model.read_fails.then_some(Answer::Fail(io::ErrorKind::InvalidData)));
    let (script, random) = (Script(answers), Random(random.0));
    let stream = Fickle { script, random, room: model.room, written: Vec::new(), on_drop };
    Ok((Queued::new(stream)?, model, got))
}

/// Takes one line in a random form. Returns whether reading goes on.
async fn read(rig: Rig, link: &Queued, model: &mut Model, random: &mut Random) -> bool {
    let (done, line) = condvar();
    match random.below(7) {
        0 => link.push_read_line(move |_, line| done.complete(line)),
        1 => {
            drop(link.read(Decoder::exact(0)));
            link.read(Decoder::line()).on_ready(move |line| done.complete(line));
        }
        // Once either direction may be over, a request may be refused.
        2 if model.has_line() && model.outgoing.len() < model.room => {
            model.outgoing.push(b'?');
            return model.check(Some(rig.get(link.request("?", Decoder::line())).await));
        }
        3 if model.has_line() => link.on_read(Decoder::line(), move |link, line| {
            link.clear_on_read();
            done.send(line);
        }),
        4 if model.has_line() => link.on_bytes(move |link, bytes| {
            let Some(end) = bytes.iter().position(|&byte| byte == b'\n') else { return 0 };
            link.clear_on_read();
            done.send(bytes[..end].to_vec());
            end + 1
        }),
        // A callback that waits for the read behind it.
        5 => {
            link.push_read_exact(0, move |link, _| done.complete(link.read(Decoder::line()).recv()))
        }
        _ => {
            if let Some(early) = link.messages(Decoder::line()).next().now_or_never() {
                return model.check(early);
            }
            return model.check(rig.get(link.messages(Decoder::line()).next()).await);
        }
    }
    model.check(Some(rig.get(line).await))
}

/// Returns the names of the cases that it has met.
async fn play(rig: Rig, random: &mut Random) -> Result<[&'static str; 3]> {
    let ((link, mut model, got), mut is_reading) = (connect(random)?, true);
    link.on_error(|_, error| assert_eq!(error.kind(), ErrorKind::Io));
    for _ in 0..random.below(60) {
        match random.below(8) {
            0..4 if is_reading => is_reading = read(rig, &link, &mut model, random).await,
            4 => {
                link.pause();
                rig.settle().await?;
                link.resume();
            }
            5 => {
                assert_eq!(rig.get(link.flush()).await.is_ok(), model.outgoing.len() <= model.room)
            }
            form => {
                let bytes = some_bytes(random);
                model.outgoing.extend(&bytes);
                if form == 6 { link.push_slice(&bytes) } else { link.push_write(bytes) }
            }
        }
    }
    let write_fails = model.outgoing.len() > model.room;
    let end = ["close", "drop", "shutdown", "take"][random.below(4)];
    match end {
        "close" => link.close(),
        "shutdown" => link.push_shutdown(),
        "take" => match rig.get(link.take_io()).await {
            Ok(mut stream) => {
                let mut rest = Vec::new();
                assert_eq!(rig.get(stream.read_to_end(&mut rest)).await.is_err(), model.read_fails);
                assert!(model.incoming == rest && !write_fails);
            }
            Err(error) => assert!(write_fails, "{error}"),
        },
        _ => {}
    }
    drop(link);
    model.outgoing.truncate(model.room);
    assert!(rig.get(got).await? == model.outgoing);
    let reading = match (is_reading, model.read_fails, model.incoming.is_empty()) {
        (true, ..) => "still reading",
        (_, true, _) => "a read fails",
        (_, _, true) => "a clean end",
        _ => "half a line",
    };
    Ok([end, reading, if write_fails { "a write fails" } else { "all is written" }])
}

async fn connections_agree_with_the_model(rig: Rig) -> Result<()> {
    let mut met = BTreeSet::new();
    for seed in 0..SEEDS {
        // The output of a test is shown only if it fails.
        println!("seed {seed}");
        met.extend(play(rig, &mut Random(seed)).await?);
    }
    assert_eq!(met.len(), 10, "{met:?}");
    Ok(())
}
