//! The workloads, who runs each, and the targets.

use crate::hosts::On;
use crate::{bridge, churn, server, timers};

/// How many events to handle; and for a server, how many pairs and how many of them active.
pub type Sizes = [usize; 3];
/// The events handled, and a figure for each of the workload's units.
pub type Outcome = (usize, Vec<f64>);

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
    let server = |name, sizes, mut targets: Vec<_>| {
        targets.extend([
            ("anyevent", 0, Ratio(1.0, "libev")),
            ("anyevent on tokio", 0, Ratio(1.0, "tokio")),
            ("anyevent on smol", 0, Ratio(0.75, "smol")),
        ]);
        let (floor, tokio) = (rust("bare epoll", server::epoll), rust("tokio", server::tokio));
        let peers = [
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
            units: &["ns a request"],
            contestants: field(server::ours, peers),
            targets,
        }
    };
    vec![
        Workload {
            name: "churn",
            sizes: [scale(400_000), 0, 0],
            units: &["ns a watcher", "bytes a watcher"],
            contestants: field(churn::ours, [("libev", C), rust("tokio", churn::tokio)]),
            targets: vec![("anyevent", 0, Ratio(0.8, "libev")), ("anyevent", 1, Absolute(80.0))],
        },
        server(
            "large-server",
            [scale(100_000), scale(9000), 100],
            vec![("anyevent", 0, Ratio(1.05, "bare epoll"))],
        ),
        server("small-server", [scale(200_000), 8, 3], Vec::new()),
        Workload {
            name: "ready-capture",
            sizes: [scale(2_000_000), 0, 0],
            units: &["ns a call"],
            contestants: field(
                bridge::ready_ours,
                [
                    rust("tokio blocking_recv", bridge::ready_tokio),
                    rust("pollster", bridge::ready_pollster),
                    rust("tokio block_on", bridge::ready_runtime),
                ],
            ),
            targets: vec![("anyevent", 0, Ratio(1.0, "tokio blocking_recv"))],
        },
        Workload {
            name: "remote-capture",
            sizes: [scale(10_000), 0, 0],
            units: &["ns a call", "ns of the waiter's CPU"],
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
            units: &["ns late, median", "ns late, 99th percentile"],
            contestants: field(
                timers::late_ours,
                [rust("async-io", timers::late_async_io), rust("tokio", timers::late_tokio)],
            ),
            targets: vec![
                ("anyevent", 0, Ratio(1.0, "async-io")),
                ("anyevent", 1, Ratio(1.0, "async-io")),
            ],
        },
        #[cfg(feature = "fiber")]
        Workload {
            name: "fiber",
            sizes: [scale(500_000), 0, 0],
            units: &["ns a round trip"],
            contestants: field(crate::fibers::ours, [rust("tokio", crate::fibers::tokio)]),
            targets: vec![
                ("anyevent", 0, Ratio(2.0, "tokio")),
                ("anyevent on tokio", 0, Ratio(2.0, "tokio")),
            ],
        },
        Workload {
            name: "reset",
            sizes: [scale(1_000_000), 0, 0],
            units: &["ns a reset"],
            contestants: field(
                timers::reset_ours,
                [("libev", C), ("libuv", C), rust("tokio", timers::reset_tokio)],
            ),
            targets: vec![("anyevent", 0, Ratio(1.0, "libev"))],
        },
    ]
}
