//! A line-based chat server on loopback: each line goes to everyone else.
//!
//! `chat` fills it with 5,000 clients of its own and has one of them speak. `chat PORT` serves until
//! Ctrl-C. `ANYEVENT_MODEL` chooses the host.

use std::collections::HashMap;
use std::io::{self, BufRead, Write};
use std::net::{SocketAddr, TcpStream};
use std::pin::pin;
use std::sync::{Arc, Mutex};

use anyevent::fd::Handle;
use anyevent::net::Listener;
use anyevent::prelude::*;
use anyevent::{Loop, Signal, background, spawn};
use futures::channel::mpsc;
use futures::io::BufReader;
use futures::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, StreamExt};

const CLIENTS: usize = 5000;
/// A member who falls this many lines behind is disconnected.
const BACKLOG: usize = 256;
/// A longer line is passed on in pieces.
const LONGEST_LINE: u64 = 4096;

type Room = Arc<Mutex<HashMap<usize, mpsc::Sender<Arc<str>>>>>;

#[cfg(unix)]
fn allow_more_descriptors() -> io::Result<()> {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum.map(|limit| limit.min(20_000));
    Ok(setrlimit(Resource::Nofile, Rlimit { current, maximum })?)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    #[cfg(unix)]
    allow_more_descriptors()?;
    let port = std::env::args().nth(1).map(|port| port.parse()).transpose()?;
    let listener = Listener::bind(([127, 0, 0, 1], port.unwrap_or(0)).into())?;
    let (address, room, mut next_id) = (listener.local_addr()?, Room::default(), 0);
    let _server = listener.watch(move |connection| match connection {
        Ok(connection) => {
            next_id += 1;
            spawn(attend(next_id, connection, room.clone()));
        }
        Err(error) => eprintln!("{error}"),
    })?;

    println!("listening on {address}, on the {} host", Loop::current()?.host_name());
    if port.is_some() {
        Signal::named("INT").wait()?;
    } else {
        println!(
            "{} clients heard the first of {CLIENTS}",
            background::run(move || crowd(address)).recv()??
        );
    }
    Ok(())
}

async fn attend(id: usize, connection: Handle<TcpStream>, room: Room) {
    let ((reader, mut writer), (inbox, mut lines)) = (connection.split(), mpsc::channel(BACKLOG));
    room.lock().unwrap().insert(id, inbox);
    let tell = async {
        writer.write_all(format!("you are {id}\n").as_bytes()).await?;
        while let Some(line) = lines.next().await {
            writer.write_all(line.as_bytes()).await?;
        }
        io::Result::Ok(())
    };
    let listen = async {
        let (mut reader, mut line) = (BufReader::with_capacity(512, reader), Vec::new());
        while (&mut reader).take(LONGEST_LINE).read_until(b'\n', &mut line).await? > 0 {
            let said: Arc<str> =
                format!("{id}: {}\n", String::from_utf8_lossy(&line).trim_end()).into();
            room.lock()
                .unwrap()
                .retain(|&other, inbox| other == id || inbox.try_send(said.clone()).is_ok());
            line.clear();
        }
        io::Result::Ok(())
    };
    // Whichever way the connection ends, the member has left.
    futures::future::select(pin!(tell), pin!(listen)).await;
    room.lock().unwrap().remove(&id);
}

/// Returns how many clients heard the first one.
fn crowd(server: SocketAddr) -> io::Result<usize> {
    let read_line = |client: &TcpStream| io::BufReader::new(client).lines().next().transpose();
    let join = |_| TcpStream::connect(server).and_then(|client| read_line(&client).map(|_| client));
    let clients = (0..CLIENTS).map(join).collect::<io::Result<Vec<_>>>()?;
    (&clients[0]).write_all(b"hello\n")?;
    clients[1..]
        .iter()
        .map(|client| Ok(usize::from(read_line(client)?.as_deref() == Some("1: hello"))))
        .sum()
}
