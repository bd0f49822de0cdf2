//! A synchronous HTTP client over reqwest's async one. It works wherever it is called, and keeps its
//! connections from one caller to the next.

#[path = "support/http.rs"]
mod http;

use std::time::Duration;

use anyevent::{Blocking, Wait};
use anyhow::Result;

const REQUESTS_EACH: usize = 25;

#[derive(Clone)]
struct Client(Blocking<reqwest::Client>);

impl Client {
    fn new() -> Result<Self> {
        let options = Blocking::builder().wait(Wait::new().timeout(Duration::from_secs(60)));
        Ok(Self(options.try_build(async || reqwest::Client::builder().no_proxy().build())??))
    }

    fn get(&self, url: &str) -> Result<String> {
        Ok(self.0.call_send(async |client| client.get(url).send().await?.text().await)??)
    }
}

fn main() -> Result<()> {
    let (server, client) = (http::Server::start(http::echo)?, Client::new()?);
    let address = server.address;
    let fetch = move |place: &str| {
        let get = |number| client.get(&format!("http://{address}/{place}/{number}"));
        let pages = (1..=REQUESTS_EACH).map(get).collect::<Result<Vec<_>>>()?;
        println!("{} ... {}", pages[0], pages[REQUESTS_EACH - 1]);
        anyhow::Ok(pages.len())
    };

    let mut requests = fetch("main")?;
    let current_thread = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    requests += current_thread.block_on(async { fetch("current-thread") })?;
    let multi_thread = tokio::runtime::Runtime::new()?;
    requests += multi_thread.block_on(async { fetch("block-on") })?;
    requests += multi_thread.block_on(multi_thread.spawn(async move { fetch("task") }))??;

    let opened = server.connections();
    println!(
        "opened {opened} connection{} for {requests} requests",
        if opened == 1 { "" } else { "s" }
    );
    Ok(())
}
