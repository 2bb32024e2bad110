//! `tcmesh gateway`: one `*GATEWAY` entry, in the foreground.

use tcmesh_config::Settings;
use tcmesh_gateway::Relay;
use tcmesh_mesh::daemon::{Error, Setup};

use crate::daemon;
use crate::exit::{Exit, Outcome};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The *GATEWAY entry to run
    name: String,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    daemon::start_log()?;
    let settings = settings.clone();
    let load = move || load(&args.name, &settings);
    let setup = load()?;
    daemon::block_on(async {
        let daemon = daemon::bind(setup, move || Ok(load()?))?;
        daemon.run(Relay).await?;
        Ok(Exit::Done)
    })
}

/// The cache file is optional. If named, it says which services lead to gateways.
fn load(name: &str, settings: &Settings) -> Result<Setup, Error> {
    let cache = settings.cache_file_if_named()?;
    let topology = settings.topology(cache.as_ref())?;
    Setup::gateway(topology, name, settings.certs_dir()?)
}
