//! Prints a workload's figures as Markdown.

use crate::plan::{Bound, Workload};
use crate::support::quantile;

pub struct Samples {
    pub name: &'static str,
    /// For each round, a figure for each unit.
    pub rounds: Vec<Vec<f64>>,
}

/// One of our figures over a peer's.
pub struct Ratio {
    pub label: String,
    pub quartiles: [f64; 3],
    pub target: f64,
}

fn quartiles(values: impl Iterator<Item = f64> + Clone) -> [f64; 3] {
    [0.25, 0.5, 0.75].map(|share| quantile(values.clone(), share))
}

fn show([low, median, high]: [f64; 3], digits: usize) -> String {
    format!("{median:.digits$} ({low:.digits$} to {high:.digits$})")
}

pub fn print(workload: &Workload, all: &[Samples]) -> Vec<Ratio> {
    println!("### {}\n", workload.name);
    println!("| | {} |\n|---|{}", workload.units.join(" | "), "---|".repeat(workload.units.len()));
    for samples in all {
        let cell =
            |unit| show(quartiles(samples.rounds.iter().map(|round: &Vec<f64>| round[unit])), 0);
        println!(
            "| {} | {} |",
            samples.name,
            (0..workload.units.len()).map(cell).collect::<Vec<_>>().join(" | ")
        );
    }
    println!();
    let (find, mut ratios) = (|name| all.iter().find(|samples| samples.name == name), Vec::new());
    let verdict = |median: f64, target| if median <= target { "met" } else { "**missed**" };
    for &(name, unit, ref bound) in &workload.targets {
        let figures = |name| Some(find(name)?.rounds.iter().map(move |round| round[unit]));
        let what = workload.units[unit];
        match (figures(name), bound) {
            (Some(ours), &Bound::Absolute(target)) => {
                let median = quantile(ours, 0.5);
                println!(
                    "- {name}, {what}: {median:.1}; target {target}, {}",
                    verdict(median, target)
                );
            }
            (Some(ours), &Bound::Ratio(target, peer)) if find(peer).is_some() => {
                let quartiles = quartiles(
                    ours.zip(figures(peer).into_iter().flatten())
                        .map(|(ours, theirs)| ours / theirs),
                );
                println!(
                    "- {name} over {peer}, {what}: {}; target {target}, {}",
                    show(quartiles, 2),
                    verdict(quartiles[1], target)
                );
                let which =
                    what.split_once(',').map_or(String::new(), |(_, which)| format!(",{which}"));
                ratios.push(Ratio {
                    label: format!("{}{which}: {name} / {peer}", workload.name),
                    quartiles,
                    target,
                });
            }
            _ => println!("- {name}, {what}: not judged, for a contestant is missing"),
        }
    }
    println!();
    ratios
}
