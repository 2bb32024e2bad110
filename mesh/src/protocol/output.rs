//! What a member tells its driver.

use super::host::ClearCause;
use super::identity::{LinkId, Origin, Peer, Role};

/// Something for the driver to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The link has something to send: call `poll_transmit`, whenever the link can take more,
    /// until it gives `None`.
    Transmit(LinkId),
    /// The member has forgotten the link: close it, and dial again if it is yours to dial.
    Close(LinkId, CloseReason),
}

/// Why the member gave up a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CloseReason {
    #[error("the peer has been silent for too long")]
    Silent,
    #[error("the peer has not been reading for too long")]
    Backlog,
    #[error("the peer's domain is no longer trusted")]
    Untrusted,
    #[error("this node's segment has been replaced")]
    NotLive,
}

/// What a peer did wrong. The member has forgotten that link, and no other.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("a frame of {0} bytes is over the limit")]
    Oversized(usize),
    #[error("the peer speaks protocol version {0}; upgrade the older side")]
    Version(u8),
    #[error("a frame cannot be decoded")]
    Malformed,
    #[error("a message came out of order")]
    OutOfOrder,
    #[error("a name is empty, too long or holds control characters")]
    BadName,
    #[error("a message refers to a member that the peer has not named")]
    Undefined,
    #[error("the peer may not speak for {0}")]
    NotItsOwn(String),
    #[error("the peer answered a heartbeat that was never sent")]
    Unasked,
    #[error("the peer describes a domain that cannot exist")]
    BadRoster,
    #[error("the peer sent more {0} than the limit")]
    TooMany(&'static str),
    #[error("the peer has this member's own name")]
    SameName,
    #[error("only gateways link one domain to another")]
    Foreign,
    #[error("the peer's domain is not trusted for this gateway")]
    Untrusted,
}

/// Why a node was not retired.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RetireError {
    #[error("no node is called {0}; `tcmesh status` lists the names")]
    Unknown(String),
    #[error("several nodes are called {name}; choose one of {}", candidates.join(", "))]
    Ambiguous {
        name: String,
        candidates: Vec<String>,
    },
    #[error("{0} is still heard; stop it first, and try again in a few seconds")]
    StillHeard(String),
    #[error("{0} is this node; stop it, and retire it from another")]
    Itself(String),
}

/// Who has applied how much of this member's stream.
///
/// A position is confirmed once every row has reached it. While anyone may be missing from the
/// rows, one of them has no position.
#[derive(Clone, Copy, Debug)]
pub struct Confirmations<'a> {
    /// Changes when rows come, go or are renamed. All rows must then be taken in one step.
    pub roster_version: u64,
    pub rows: &'a [Row],
    /// The rows that changed since the last poll; all of them with a new `roster_version`.
    pub changed: &'a [usize],
}

/// Another node, or a stand-in for nodes that are not known yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// `node` for a cousin, `node@domain` for others (`node@domain#id` where domains share a name).
    pub name: String,
    /// `None` until it has acknowledged this incarnation.
    pub position: Option<u64>,
    pub witness: Option<u64>,
    /// Waiting for it is of no use for now.
    pub unreachable: bool,
}

/// A snapshot for operators.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The other nodes and gateways of this domain, and any remote gateway that is linked.
    pub peers: Vec<PeerStatus>,
    /// Every other node and feed of the mesh, and stand-ins for those not known yet.
    pub origins: Vec<OriginStatus>,
    /// The links that the gateways of the mesh report, by display name.
    pub gateways: Vec<GatewayStatus>,
    /// `None` until every origin has been heard, and on a gateway.
    pub frontier_age_ms: Option<u64>,
    /// The origins that are overdue and so hold the frontier back, worst first.
    pub held_by: Vec<String>,
    /// Every origin is reachable, and has been applied up to a time since it became so.
    pub caught_up: bool,
    /// Members of this domain whose files list other nodes or gateways than ours.
    pub disagreeing: Vec<String>,
    /// The present pause between heartbeats to gateways.
    pub interval_ms: u64,
    pub counters: Counters,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerStatus {
    /// The display name.
    pub name: String,
    pub peer: Peer,
    pub connected: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OriginStatus {
    /// The display name, which `retire` accepts.
    pub name: String,
    pub origin: Origin,
    pub domain_name: String,
    pub role: Role,
    /// How long ago everything it had accepted was applied here (on a gateway: was heard of).
    pub frontier_age_ms: Option<u64>,
    /// Positions of its stream that are known of but not applied here.
    pub lag: u64,
    /// Positions of our stream that it has not acknowledged.
    pub unconfirmed: u64,
    pub reachable: bool,
    pub read_only: bool,
    pub retired: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewayStatus {
    pub name: String,
    pub origin: Origin,
    pub domain_name: String,
    pub reachable: bool,
    pub links: Vec<String>,
}

/// Totals since the member was built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub frames_sent: u64,
    pub frames_received: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub batches_applied: u64,
    /// Batches that a gateway had to ask upstream for, because its buffer lacked them.
    pub fetches: u64,
    pub violations: u64,
    pub(super) clears: [u64; ClearCause::ALL.len()],
}

impl Counters {
    pub fn clears(&self, cause: ClearCause) -> u64 {
        self.clears[cause as usize]
    }
}
