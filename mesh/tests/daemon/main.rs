//! Daemons with real QUIC on loopback, each on a thread of its own.

mod links;
mod node;
mod refusals;
mod relay;
mod reloads;
mod site;
mod transport;
