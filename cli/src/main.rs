//! The `tcmesh` command.

use std::process::ExitCode;

fn main() -> ExitCode {
    tcmesh_cli::exit::finish(tcmesh_cli::commands::run(std::env::args_os()))
}
