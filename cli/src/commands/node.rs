//! `tcmesh node`: what an operator declares about other nodes.

use tcmesh_config::Settings;

use crate::exit::{Exit, Outcome};
use crate::{outln, record};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Declare a silent node down for the whole mesh, until it is heard again
    ///
    /// Every node clears its caches once, and then waits for that node no longer. Make sure first
    /// that its applications are not running: what they invalidate would reach nobody.
    Retire {
        /// The node, as `tcmesh status` names it
        name: String,
    },
}

pub(super) fn run(
    Args {
        action: Action::Retire { name },
    }: Args,
    settings: &Settings,
) -> Outcome {
    let retired = tcmesh_agent::retire(&record::segment(settings)?, &name)?;
    outln!("retired {retired} until it is heard again")?;
    Ok(Exit::Done)
}
