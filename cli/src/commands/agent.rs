//! `tcmesh agent`: the node's daemon, in the foreground.

use std::sync::Arc;

use tcmesh_agent::Agent;
use tcmesh_config::{CacheFile, Settings};
use tcmesh_mesh::daemon::{Error, Setup};

use crate::daemon;
use crate::exit::{Exit, Outcome};
use crate::monitoring::{MonitorFlags, RobotFlags, Services};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    monitor: MonitorFlags,
    #[command(flatten)]
    robots: RobotFlags,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    daemon::start_log()?;
    let file = settings.cache_file()?;
    Agent::check(&file)?;
    let setup = load(settings, &file)?;
    for warning in &file.warnings {
        tracing::warn!("{warning}");
    }
    let (for_agent, for_daemon) = (settings.clone(), settings.clone());
    let agent = Agent::new(file, &setup, move || for_agent.cache_file());
    daemon::block_on(async {
        let daemon = daemon::bind(setup.clone(), move || {
            Ok(load(&for_daemon, &for_daemon.cache_file()?)?)
        })?;
        let node = Arc::new(agent.node(daemon.handle(), &setup));
        let _services = Services::from_flags(&args.monitor, Some(&args.robots), node)?;
        match daemon.run(agent).await {
            Ok(()) => Ok(Exit::Done),
            Err(Error::Host(error)) => match error.downcast::<tcmesh_agent::Error>() {
                Ok(error) => Err((*error).into()),
                Err(error) => Err(Error::Host(error).into()),
            },
            Err(error) => Err(error.into()),
        }
    })
}

fn load(settings: &Settings, file: &CacheFile) -> Result<Setup, Error> {
    let topology = settings.topology(Some(file))?;
    let name = topology.this_node(settings.node.as_deref())?.name.clone();
    Setup::node(topology, &name, settings.certs_dir()?, file)
}
