//! `tcmesh segment`: makes or removes this node's shared memory.

use cachecore::internal::{self, Admin};
use tcmesh_config::Settings;

use crate::exit::{Exit, Outcome};
use crate::{outln, output};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make the segment of the cache file; an error if it exists
    Create,
    /// Remove it with all its records, without asking; a running agent makes a new one
    Delete,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    let file = settings.cache_file()?;
    match args.action {
        Action::Create => {
            file.warnings.iter().for_each(output::warning);
            let size = Admin::new(&internal::create(&file)?)?.size();
            outln!("created segment {:#x} of {} KB", file.shm_key, size / 1024)?;
        }
        Action::Delete => {
            internal::delete(&file)?;
            outln!("deleted segment {:#x}", file.shm_key)?;
        }
    }
    Ok(Exit::Done)
}
