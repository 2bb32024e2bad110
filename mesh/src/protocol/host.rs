//! What the protocol needs from the host: a log to read, and caches to apply invalidations to.

use serde::{Deserialize, Serialize};

use super::identity::Origin;

/// The log of invalidations that were accepted here.
///
/// Positions start at 0 and increase, but need not be consecutive.
pub trait Source: Send {
    /// A random number that names this log. It is read once; a new log needs a new member.
    fn incarnation(&self) -> u64;

    /// The position that covers everything accepted so far.
    fn head(&mut self) -> u64;

    /// What follows `after`, in about `max_bytes`. `None` means "not yet", and is tried again soon.
    ///
    /// What cannot be replayed is returned as [`Op::Lost`]. From honest peers `after` is 0, an
    /// earlier head or an earlier `to`; any other value below the head must not cause a panic.
    /// A batch too large for a frame (over 240 KiB) makes its receivers clear.
    fn read(&mut self, after: u64, max_bytes: usize) -> Option<Batch>;

    /// Whether this is still the log, and the segment, that applications use.
    ///
    /// Asked after a heartbeat or acknowledgement is composed and before it leaves. After one
    /// `false` the member closes all its links and says nothing more.
    fn is_live(&mut self) -> bool;

    /// The latest time up to which [`head`](Self::head) is known to cover everything; asked just
    /// before it. A feed that trails its database returns an earlier time, or `None` for never.
    fn complete_until(&mut self, now: u64) -> Option<u64> {
        Some(now)
    }
}

/// The caches of a node, and its memory of how far each stream has been applied.
///
/// Calls come in an order that is safe to interrupt anywhere: apply or clear, then save the
/// cursor, then move the frontier.
pub trait Sink: Send {
    /// Applies `ops`, which may repeat earlier ones and come unchecked from a peer.
    ///
    /// The latest witness returned travels back to `origin` with this node's acknowledgements.
    fn apply(&mut self, origin: &Origin, ops: &[Op]) -> Option<u64>;

    /// Drops every record of every cache, and cancels loads in flight.
    fn clear_all(&mut self, cause: ClearCause);

    /// Every saved cursor. Called once, at the start.
    fn load_cursors(&mut self) -> Vec<(Origin, Cursor)>;

    /// Called after each batch and each heartbeat of `origin`, so it should be cheap.
    fn save_cursor(&mut self, origin: &Origin, cursor: Cursor);

    fn remove_cursor(&mut self, origin: &Origin);

    /// Everything accepted anywhere up to `time` has been applied. One member only raises it;
    /// after a restart it may begin below the stored value, and the later of the two holds.
    fn set_frontier(&mut self, time: u64);
}

/// The ops between the position asked for (exclusive) and `to` (inclusive). There may be none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    pub to: u64,
    pub ops: Vec<Op>,
}

/// One entry of a stream. Variants are only ever appended: their order is the wire format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
    /// Keys of `key_len` bytes each, laid end to end.
    Keys {
        cache: String,
        key_len: u32,
        #[serde(with = "serde_bytes")]
        keys: Vec<u8>,
    },
    /// The application cleared the cache.
    Clear {
        cache: String,
    },
    /// Invalidations that may have touched the cache cannot be replayed.
    Lost {
        cache: String,
    },
    Tag {
        cache: String,
        tag: u64,
    },
    Prefix {
        cache: String,
        #[serde(with = "serde_bytes")]
        prefix: Vec<u8>,
    },
    /// A canary of `tcmesh verify`.
    Probe {
        id: u64,
        plant: bool,
    },
}

/// What a node remembers of one origin. The sink stores all four words as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    pub incarnation: u64,
    pub position: u64,
    pub spare: [u64; 2],
}

/// The kind of gap that made the protocol clear every cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ClearCause {
    /// An origin's log, or the node's own segment, was seen for the first time.
    NewIncarnation,
    /// An origin was retired, perhaps with invalidations unsent.
    Retired,
    /// An origin left the topology, or became read-only.
    Removed,
    /// A batch held ops that this version cannot read, or was too large to send.
    Unreadable,
}

impl ClearCause {
    pub const ALL: [Self; 4] = [
        Self::NewIncarnation,
        Self::Retired,
        Self::Removed,
        Self::Unreadable,
    ];

    /// A label for logs and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NewIncarnation => "new_incarnation",
            Self::Retired => "retired",
            Self::Removed => "removed",
            Self::Unreadable => "unreadable",
        }
    }
}

/// The most origins that a mesh may have, and so the most cursors that a sink must hold.
pub const MAX_ORIGINS: usize = 4096;
