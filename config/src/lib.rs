//! Files, environment and flags in; checked, typed settings and topology out.
//!
//! ```text
//! flags ─┬─ Settings ─┬─ cache file ──── CacheFile ─┐
//! env ───┘            └─ domain files ──────────────┴─ Topology
//! ```
//!
//! An application needs only the cache file. This crate is loaded into users' processes, so it
//! starts no thread, prints nothing and contacts nothing.
//!
//! ```
//! use tcmesh_config::{CacheFile, Topology};
//!
//! let cache = CacheFile::parse(
//!     "pfmtcache.cfg",
//!     b"SHMKEY=0x70099\nAGENT_SVC=SPFMAGENT\nCACHE_NAME=RATES\nSIZE_MEM=1024\nSIZE_KEY=8\nSIZE_REC=64\n",
//! )?;
//! let domain = b"*DOMAIN\nbank\n*NODE\none\ntwo\n";
//! let topology = Topology::parse(&[("domain.m", domain)], Some(&cache))?;
//! assert_eq!(topology.cousins().count(), 2);
//! # Ok::<(), tcmesh_config::Error>(())
//! ```

#![forbid(unsafe_code)]

mod cache_file;
mod domain;
mod error;
mod feed;
mod item;
pub mod limits;
mod settings;
mod text;
mod topology;

pub use cache_file::{AgentSvc, CacheFile, CacheSpec, KeyField, KeyForm, Table};
pub use error::Error;
pub use feed::Feed;
pub use settings::Settings;
pub use topology::{Address, Gateway, GatewayType, Nats, Node, Timing, Topology};
