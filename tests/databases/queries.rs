//! A prepared query through `Blocking` over tokio-postgres, against the postgres crate.
//!
//! Each thread has a connection of its own. The contestants take turns, and a ratio is taken within each round.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use anyevent::{Blocking, BlockingBuilder, Wait};
use futures::{FutureExt, poll};
use tokio_postgres::NoTls;

const ROUNDS: usize = if cfg!(debug_assertions) { 5 } else { 61 };
const QUERIES: usize = if cfg!(debug_assertions) { 2 } else { 500 };

/// Makes a query, and returns its number.
type Query = Box<dyn FnMut() -> i32 + Send>;

type Connect = fn(&str) -> Query;

/// The last is the peer.
const CONTESTANTS: [(&str, Connect); 7] = [
    ("`call` on the helper", |url| ours(url, Blocking::builder(), false)),
    ("`call_send` on the helper", |url| ours(url, Blocking::builder(), true)),
    ("`call`, dedicated", |url| ours(url, Blocking::builder().dedicated(), false)),
    ("`call_send`, dedicated", |url| ours(url, Blocking::builder().dedicated(), true)),
    ("the same with a timeout", |url| {
        let limited = Wait::new().timeout(Duration::from_secs(60));
        ours(url, Blocking::builder().dedicated().wait(limited), true)
    }),
    ("`call_mut`, dedicated, with no task", without_a_task),
    ("the postgres crate", theirs),
];

fn ours(url: &str, builder: BlockingBuilder, sends: bool) -> Query {
    let connect = async || {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
        tokio::spawn(connection);
        (client.prepare("SELECT 1").await.unwrap(), client)
    };
    let both = builder.build(connect).unwrap();
    Box::new(move || {
        let row = match sends {
            true => both.call_send(|(statement, client)| client.query_one(statement, &[])),
            false => both.call(async |(statement, client)| client.query_one(statement, &[]).await),
        };
        row.unwrap().unwrap().get(0)
    })
}

/// Polls the connection in each call, as the postgres crate does, where [`ours`] has spawned it.
fn without_a_task(url: &str) -> Query {
    async fn driving<F: Future>(connection: &mut (impl Future + Unpin), request: F) -> F::Output {
        let mut request = pin!(request);
        // The first poll of the request gives the connection its work, and a later one needs its reply.
        let mut polled = poll!(&mut request);
        poll_fn(|cx| {
            if polled.is_pending() {
                assert!(connection.poll_unpin(cx).is_pending(), "the connection has ended");
                polled = request.as_mut().poll(cx);
            }
            std::mem::replace(&mut polled, Poll::Pending)
        })
        .await
    }
    let connect = async || {
        let (client, mut connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
        (driving(&mut connection, client.prepare("SELECT 1")).await.unwrap(), client, connection)
    };
    let mut all = Blocking::builder().dedicated().build(connect).unwrap();
    Box::new(move || {
        let row = all.call_mut(async |(statement, client, connection)| {
            driving(connection, client.query_one(statement, &[])).await
        });
        row.unwrap().unwrap().get(0)
    })
}

fn theirs(url: &str) -> Query {
    let mut client = postgres::Client::connect(url, NoTls).unwrap();
    let statement = client.prepare("SELECT 1").unwrap();
    Box::new(move || client.query_one(&statement, &[]).unwrap().get(0))
}

/// The microseconds of the whole run, over its queries.
fn sample(clients: &mut [Query]) -> f64 {
    let start = Instant::now();
    std::thread::scope(|scope| {
        for query in &mut *clients {
            scope.spawn(|| (0..QUERIES).for_each(|_| assert_eq!(query(), 1)));
        }
    });
    start.elapsed().as_secs_f64() * 1e6 / (QUERIES * clients.len()) as f64
}

fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[(ROUNDS - 1) * quarter / 4])
}

fn main() {
    let server = std::env::var("ANYEVENT_TEST_POSTGRES").expect("run `.ci/databases bench`");
    let url = format!("postgres://postgres@{server}/postgres?sslmode=disable");
    println!("| Threads | Client | A query | Over the postgres crate |\n|---|---|---|---|");
    for threads in [1, 8] {
        let mut sides =
            CONTESTANTS.map(|(_, connect)| Vec::from_iter((0..threads).map(|_| connect(&url))));
        let round = |number: usize| {
            let mut times = [0.0; CONTESTANTS.len()];
            for side in (0..times.len()).map(|side| (side + number) % CONTESTANTS.len()) {
                times[side] = sample(&mut sides[side]);
            }
            times
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        for (side, (name, _)) in CONTESTANTS.iter().enumerate() {
            let time = quartiles(rounds.iter().map(|times| times[side]))[1];
            let [low, ratio, high] =
                quartiles(rounds.iter().map(|it @ [.., peer]| it[side] / peer));
            println!("| {threads} | {name} | {time:.1} µs | {ratio:.2} ({low:.2} to {high:.2}) |");
        }
    }
}
