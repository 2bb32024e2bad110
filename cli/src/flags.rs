//! The flags that every command takes, before or after its name.

use std::path::PathBuf;

use clap::builder::NonEmptyStringValueParser;
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use tcmesh_config::Settings;

use crate::exit::Failure;

/// Adds the flags to `command` and to all its subcommands.
///
/// They are not clap's global flags, which would drop a `--domain` before the subcommand in favour
/// of one after it.
pub fn add(command: Command) -> Command {
    let flag = |name: &'static str, value: &'static str, help: &'static str| {
        Arg::new(name)
            .long(name)
            .value_name(value)
            .help(help)
            .help_heading("Settings")
            .value_parser(value_parser!(PathBuf))
    };
    command
        .args([
            flag("config", "FILE", "The cache file [env: TCACHECONF]"),
            flag(
                "domain",
                "FILE",
                "The domain file; repeat to lay one over another [env: TCMESH_DOMAIN]",
            )
            .action(ArgAction::Append),
            flag(
                "node",
                "NAME",
                "This node; by default the one with this host's name [env: TCMESH_NODE]",
            )
            .value_parser(NonEmptyStringValueParser::new()),
            flag(
                "certs",
                "DIR",
                "The domain's certificate folder [env: TCMESH_CERTS]",
            ),
            flag(
                "state",
                "DIR",
                "What one daemon keeps between runs; none needs it today [env: TCMESH_STATE]",
            ),
        ])
        .mut_subcommands(add)
}

/// Reads the flags that [`add`] added, over the environment. The later of two flags wins.
pub fn settings(matches: &ArgMatches) -> Result<Settings, Failure> {
    let mut settings = Settings::default();
    for level in std::iter::successors(Some(matches), |level| Some(level.subcommand()?.1)) {
        let path = |name| level.get_one::<PathBuf>(name).cloned();
        settings.config = path("config").or(settings.config);
        settings
            .domain
            .extend(level.get_many("domain").into_iter().flatten().cloned());
        settings.node = level.get_one("node").cloned().or(settings.node);
        settings.certs = path("certs").or(settings.certs);
        settings.state = path("state").or(settings.state);
    }
    Ok(settings.over_env()?)
}
