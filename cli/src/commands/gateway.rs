//! `tcmesh gateway`: one `*GATEWAY` entry, in the foreground.

use std::sync::Arc;

use tcmesh_config::Settings;
use tcmesh_gateway::Relay;
use tcmesh_mesh::daemon::{Error, Setup};
use tcmesh_monitor::mesh::{Gateway, Member};

use crate::daemon;
use crate::exit::{Exit, Outcome};
use crate::monitoring::{MonitorFlags, Services};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The *GATEWAY entry to run
    name: String,
    #[command(flatten)]
    monitor: MonitorFlags,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    daemon::start_log()?;
    let settings = settings.clone();
    let load = move || load(&args.name, &settings);
    let setup = load()?;
    daemon::block_on(async {
        let daemon = daemon::bind(setup.clone(), move || Ok(load()?))?;
        let gateway = Arc::new(Gateway(Member::new(daemon.handle(), &setup)));
        let _services = Services::from_flags(&args.monitor, None, gateway)?;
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
