//! The daemon that joins a node's segment to the mesh.
//!
//! ```text
//!  applications ─ futex ─▶ bell thread ─ waker ─▶ runtime thread ══ QUIC ══ cousins, gateways
//!       ▲                                          reads the log, applies what comes,
//!       └───────────────── futex ───────────────── publishes confirmations and the frontier
//! ```
//!
//! Everything between an agent and the programs of its node goes through the segment, so `IPCPERM`
//! alone decides who may talk to it.

#![forbid(unsafe_code)]

mod bell;
mod bridge;
mod host;
mod meter;
mod node;
mod replies;
mod request;
pub mod status;
pub mod verify;

pub use host::Agent;
pub use node::Node;
pub use request::retire;

/// Why an agent cannot run, or did not do what it was asked.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Segment(#[from] cachecore::Error),
    #[error(
        "the cache file has no AGENT_SVC, so this node needs no agent\n  help: add AGENT_SVC=SPFMAGENT"
    )]
    NoService,
    #[error(
        "the segment was made without AGENT_SVC, so it has no log\n  \
         help: run `tcmesh segment delete`; the agent then makes a new one"
    )]
    NoLog,
    #[error(
        "another agent runs on this segment\n  help: stop it, or give this node a SHMKEY of its own"
    )]
    Occupied,
    #[error("cannot start a thread: {0}")]
    Thread(std::io::Error),
    #[error(
        "this node's agent does not answer\n  help: start `tcmesh agent`; `tcmesh status` shows its state"
    )]
    NoAnswer,
    /// The agent cannot make sense of a request, in its own words.
    #[error("{0}")]
    BadRequest(String),
    /// It will not do it as things stand.
    #[error("{0}")]
    Declined(String),
    #[error("another `tcmesh verify` runs on this node")]
    Verifying,
}
