//! The public API on real segments, within one process.

mod basics;
mod concurrent;
mod damage;
mod fixture;
mod groups;
mod lifecycle;
mod loading;
mod log;
mod model;
mod replies;
mod shelf;
