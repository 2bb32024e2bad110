//! The `pfmtcacheadmin` command.

use std::process::ExitCode;

fn main() -> ExitCode {
    tcmesh_cli::tcache::main(tcmesh_cli::tcache::admin::run)
}
