//! Reads the arguments, and takes the samples.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::chart;
use crate::plan::{self, Contestant, Workload};
use crate::report::{self, Samples};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

pub fn main() -> Result<()> {
    let (mut rounds, mut quick, mut chart, mut only, mut run) =
        (15, false, None, Vec::new(), false);
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--bench" => {}
            "--run" => run = true,
            "--quick" => (quick, rounds) = (true, 1),
            "--rounds" => {
                rounds =
                    arguments.next().unwrap_or_default().parse::<std::num::NonZeroUsize>()?.get()
            }
            "--chart" => chart = Some(arguments.next().ok_or("--chart needs a file")?),
            _ => only.push(argument),
        }
    }
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit { current: maximum.map(|limit| limit.min(20_000)), maximum },
    )?;
    let workloads = plan::workloads(quick);
    if run {
        return run_one(&workloads, &only);
    }
    let names: Vec<_> = workloads.iter().map(|workload| workload.name).collect();
    if let Some(unknown) = only.iter().find(|name| !names.contains(&name.as_str())) {
        return Err(format!("there is no workload {unknown:?}; there are {names:?}").into());
    }
    if !cfg!(feature = "full") {
        println!("Without `--features full`, some hosts and the fibers are left out.\n");
    }

    let peers = ["libev", "libuv"].map(|name| (name, compile(name)));
    let mut ratios = Vec::new();
    for workload in workloads
        .iter()
        .filter(|workload| only.is_empty() || only.iter().any(|name| name == workload.name))
    {
        let command = |(name, contestant): &(&'static str, Contestant)| {
            let mut command = Command::new(match contestant {
                Contestant::Rust(_) => std::env::current_exe().ok()?,
                Contestant::C => peers.iter().find(|peer| peer.0 == *name)?.1.clone()?,
            });
            match contestant {
                Contestant::Rust(_) => {
                    command.args(["--run", workload.name, name]).args(quick.then_some("--quick"))
                }
                Contestant::C => {
                    command.arg(workload.name).args(workload.sizes.map(|size| size.to_string()))
                }
            };
            Some((*name, command))
        };
        let rounds = if workload.name == plan::SLOWEST { rounds.min(3) } else { rounds };
        let samples =
            measure(workload, workload.contestants.iter().filter_map(command).collect(), rounds)?;
        ratios.extend(report::print(workload, &samples));
    }
    report::summarize(&ratios);
    Ok(chart.map_or(Ok(()), |path| std::fs::write(path, chart::draw(&ratios)))?)
}

fn run_one(workloads: &[Workload], names: &[String]) -> Result<()> {
    let [workload, contestant] = names else {
        return Err("--run needs a workload and a contestant".into());
    };
    let workload =
        workloads.iter().find(|known| known.name == workload).ok_or("no such workload")?;
    let Some((_, Contestant::Rust(run))) =
        workload.contestants.iter().find(|known| known.0 == contestant)
    else {
        return Err("no such contestant".into());
    };
    let (events, figures) = run(workload.sizes);
    println!("{events} {}", figures.iter().map(f64::to_string).collect::<Vec<_>>().join(" "));
    Ok(())
}

fn compile(name: &str) -> Option<PathBuf> {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("benches/peers/c/{name}.c"));
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let compiled = Command::new("cc")
        .args(["-O2", "-o"])
        .args([&program, &source])
        .arg(name.replace("lib", "-l"))
        .output();
    if compiled.is_ok_and(|compiled| compiled.status.success()) {
        return Some(program);
    }
    println!(
        "MISSING: {name} is left out. It needs `cc`, and Debian's libev-dev and libuv1-dev or their like.\n"
    );
    None
}

fn measure(
    workload: &Workload,
    mut commands: Vec<(&'static str, Command)>,
    rounds: usize,
) -> Result<Vec<Samples>> {
    let mut all: Vec<_> =
        commands.iter().map(|(name, _)| Samples { name, rounds: Vec::new() }).collect();
    for round in 0..rounds {
        // Back and forth, so that a drift in the machine's speed favours nobody.
        for at in (0..all.len())
            .map(|at| if round % 2 == 0 { at } else { commands.len() - 1 - at })
            .collect::<Vec<_>>()
        {
            let output = commands[at].1.output()?;
            let figures = String::from_utf8(output.stdout)?
                .split_whitespace()
                .map(str::parse)
                .collect::<std::result::Result<Vec<f64>, _>>()?;
            if !output.status.success() || figures.first() != Some(&(workload.sizes[0] as f64)) {
                let (name, errors) = (all[at].name, String::from_utf8_lossy(&output.stderr));
                return Err(format!(
                    "{name} did not handle {} events: {figures:?} {errors}",
                    workload.sizes[0]
                )
                .into());
            }
            all[at].rounds.push(figures[1..].to_vec());
        }
    }
    Ok(all)
}
