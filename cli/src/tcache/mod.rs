//! The three tools that a TCache site's scripts call.

pub mod admin;
pub mod backup;
mod folder;
mod format;
mod report;
pub mod restore;
mod statistics;

use std::path::PathBuf;
use std::process::ExitCode;

use tcmesh_config::{CacheFile, Settings};

use crate::exit::{self, Exit, Failure, Outcome};

/// Parses the command line, and runs a tool with it.
pub fn main<Args: clap::Parser>(run: fn(Args) -> Outcome) -> ExitCode {
    exit::finish(Args::try_parse().map_or_else(
        |error| {
            // This is also how help and the version are shown. A closed pipe changes nothing.
            let _ = error.print();
            Ok(if error.use_stderr() {
                Exit::Usage
            } else {
                Exit::Done
            })
        },
        run,
    ))
}

#[derive(clap::Args)]
struct Config {
    /// The cache file [env: TCACHECONF]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Config {
    fn read(&self) -> Result<CacheFile, Failure> {
        let mut settings = Settings::default();
        settings.config.clone_from(&self.config);
        Ok(settings.over_env()?.cache_file()?)
    }
}

/// Those of `names` that `ALL`, `NAME` or `PREFIX*` means.
fn select(target: &str, mut names: Vec<String>) -> Vec<String> {
    match target.strip_suffix('*') {
        Some(prefix) => names.retain(|name| name.starts_with(prefix)),
        None => names.retain(|name| target == "ALL" || name == target),
    }
    names
}

/// Does `work` for each item, whatever becomes of the others, and prints the failures.
fn each<T>(
    items: impl IntoIterator<Item = T>,
    mut work: impl FnMut(T) -> Result<(), Failure>,
) -> Exit {
    let mut exit = Exit::Done;
    for item in items {
        if let Err(failure) = work(item) {
            crate::output::message(format_args!("error: {failure}"));
            exit = Exit::Failed;
        }
    }
    exit
}
