//! The store, as real processes. The tests that are ignored use redis-cli and redis-py.

mod client;
mod cluster;
mod commands;
mod history;
mod membership;
mod operating;
mod real_clients;
