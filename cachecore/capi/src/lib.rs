//! `libpfmTCache`: the C interface of Tmax TCache, over a tcmesh segment.
//!
//! ```text
//!  C caller ─▶ read, write, item, invalidate ─▶ caches (one table per process) ─▶ cachecore
//!                 │ boundary: pointers, panics, the last error
//!                 └ tickets (one memory per thread)
//! ```
//!
//! The comments on the exported items become `include/pfmTCache.h`, so they speak to C programmers.
//! Nothing here takes a lock, since a fork would freeze it.

// The whole crate is the C boundary, and its names are C's.
#![allow(unsafe_code, non_snake_case, non_camel_case_types)]
// What the pointers must point to is said once, at the top of the header.
#![allow(clippy::missing_safety_doc)]

mod boundary;
mod caches;
mod codes;
mod invalidate;
mod item;
mod read;
mod tickets;
mod write;
