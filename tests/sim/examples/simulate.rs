//! Long runs of the simulator, and the replay of one seed.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use tcmesh_sim::schedule::{self, Tally};
use tcmesh_sim::{Sabotage, fuzz, scale};

#[derive(Parser)]
enum Command {
    /// Runs random schedules, and prints the seed of each that breaks a promise.
    Schedules {
        count: u64,
        #[arg(long, default_value_t = 0)]
        first: u64,
    },
    /// Runs one schedule and prints each step.
    Replay { seed: u64 },
    /// Counts the schedules that fail with each defence left out in turn.
    Sabotage { count: u64 },
    /// Measures the traffic of a healthy mesh.
    Scale {
        #[arg(value_parser = clap::value_parser!(u16).range(1..=4000))]
        nodes: u16,
        #[arg(value_parser = clap::value_parser!(u16).range(1..=1000))]
        domains: u16,
        /// Links each domain to every other, and not in a ring.
        #[arg(long)]
        all: bool,
        /// Links each domain to the first two, and not in a ring.
        #[arg(long, conflicts_with = "all")]
        hubs: bool,
    },
    /// Runs meshes in which one wire damages frames.
    Mutate { count: u64 },
}

fn main() -> io::Result<ExitCode> {
    let mut out = io::stdout();
    let mut failures = 0;
    match Command::parse() {
        Command::Schedules { count, first } => {
            let mut total = Tally::default();
            for seed in first..first.saturating_add(count) {
                match schedule::run(seed, None, None) {
                    Ok(tally) => total += tally,
                    Err(failure) => {
                        writeln!(out, "{failure}")?;
                        failures += 1;
                    }
                }
            }
            writeln!(out, "{total:#?}\n{failures} of {count} schedules failed")?;
        }
        Command::Replay { seed } => {
            let trace = |step| _ = writeln!(io::stdout(), "{step}");
            if let Err(failure) = schedule::run(seed, None, Some(trace)) {
                writeln!(out, "{failure}")?;
                failures += 1;
            }
        }
        Command::Sabotage { count } => {
            for sabotage in [Sabotage::Ticket, Sabotage::Frontier, Sabotage::GapDetection] {
                let fails = |&seed: &u64| schedule::run(seed, Some(sabotage), None).is_err();
                let failed = (0..count).filter(fails).count();
                writeln!(out, "without {sabotage:?}: {failed} of {count} fail")?;
            }
        }
        Command::Scale {
            nodes,
            domains,
            all,
            hubs,
        } => {
            let shape = match (all, hubs) {
                (true, _) => scale::Shape::All,
                (_, true) => scale::Shape::Hubs,
                _ => scale::Shape::Ring,
            };
            let traffic = scale::measure_in(shape, nodes.into(), domains.into());
            writeln!(out, "{traffic:#.1?}")?;
        }
        Command::Mutate { count } => {
            let refused: usize = (0..count).map(fuzz::mutate).sum();
            writeln!(out, "{refused} frames refused in {count} meshes")?;
        }
    }
    Ok(ExitCode::from(u8::from(failures > 0)))
}
