//! A memcached client, written in callbacks and then moved through `capture` to async.
//!
//! Start a server with `memcached -l 127.0.0.1`, and run `cargo run --features net --example memcached`.
//! An argument names another `host:port`.

mod callbacks;
mod migrated;

use anyevent::{Loop, Result, await_value};

const VALUE: &[u8] = b"two\r\nEND\r\nlines";

fn show(step: &str, value: Option<Vec<u8>>) {
    println!("{step}: {}", value.unwrap_or_default().escape_ascii());
}

fn main() -> Result<()> {
    let endpoint = std::env::args().nth(1).unwrap_or("localhost:11211".into());

    let (sender, outcome) = anyevent::condvar();
    let _connecting = callbacks::Client::connect(&endpoint, move |client| match client {
        Ok(client) => {
            let failure = sender.clone();
            client.set("callbacks", VALUE, move |set| {
                _ = set.map_err(|it| failure.complete(Err(it)))
            });
            client.get("callbacks", move |value| sender.complete(value));
            client.0.detach();
        }
        Err(error) => sender.complete(Err(error)),
    });
    Loop::current()?.run()?;
    show("callbacks", outcome.recv()?);

    let client = migrated::Blocking::connect(&endpoint)?;
    client.set("blocking", VALUE)?;
    show("blocking", client.get("blocking")?);

    await_value(async {
        let client = migrated::Async::connect(&endpoint).await?;
        let (set, value) = (client.set("async", VALUE), client.get("async"));
        set.await?;
        show("async", value.await?);
        Ok(())
    })?
}
