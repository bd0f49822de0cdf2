//! A synchronous HTTP client over hyper's async one. It works wherever it is called.

use std::error::Error;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use anyevent::Wait;
use http_body_util::{BodyExt, Empty};
use hyper::body::Bytes;
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

#[derive(Clone)]
struct BlockingClient(Client<HttpConnector, Empty<Bytes>>);

impl BlockingClient {
    fn new() -> Self {
        // A pooled connection belongs to the runtime that made it, which may be gone or frozen by the
        // time of the next call.
        Self(Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build_http())
    }

    fn get(&self, url: &str) -> Result<String> {
        Wait::new().timeout(Duration::from_secs(10)).await_value(async {
            let body = self.0.get(url.parse()?).await?.into_body().collect().await?;
            Ok(String::from_utf8(body.to_bytes().into())?)
        })?
    }
}

fn main() -> Result<()> {
    let (server, client) = (serve()?, BlockingClient::new());
    let fetch = move |place: &str| {
        client.get(&format!("http://{server}/{place}")).map(|page| println!("{page}"))
    };

    fetch("main")?;
    let current_thread = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    current_thread.block_on(async { fetch("current-thread") })?;
    tokio::runtime::Runtime::new()?.block_on(async {
        fetch("block-on")?;
        tokio::spawn(async move { fetch("task") }).await?
    })
}

/// Answers each request with its first line.
fn serve() -> Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    std::thread::spawn(move || {
        for mut connection in listener.incoming().flatten() {
            let lines = BufReader::new(&connection).lines().map_while(std::io::Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let body = format!("served {}", head.first().map_or("nothing", String::as_str));
            let _ = write!(
                connection,
                "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
        }
    });
    Ok(address)
}
