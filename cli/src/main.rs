//! The `tcmesh` command.

fn main() {}
