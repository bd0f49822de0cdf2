//! A prepared query through `Blocking` over tokio-postgres, against the postgres crate.
//!
//! Each thread has a connection of its own. The two take turns, and a ratio is taken within each round.

use std::time::Instant;

use anyevent::Blocking;
use tokio_postgres::NoTls;

const ROUNDS: usize = 21;
const QUERIES: usize = if cfg!(debug_assertions) { 2 } else { 500 };

/// Makes a query, and returns its number.
type Query = Box<dyn FnMut() -> i32 + Send>;

fn ours(url: &str) -> Query {
    let connect = async || {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
        tokio::spawn(connection);
        (client.prepare("SELECT 1").await.unwrap(), client)
    };
    let both = Blocking::new(connect).unwrap();
    Box::new(move || {
        let row = both.call(async |(statement, client)| client.query_one(statement, &[]).await);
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
    println!("| Threads | `Blocking` | postgres | Ratio |\n|---|---|---|---|");
    for threads in [1, 8] {
        let mut sides =
            [ours, theirs].map(|connect| Vec::from_iter((0..threads).map(|_| connect(&url))));
        let round = |number: usize| {
            let mut times = [0.0; 2];
            for side in [number % 2, 1 - number % 2] {
                times[side] = sample(&mut sides[side]);
            }
            times
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let [ours, theirs] =
            [0, 1].map(|side| quartiles(rounds.iter().map(|times| times[side]))[1]);
        let [low, ratio, high] = quartiles(rounds.iter().map(|[ours, theirs]| ours / theirs));
        println!(
            "| {threads} | {ours:.1} µs | {theirs:.1} µs | {ratio:.2} ({low:.2} to {high:.2}) |"
        );
    }
}
