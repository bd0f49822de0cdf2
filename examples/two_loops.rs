//! The way to scale: a loop for each core, each on its own thread. They share no lock.
//!
//! One acceptor deals the connections out in turn, and each then stays on its loop.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyevent::fd::Handle;
use anyevent::net::Listener;
use anyevent::prelude::*;
use anyevent::{Loop, Result, Wakeup, background};
use futures::{AsyncReadExt, AsyncWriteExt};

const LOOPS: usize = 2;

fn main() -> Result<()> {
    let (mut loops, mut threads, quit) =
        (Vec::new(), Vec::new(), Vec::from_iter((0..LOOPS).map(|_| Wakeup::new())));
    for quit in &quit {
        let worker = Loop::new()?;
        // It keeps `run` going. After it has fired, the loop ends with its last connection.
        quit.clone().on(&worker).once(drop)?.detach();
        loops.push(worker.clone());
        threads.push(std::thread::spawn(move || worker.run()));
    }

    let listener = Listener::bind(([127, 0, 0, 1], 0).into())?;
    let (address, mut turns) = (listener.local_addr()?, (0..LOOPS).cycle());
    let _acceptor = listener.watch(move |connection| match (connection, turns.next()) {
        (Ok(connection), Some(turn)) => _ = loops[turn].spawn(serve(turn as u8, connection)),
        (failed, _) => eprintln!("{failed:?}"),
    })?;

    let answers = background::run(move || ask(address)).recv()??;
    println!("requests answered by each loop: {answers:?}");
    quit.iter().for_each(Wakeup::wake);
    threads
        .into_iter()
        .try_for_each(|thread| thread.join().expect("`run` does not panic").map(drop))
}

/// Answers each byte with the number of its loop.
async fn serve(number: u8, mut connection: Handle<TcpStream>) -> io::Result<()> {
    while connection.read(&mut [0]).await? > 0 {
        connection.write_all(&[number]).await?;
    }
    Ok(())
}

fn ask(server: SocketAddr) -> io::Result<[u32; LOOPS]> {
    let clients = (0..100).map(|_| TcpStream::connect(server)).collect::<io::Result<Vec<_>>>()?;
    let mut answers = [0; LOOPS];
    for _ in 0..100 {
        clients.iter().try_for_each(|mut client| client.write_all(b"?"))?;
        for mut client in &clients {
            let mut number = [0];
            client.read_exact(&mut number)?;
            answers[usize::from(number[0])] += 1;
        }
    }
    Ok(answers)
}
