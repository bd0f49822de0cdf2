//! The same requests, served by one loop or shared out among several, each on a thread of its own.

use std::io::{Read, Write};
use std::time::Instant;

use anyevent::{Io, Loop, Source};

use crate::plan::{Outcome, Sizes};
use crate::support::{each, open_pair};

/// In all, whatever the number of loops.
const PAIRS: usize = 16;

pub fn serve(loops: usize, [requests, ..]: Sizes) -> Outcome {
    let start = Instant::now();
    let one_loop = move || echo(PAIRS / loops, requests / PAIRS);
    let threads: Vec<_> = (0..loops).map(|_| std::thread::spawn(one_loop)).collect();
    (threads.into_iter().map(|it| it.join().unwrap()).sum(), vec![each(start, requests)])
}

/// Each pair sends itself a byte for each that it reads. Returns how many were read.
fn echo(pairs: usize, bytes: usize) -> usize {
    let (done, counts) = std::sync::mpsc::channel();
    for _ in 0..pairs {
        let pair = &*Box::leak(Box::new(open_pair()));
        let (mut socket, mut peer) = (&pair.0, &pair.1);
        let (done, mut count) = (done.clone(), 0);
        peer.write_all(b"x").unwrap();
        let watcher = Io::readable(socket).watch(move |event| {
            count += socket.read(&mut [0; 16]).unwrap();
            peer.write_all(b"x").unwrap();
            if count == bytes {
                event.watcher().stop();
                done.send(count).unwrap();
            }
        });
        watcher.unwrap().detach();
    }
    Loop::current().unwrap().run().unwrap();
    counts.try_iter().sum()
}
