//! The workloads, who runs each, and the targets.

#[cfg(feature = "tokio")]
use anyevent::Blocking;

use crate::hosts::On;
use crate::server::Form;
use crate::{bridge, churn, cores, server, tasks, timers, wrappers};

/// How many events to handle; and for a server, how many pairs and how many of them active. The
/// second is also how many threads call a wrapper.
pub type Sizes = [usize; 3];
/// The events handled, and a figure for each of the workload's units.
pub type Outcome = (usize, Vec<f64>);

/// Its peers take 15 seconds a sample, so it has three rounds at most.
pub const SLOWEST: &str = "600-tasks";

const CHANNEL: &str = "Runtime with a channel";
const REQWEST: &str = "reqwest::blocking";

pub enum Contestant {
    Rust(Box<dyn Fn(Sizes) -> Outcome>),
    C,
}

pub enum Bound {
    /// This many times the peer's figure in the same round.
    Ratio(f64, &'static str),
    Absolute(f64),
}

pub struct Workload {
    pub name: &'static str,
    pub sizes: Sizes,
    /// What each figure is for. It is in nanoseconds, unless this begins with "bytes".
    pub units: &'static [&'static str],
    pub contestants: Vec<(&'static str, Contestant)>,
    /// Whose figure, in which unit, should be at most what.
    pub targets: Vec<(&'static str, usize, Bound)>,
}

fn rust(
    name: &'static str,
    run: impl Fn(Sizes) -> Outcome + 'static,
) -> (&'static str, Contestant) {
    (name, Contestant::Rust(Box::new(run)))
}

/// Us on every host, and then the peers.
fn field<const N: usize>(
    ours: fn(On, Sizes) -> Outcome,
    peers: [(&'static str, Contestant); N],
) -> Vec<(&'static str, Contestant)> {
    On::ALL
        .iter()
        .map(|&(name, on)| rust(name, move |sizes| ours(on, sizes)))
        .chain(peers)
        .collect()
}

pub fn workloads(quick: bool) -> Vec<Workload> {
    use Bound::{Absolute, Ratio};
    use Contestant::C;
    let scale = |count| if quick { count / 50 } else { count };
    let server = |name, sizes| {
        let targets = vec![
            ("anyevent", 0, Ratio(1.0, "libev")),
            ("Queued::on_bytes", 0, Ratio(1.15, "libev")),
            ("Queued::on_read", 0, Ratio(1.3, "libev")),
            ("anyevent on tokio", 0, Ratio(0.95, "tokio")),
            ("anyevent on smol", 0, Ratio(0.67, "smol")),
        ];
        let (floor, tokio) = (rust("bare epoll", server::epoll), rust("tokio", server::tokio));
        let peers = [
            rust("Queued::on_bytes", |sizes| server::queued(On::Native, Form::OnBytes, sizes)),
            rust("Queued::on_read", |sizes| server::queued(On::Native, Form::OnRead, sizes)),
            #[cfg(feature = "tokio")]
            rust("Queued on tokio", |sizes| server::queued(On::Tokio, Form::OnBytes, sizes)),
            floor,
            ("libev", C),
            ("libuv", C),
            tokio,
            rust("smol", server::smol),
            rust("calloop", server::calloop),
        ];
        Workload {
            name,
            sizes,
            units: &["a request"],
            contestants: field(server::ours, peers),
            targets,
        }
    };
    let request = |name, threads| Workload {
        name,
        sizes: [scale(4000), threads, 0],
        units: &["a request"],
        contestants: vec![
            #[cfg(feature = "tokio")]
            rust("Blocking", |sizes| {
                wrappers::from_threads(wrappers::ours(Blocking::builder(), false), sizes)
            }),
            #[cfg(feature = "tokio")]
            rust("call_send", |sizes| {
                wrappers::from_threads(wrappers::ours(Blocking::builder(), true), sizes)
            }),
            #[cfg(feature = "tokio")]
            rust("dedicated", |sizes| {
                wrappers::from_threads(wrappers::ours(Blocking::builder().dedicated(), true), sizes)
            }),
            rust(CHANNEL, |sizes| wrappers::from_threads(wrappers::channel(), sizes)),
            rust(REQWEST, |sizes| wrappers::from_threads(wrappers::reqwest(), sizes)),
        ],
        targets: [
            ("Blocking", 0, Ratio(0.95, CHANNEL)),
            ("Blocking", 0, Ratio(1.0, REQWEST)),
            ("call_send", 0, Ratio(1.0, "Blocking")),
        ]
        .into_iter()
        // One dedicated runtime is for one caller at a time.
        .chain((threads == 1).then_some(("dedicated", 0, Ratio(0.8, REQWEST))))
        .collect(),
    };
    vec![
        server("large-server", [scale(100_000), scale(9000), 100]),
        server("small-server", [scale(200_000), 8, 3]),
        Workload {
            name: "churn",
            sizes: [scale(400_000), 0, 0],
            units: &["a watcher", "bytes a watcher"],
            contestants: field(churn::ours, [("libev", C), rust("tokio", churn::tokio)]),
            targets: vec![("anyevent", 0, Ratio(1.2, "libev")), ("anyevent", 1, Absolute(80.0))],
        },
        Workload {
            name: "ready-capture",
            sizes: [scale(2_000_000), 0, 0],
            units: &["a call"],
            contestants: field(
                bridge::ready_ours,
                [
                    rust("tokio blocking_recv", bridge::ready_tokio),
                    rust("pollster", bridge::ready_pollster),
                    rust("tokio block_on", bridge::ready_runtime),
                ],
            ),
            targets: vec![("anyevent", 0, Ratio(0.9, "tokio blocking_recv"))],
        },
        Workload {
            name: "remote-capture",
            sizes: [scale(10_000), 0, 0],
            units: &["a call", "the waiter's CPU time"],
            contestants: field(
                bridge::remote_ours,
                [
                    rust("anyevent with a ticker", bridge::remote_ticking),
                    rust("pollster", bridge::remote_pollster),
                ],
            ),
            targets: vec![("anyevent", 0, Ratio(1.1, "pollster"))],
        },
        Workload {
            name: "lateness",
            sizes: [scale(500), 0, 0],
            units: &["median lateness"],
            contestants: field(
                timers::late_ours,
                [rust("async-io", timers::late_async_io), rust("tokio", timers::late_tokio)],
            ),
            targets: vec![
                ("anyevent", 0, Ratio(1.0, "async-io")),
                ("anyevent on tokio", 0, Ratio(2.0, "async-io")),
            ],
        },
        Workload {
            name: "timeout",
            sizes: [scale(1_000_000), 0, 0],
            units: &["a timeout"],
            contestants: field(timers::timeout_ours, [rust("tokio", timers::timeout_tokio)]),
            targets: vec![("anyevent on tokio", 0, Ratio(1.0, "tokio"))],
        },
        Workload {
            name: "two-loops",
            sizes: [scale(400_000), 0, 0],
            units: &["a request"],
            contestants: vec![
                rust("two loops", |sizes| cores::serve(2, sizes)),
                rust("one loop", |sizes| cores::serve(1, sizes)),
            ],
            targets: vec![("two loops", 0, Ratio(0.55, "one loop"))],
        },
        Workload {
            name: "producers",
            sizes: [scale(4000), if quick { 4 } else { 200 }, 0],
            units: &["an item"],
            contestants: vec![
                rust("anyevent", bridge::producers_ours),
                rust("sync_channel", bridge::producers_std),
            ],
            targets: vec![("anyevent", 0, Ratio(2.0, "sync_channel"))],
        },
        Workload {
            name: "task",
            sizes: [scale(500_000), 0, 0],
            units: &["a round trip"],
            contestants: field(tasks::spawned, [rust("tokio", tasks::tokio)]),
            targets: vec![("anyevent", 0, Ratio(2.0, "tokio"))],
        },
        #[cfg(feature = "fiber")]
        Workload {
            name: "fiber",
            sizes: [scale(500_000), 0, 0],
            units: &["a round trip"],
            contestants: field(tasks::fiber, [rust("tokio", tasks::tokio)]),
            targets: vec![
                ("anyevent", 0, Ratio(2.0, "tokio")),
                ("anyevent on tokio", 0, Ratio(2.0, "tokio")),
            ],
        },
        Workload {
            name: "reset",
            sizes: [scale(1_000_000), 0, 0],
            units: &["a timer put off"],
            contestants: field(
                timers::touch_ours,
                [
                    rust("anyevent, with reset", timers::reset_ours),
                    ("libev", C),
                    ("libuv", C),
                    rust("tokio", timers::reset_tokio),
                ],
            ),
            targets: vec![("anyevent", 0, Ratio(1.0, "libev"))],
        },
        request("request", 1),
        request("request-8-threads", 8),
        #[cfg(feature = "tokio")]
        Workload {
            name: SLOWEST,
            sizes: [scale(600), 0, 0],
            units: &["all of them"],
            contestants: vec![
                rust("Blocking", |sizes| {
                    wrappers::from_tasks(wrappers::ours(Blocking::builder(), false), sizes)
                }),
                rust("call_send", |sizes| {
                    wrappers::from_tasks(wrappers::ours(Blocking::builder(), true), sizes)
                }),
                rust("dedicated", |sizes| {
                    wrappers::from_tasks(
                        wrappers::ours(Blocking::builder().dedicated(), true),
                        sizes,
                    )
                }),
                rust(CHANNEL, |sizes| wrappers::from_tasks(wrappers::channel(), sizes)),
                rust("the same in block_in_place", |sizes| {
                    wrappers::from_tasks(wrappers::channel_in_place(), sizes)
                }),
                // Its debug build panics inside a runtime.
                #[cfg(not(debug_assertions))]
                rust(REQWEST, |sizes| wrappers::from_tasks(wrappers::reqwest(), sizes)),
            ],
            targets: vec![
                ("Blocking", 0, Ratio(0.02, CHANNEL)),
                ("Blocking", 0, Ratio(0.02, REQWEST)),
            ],
        },
    ]
}
