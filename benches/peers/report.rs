//! Prints the figures as Markdown.

use crate::plan::{Bound, Workload};
use crate::support::quantile;

pub struct Samples {
    pub name: &'static str,
    /// For each round, a figure for each unit.
    pub rounds: Vec<Vec<f64>>,
}

/// One of our figures over a peer's.
pub struct Ratio {
    pub workload: &'static str,
    /// Ours and the peer, each with its median.
    pub sides: [(&'static str, f64); 2],
    pub quartiles: [f64; 3],
    pub target: f64,
}

fn quartiles(values: impl Iterator<Item = f64> + Clone) -> [f64; 3] {
    [0.25, 0.5, 0.75].map(|share| quantile(values.clone(), share))
}

/// Three significant digits, in the unit that suits them.
fn time(nanos: f64) -> String {
    let units = [(1e9, "s"), (1e6, "ms"), (1e3, "µs")];
    let (size, unit) = units.into_iter().find(|unit| nanos >= unit.0).unwrap_or((1.0, "ns"));
    let value = nanos / size;
    format!("{value:.0$} {unit}", usize::from(value < 100.0) + usize::from(value < 10.0))
}

fn show([low, median, high]: [f64; 3], format: impl Fn(f64) -> String) -> String {
    format!("{} ({} to {})", format(median), format(low), format(high))
}

fn verdict(median: f64, target: f64) -> &'static str {
    if median <= target { "met" } else { "**missed**" }
}

pub fn print(workload: &Workload, all: &[Samples]) -> Vec<Ratio> {
    println!("### {}\n", workload.name);
    println!("| | {} |\n|---|{}", workload.units.join(" | "), "---|".repeat(workload.units.len()));
    for samples in all {
        let cells = workload.units.iter().enumerate().map(|(at, unit)| {
            let figures = quartiles(samples.rounds.iter().map(|round| round[at]));
            if unit.starts_with("bytes") {
                format!("{:.1}", figures[1])
            } else {
                show(figures, time)
            }
        });
        println!("| {} | {} |", samples.name, cells.collect::<Vec<_>>().join(" | "));
    }
    println!();
    let mut ratios = Vec::new();
    for &(name, unit, ref bound) in &workload.targets {
        let figures = |name| {
            Some(all.iter().find(|it| it.name == name)?.rounds.iter().map(move |round| round[unit]))
        };
        match (figures(name), bound) {
            (Some(ours), &Bound::Absolute(target)) => {
                let (what, verdict) = (workload.units[unit], verdict(quantile(ours, 0.5), target));
                println!("The target of {target} {what} is {verdict}.\n");
            }
            (Some(ours), &Bound::Ratio(target, peer)) if figures(peer).is_some() => {
                let theirs = figures(peer).into_iter().flatten();
                ratios.push(Ratio {
                    workload: workload.name,
                    sides: [
                        (name, quantile(ours.clone(), 0.5)),
                        (peer, quantile(theirs.clone(), 0.5)),
                    ],
                    quartiles: quartiles(ours.zip(theirs).map(|(ours, theirs)| ours / theirs)),
                    target,
                });
            }
            _ => println!("A target of {name} is not judged, because a contestant is missing.\n"),
        }
    }
    ratios
}

pub fn summarize(ratios: &[Ratio]) {
    println!("| Workload | Ours | The peer | Ratio | Target |\n|---|---|---|---|---|");
    for Ratio { workload, sides, quartiles, target } in ratios {
        let [ours, peer] = sides.map(|(name, median)| format!("{name}, {}", time(median)));
        let (ratio, verdict) =
            (show(*quartiles, |it| format!("{it:.2}")), verdict(quartiles[1], *target));
        println!("| {workload} | {ours} | {peer} | {ratio} | {target}, {verdict} |");
    }
}
