//! Whole-system tests: real processes, real shared memory and real QUIC, one module per topic.

mod harness;

mod command_line;
mod demo;
mod deploy;
mod fan_out;
mod faults;
mod groups;
mod lifecycle;
mod nats;
mod operations;
mod outage;
mod postgres;
mod store;
mod tcache;
