//! The same blocking code on each host in turn, while a ticker runs. Then an async HTTP client
//! behind a synchronous API, which keeps its connection while runtimes come and go.
//!
//! Usage: `tour [NAME [COMMAND [ARGUMENT...]]]`

#[path = "support/http.rs"]
mod http;

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyevent::host::{AsyncIo, Smol};
use anyevent::net::Listener;
use anyevent::prelude::*;
use anyevent::{Blocking, Child, Error, Io, Loop, Result, Timer, capture, spawn};
use futures::{AsyncReadExt, AsyncWriteExt};
use http_body_util::BodyExt;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;

fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1).map(|text| text.to_string_lossy().into_owned());
    let name = arguments.next().unwrap_or_else(|| "localhost".into());
    let mut command: Vec<_> = arguments.collect();
    if command.is_empty() {
        let default = if cfg!(windows) { "cmd /c exit" } else { "sleep 0.05" };
        command = default.split(' ').map(Into::into).collect();
    }
    let toured = on_each_host(|| visit(&name, &command)).map_err(Into::into);
    match toured.and_then(|()| wrap_a_client()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("tour: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn on_each_host(visit: impl Fn() -> Result<()>) -> Result<()> {
    // A plain thread has a native loop, and tokio is detected.
    visit()?;
    tokio::runtime::Runtime::new()?.block_on(async { visit() })?;

    // The others are chosen. A program on just one of them calls `host::set_model` once.
    let _entered = Loop::with_host(AsyncIo::new())?.enter();
    async_io::block_on(async { visit() })?;
    let _entered = Loop::with_host(Smol::new())?.enter();
    smol::block_on(async { visit() })
}

fn visit(name: &str, command: &[String]) -> Result<()> {
    println!("{}", Loop::current()?.host_name());
    let ticks = Arc::new(AtomicUsize::new(0));
    let counter = ticks.clone();
    let _ticker = Timer::every(Duration::from_millis(1)).watch(move |_| {
        counter.fetch_add(1, Ordering::Relaxed);
    })?;
    let report = |step: &str, result: String| {
        println!("  {step:<8} {result} ({} ticks)", ticks.swap(0, Ordering::Relaxed));
    };

    let addresses = capture(|done| look_up(name, done.callback()))?;
    let addresses =
        addresses.map_err(|error| Error::io(format!("cannot look up {name:?}"), error))?;
    report("look-up", format!("{name} is {addresses:?}"));

    let process = Command::new(&command[0]).args(&command[1..]).spawn();
    let process =
        process.map_err(|error| Error::io(format!("cannot run {:?}", command[0]), error))?;
    let exit = Child::from(process).wait()?;
    report("child", format!("`{}` ended with {}", command.join(" "), exit.status()));

    report("socket", format!("sent \"ping\", got {:?}", exchange(b"ping")?));
    Ok(())
}

/// A callback API: it returns at once, and calls back from another thread.
fn look_up(name: &str, callback: impl FnOnce(std::io::Result<Vec<IpAddr>>) + Send + 'static) {
    let name = name.to_owned();
    std::thread::spawn(move || {
        callback(
            (name, 0).to_socket_addrs().map(|found| found.map(|address| address.ip()).collect()),
        );
    });
}

/// A blocking client and an async server, which share one loop.
fn exchange(request: &[u8; 4]) -> Result<String> {
    let listener = Listener::bind(([127, 0, 0, 1], 0).into())?;
    let client = Arc::new(TcpStream::connect(listener.local_addr()?)?);
    let server = spawn(async move {
        let (mut connection, mut bytes) = (listener.accept().await?, [0; 4]);
        connection.read_exact(&mut bytes).await?;
        Timer::after(Duration::from_millis(10)).await?;
        connection.write_all(&bytes.map(|byte| byte.to_ascii_uppercase())).await
    });
    (&*client).write_all(request)?;
    Io::readable(client.clone()).wait()?;
    server.recv()??;
    let mut reply = String::new();
    (&*client).read_to_string(&mut reply)?;
    Ok(reply)
}

/// One connection of hyper's, for callers that know nothing of async.
struct Pages(Blocking<SendRequest<String>>);

impl Pages {
    fn connect(server: SocketAddr) -> anyhow::Result<Self> {
        let connect = async || {
            let socket = tokio::net::TcpStream::connect(server).await?;
            let (requests, connection) = handshake(TokioIo::new(socket)).await?;
            tokio::spawn(connection);
            anyhow::Ok(requests)
        };
        Blocking::try_new(connect)?.map(Self)
    }

    fn get(&mut self, path: &str) -> anyhow::Result<String> {
        self.0.call_mut(async |requests| {
            requests.ready().await?;
            let request =
                hyper::Request::get(path).header("host", "localhost").body(String::new())?;
            let body = requests.send_request(request).await?.collect().await?;
            Ok(String::from_utf8(body.to_bytes().into())?)
        })?
    }
}

fn wrap_a_client() -> anyhow::Result<()> {
    println!("a wrapped client");
    let server = http::Server::start(http::echo)?;
    let mut requests = 0;
    let mut fetch = |pages: &mut Pages, place: &str| {
        requests += 1;
        pages.get(place).map(|page| println!("  {page}"))
    };

    // The runtime that it is made in ends with this statement.
    let mut pages = tokio::runtime::Runtime::new()?.block_on(async {
        let mut pages = Pages::connect(server.address)?;
        fetch(&mut pages, "/multi-thread-runtime").map(|()| pages)
    })?;
    fetch(&mut pages, "/plain-thread")?;
    let current_thread = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    current_thread.block_on(async { fetch(&mut pages, "/current-thread-runtime") })?;
    println!("  {requests} requests over {} connection", server.connections());
    Ok(())
}
