//! Reads the arguments, takes the samples and prints them as Markdown.

use std::time::Instant;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{jobs, streams, watchers};

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A name, the usual size, and a function from a size to the nanoseconds for one unit of work.
pub type Case = (&'static str, usize, fn(usize) -> Result<f64>);

/// Times `work`, which returns how many of its `units` it has seen done.
pub fn each(units: usize, work: impl FnOnce() -> Result<usize>) -> Result<f64> {
    let start = Instant::now();
    match work()? {
        done if done == units => Ok(start.elapsed().as_nanos() as f64 / units as f64),
        done => Err(format!("{done} of {units} were done").into()),
    }
}

pub fn main() -> Result<()> {
    let (mut rounds, mut divisor, mut only) = (7, 1, Vec::new());
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--bench" => {}
            "--quick" => (rounds, divisor) = (1, 10),
            "--rounds" => {
                rounds = arguments.next().unwrap_or_default().parse::<std::num::NonZero<_>>()?.get()
            }
            _ => only.push(argument),
        }
    }
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum.map(|it| it.min(20_000)), maximum })?;
    let mut cases = [watchers::CASES, streams::CASES, jobs::CASES].concat();
    cases.retain(|case| only.is_empty() || only.iter().any(|part| case.0.contains(part)));
    if cases.is_empty() {
        return Err(format!("no case's name holds any of {only:?}").into());
    }
    println!("| Case | Size | Each | At ten times | Growth |\n|---|---|---|---|---|");
    for (name, size, case) in cases {
        let (size, mut figures) = (size / divisor, [const { Vec::new() }; 3]);
        // Each sample has a thread, and so a loop, of its own.
        let sample = |size| match std::thread::spawn(move || case(size)).join() {
            Ok(result) => result.map_err(|error| format!("{name}, at {size}: {error}")),
            Err(_) => Err(format!("{name}, at {size}, has panicked")),
        };
        for _ in 0..rounds {
            let (usual, large) = (sample(size)?, sample(10 * size)?);
            figures
                .iter_mut()
                .zip([usual, large, large / usual])
                .for_each(|(all, it)| all.push(it));
        }
        let [usual, large, growth] = figures.map(|mut all: Vec<f64>| {
            all.sort_by(f64::total_cmp);
            all[rounds / 2]
        });
        println!(
            "| {name} | {size} | {:.2} µs | {:.2} µs | {growth:.1} |",
            usual / 1e3,
            large / 1e3
        );
    }
    Ok(())
}
