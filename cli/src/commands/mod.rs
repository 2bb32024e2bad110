//! The subcommands of `tcmesh`, one file each.

mod cert;
mod check;
mod gateway;

use std::ffi::OsString;

use clap::{CommandFactory, FromArgMatches, Parser};
use tcmesh_config::Settings;

use crate::exit::{Exit, Outcome};
use crate::flags;

/// Runs the command line `arguments`, which begin with the program's name.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> Outcome {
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
    /// Read the cache file, the domain file or both, and show what they mean
    Check(check::Args),
    /// Make and change the domain's certificates
    Cert(cert::Args),
    /// Run one gateway, which joins this domain to others
    Gateway(gateway::Args),
}

impl Command {
    fn run(self, settings: &Settings) -> Outcome {
        match self {
            Self::Check(args) => check::run(args, settings),
            Self::Cert(args) => cert::run(args, settings),
            Self::Gateway(args) => gateway::run(args, settings),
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
