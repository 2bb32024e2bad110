//! The subcommands of `tcmesh`, one file each.

mod agent;
mod cert;
mod check;
mod console;
mod demo;
mod doctor;
mod gateway;
mod generate;
mod get;
mod invalidate;
mod node;
mod postgres;
mod put;
mod segment;
mod status;
mod store;
mod verify;

use std::ffi::OsString;
use std::path::Path;

use clap::{CommandFactory, FromArgMatches, Parser};
use tcmesh_config::Settings;

use crate::exit::{Exit, Outcome};
use crate::flags;

/// Runs the command line `arguments`, which begin with the program's name.
///
/// Under the name `TPFMAGENT`, which Tmax's files know, the program is `tcmesh agent`.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> Outcome {
    let mut arguments = Vec::from_iter(arguments);
    if arguments
        .first()
        .is_some_and(|program| Path::new(program).ends_with("TPFMAGENT"))
    {
        arguments.splice(..1, ["tcmesh".into(), "agent".into()]);
    }
    let parsed = definition()
        .try_get_matches_from(arguments)
        .and_then(|matches| Ok((Command::from_arg_matches(&matches)?, matches)));
    match parsed {
        Ok((command, matches)) => command.run(&flags::settings(&matches)?),
        Err(error) => {
            // This is also how help and the version are shown. A closed pipe changes nothing.
            let _ = error.print();
            Ok(if error.use_stderr() {
                Exit::Usage
            } else {
                Exit::Done
            })
        }
    }
}

/// The whole command line, as clap knows it.
pub fn definition() -> clap::Command {
    flags::add(Command::command())
}

/// A row cache in shared memory whose invalidations reach every node of every domain
#[derive(Parser)]
#[command(name = "tcmesh", version, after_help = EXIT_CODES)]
enum Command {
    /// Run two domains of two nodes on this host, and show an invalidation reaching them all
    Demo(demo::Args),
    /// Read the cache file, the domain file or both, and show what they mean
    Check(check::Args),
    /// Make and change the domain's certificates
    Cert(cert::Args),
    /// Make or remove this node's shared memory
    Segment(segment::Args),
    /// Run this node's agent, which joins its segment to the mesh
    Agent(agent::Args),
    /// Run one gateway, which joins this domain to others
    Gateway(gateway::Args),
    /// Look after what a PostgreSQL feed keeps in its database
    Postgres(postgres::Args),
    /// Run one node of the store, a sharded and replicated cache for Redis clients
    Store(store::Args),
    /// Store a record on this node
    Put(put::Args),
    /// Print a record of this node
    Get(get::Args),
    /// Drop records on every node, and wait for confirmation
    Invalidate(invalidate::Args),
    /// Show this node's caches, links and frontier
    Status(status::Args),
    /// Declare something about another node
    Node(node::Args),
    /// Measure staleness on a live mesh, with canaries that touch no record
    Verify(verify::Args),
    /// Type commands for this node, or for any daemon through its monitor
    Console(console::Args),
    /// Look for the cause of the usual troubles on this host
    Doctor(doctor::Args),
    /// Make man pages or shell completions
    Generate(generate::Args),
}

impl Command {
    fn run(self, settings: &Settings) -> Outcome {
        match self {
            Self::Demo(args) => demo::run(args),
            Self::Check(args) => check::run(args, settings),
            Self::Cert(args) => cert::run(args, settings),
            Self::Segment(args) => segment::run(args, settings),
            Self::Agent(args) => agent::run(args, settings),
            Self::Gateway(args) => gateway::run(args, settings),
            Self::Postgres(args) => postgres::run(args, settings),
            Self::Store(args) => store::run(args, settings),
            Self::Put(args) => put::run(args, settings),
            Self::Get(args) => get::run(args, settings),
            Self::Invalidate(args) => invalidate::run(args, settings),
            Self::Status(args) => status::run(args, settings),
            Self::Node(args) => node::run(args, settings),
            Self::Verify(args) => verify::run(args, settings),
            Self::Console(args) => console::run(args, settings),
            Self::Doctor(args) => doctor::run(args, settings),
            Self::Generate(args) => generate::run(args),
        }
    }
}

const EXIT_CODES: &str = "\
Exit codes:
  0  done
  1  a plain no: a miss, a refused put, not in sync
  2  bad usage or settings
  3  invalidated here and queued, but not confirmed by everyone
  4  any other failure";

#[cfg(test)]
mod tests {
    #[test]
    fn no_command_clashes_with_a_shared_flag() {
        super::definition().debug_assert();
    }
}
