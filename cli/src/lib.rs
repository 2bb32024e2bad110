//! What the tcmesh executables are made of. This is no public interface: applications use `cachecore`.

#![forbid(unsafe_code)]
// `println!` panics on a closed pipe. Write through `output` instead.
#![deny(clippy::print_stdout, clippy::print_stderr)]

pub mod commands;
pub mod daemon;
pub mod exit;
pub mod flags;
pub mod monitoring;
pub mod output;
pub mod record;
pub mod systemd;
pub mod tcache;
pub mod testbed;
