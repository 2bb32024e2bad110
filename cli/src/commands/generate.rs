//! `tcmesh generate`: man pages and shell completions, from the command line's own definition.

use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::exit::{Exit, Failure, Outcome};
use crate::output;
use crate::tcache::{admin, backup, restore};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    /// Print the completions for a shell
    Completions { shell: Shell },
    /// Write a man page for each command into a folder
    Man { folder: PathBuf },
}

pub(super) fn run(args: Args) -> Outcome {
    let mut definition = super::definition();
    match args.what {
        What::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut definition, "tcmesh", &mut script);
            output::bytes(&script)?;
        }
        What::Man { folder } => {
            let tools = [
                admin::Args::command(),
                backup::Args::command(),
                restore::Args::command(),
            ];
            let mut programs = tools.into_iter().chain([definition]);
            std::fs::create_dir_all(&folder)
                .and_then(|()| programs.try_for_each(|it| clap_mangen::generate_to(it, &folder)))
                .map_err(|cause| {
                    Failure::other(format_args!(
                        "cannot write to {}: {cause}",
                        folder.display()
                    ))
                })?;
        }
    }
    Ok(Exit::Done)
}
