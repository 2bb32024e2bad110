//! `tcmesh postgres`: what a feed keeps in its database.

use tcmesh_config::Settings;
use tcmesh_gateway::postgres;
use tcmesh_mesh::daemon::Setup;

use crate::exit::{Exit, Failure, Outcome};
use crate::{daemon, outln};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Remove a stopped gateway's publication and replication slot
    Remove {
        /// The *GATEWAY entry, with GWTYPE=POSTGRES
        gateway: String,
    },
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    let Action::Remove { gateway } = args.action;
    let topology = settings.topology(settings.cache_file_if_named()?.as_ref())?;
    let setup = Setup::gateway(topology, &gateway, settings.certs_dir()?)?;
    let removed = daemon::block_on(async { Ok(postgres::remove(&setup).await?) })?;
    for (what, found) in [("slot", removed.slot), ("publication", removed.publication)] {
        let outcome = if found { "Removed the" } else { "There is no" };
        outln!("{outcome} {what} {}", removed.name)?;
    }
    Ok(Exit::Done)
}

impl From<postgres::Error> for Failure {
    fn from(error: postgres::Error) -> Self {
        match error.is_in_settings() {
            true => Self::usage(error),
            false => Self::other(error),
        }
    }
}
