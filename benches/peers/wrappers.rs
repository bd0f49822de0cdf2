//! A synchronous call on an async HTTP client, against a server on loopback in the same process.

use std::sync::mpsc;
use std::time::Instant;

use reqwest::Client;
use tokio::runtime::{Builder, Runtime};

use crate::plan::{Outcome, Sizes};
use crate::support::each;

#[allow(dead_code, reason = "the examples and tests use the rest")]
#[path = "../../examples/support/http.rs"]
mod http;

/// Fetches a page.
type Get = &'static (dyn Fn(&str) -> String + Sync);

fn runtime(workers: usize) -> Runtime {
    Builder::new_multi_thread().worker_threads(workers).enable_all().build().unwrap()
}

fn client() -> Client {
    Client::builder().no_proxy().build().unwrap()
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

#[cfg(feature = "tokio")]
pub fn ours(builder: anyevent::BlockingBuilder, sends: bool) -> Get {
    async fn get(client: &Client, url: &str) -> String {
        client.get(url).send().await.unwrap().text().await.unwrap()
    }
    let client = builder.build(async || client()).unwrap();
    leak(move |url: &str| match sends {
        true => client.call_send(|client| get(client, url)).unwrap(),
        false => client.call(async |client| get(client, url).await).unwrap(),
    })
}

/// The usual recipe for any caller, since `block_on` panics inside another runtime.
pub fn channel() -> Get {
    let (runtime, client) = (runtime(1), client());
    leak(move |url: &str| {
        let ((done, page), request) = (mpsc::sync_channel(1), client.get(url));
        runtime.spawn(async move { done.send(request.send().await.unwrap().text().await) });
        page.recv().unwrap().unwrap()
    })
}

/// It frees the caller's worker, and panics on a current-thread runtime.
#[cfg(feature = "tokio")]
pub fn channel_in_place() -> Get {
    let get = channel();
    leak(move |url: &str| tokio::task::block_in_place(|| get(url)))
}

pub fn reqwest() -> Get {
    let client = reqwest::blocking::Client::builder().no_proxy().build().unwrap();
    leak(move |url: &str| client.get(url).send().unwrap().text().unwrap())
}

fn serve(handler: http::Handler) -> &'static str {
    format!("http://{}/", http::Server::start(handler).unwrap().address).leak()
}

/// Plain threads share the calls. The time is the whole run's, over their number.
pub fn from_threads(get: Get, [calls, threads, _]: Sizes) -> Outcome {
    let url = serve(http::echo);
    let share = |calls| move || (0..calls).filter(|_| get(url) == "served /").count();
    let run = |calls: usize| {
        let threads: Vec<_> =
            (0..threads).map(|_| std::thread::spawn(share(calls / threads))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    };
    // This opens the connections.
    run(calls / 10);
    let start = Instant::now();
    (run(calls), vec![each(start, calls)])
}

/// Each task of a runtime with two workers makes one call, which the server answers after 50 ms.
#[cfg(feature = "tokio")]
pub fn from_tasks(get: Get, [tasks, ..]: Sizes) -> Outcome {
    let url = serve(|path, connection| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        http::echo(path, connection)
    });
    let (runtime, start) = (runtime(2), Instant::now());
    let tasks: Vec<_> = (0..tasks).map(|_| runtime.spawn(async move { get(url) })).collect();
    let pages = runtime.block_on(futures::future::join_all(tasks));
    (pages.into_iter().flatten().filter(|page| page == "served /").count(), vec![each(start, 1)])
}
