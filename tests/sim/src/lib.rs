//! A deterministic simulator that runs the real protocol against a model of everything else.
//!
//! ```text
//!   schedule ── faults, loads, invalidations ──▶ world ── what was served ──▶ checker
//!                                                  │
//!                              hosts (clock, model segment, Member) and wires
//! ```
//!
//! One thread, one seeded generator and a simulated clock: a seed replays a run exactly.

mod application;
mod checker;
mod clock;
pub mod fuzz;
mod network;
mod plan;
pub mod scale;
pub mod schedule;
mod segment;
mod world;

pub use checker::{Failure, Promise};
pub use plan::{Part, Plan};
pub use segment::{KEYS, Sabotage};
pub use world::World;
