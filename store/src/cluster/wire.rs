//! What members say to each other. The encoding is positional: any change needs a new [`ALPN`].

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use super::plan::Plan;
use super::roster::{Entry, Era};
use crate::clock::{MS, Time, Version};
use crate::data::Record;
use crate::key::{Digest, Shards};

/// Names a member for as long as its segment keeps its records. Older members have lower ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Id(pub(crate) u64);

impl Id {
    /// The id at the length that operators and clients know.
    pub(crate) fn guid(self) -> u128 {
        xxhash_rust::xxh3::xxh3_128(&self.0.to_le_bytes())
    }
}

/// Who a member is and where it is found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Card {
    pub(crate) id: Id,
    pub(crate) name: String,
    /// For other members.
    pub(crate) address: SocketAddr,
    /// For clients. Empty if it listens on every address.
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) http_port: u16,
    /// Seconds since 1970.
    pub(crate) started: u64,
}

/// The first frame on a link, from each end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(crate) card: Card,
    /// When it last began to check in, by its own clock.
    pub(crate) run: Time,
}

/// Every later frame. A session keeps them in order.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message<'a> {
    Roster(Vec<Listing>),
    /// Records below `floor` were flushed.
    Eras {
        floor: Version,
        eras: Vec<Era>,
    },
    Marks(Vec<(Digest, Version)>),
    State(Box<State>),
    /// A write by the key's owner: older records are void, and a replica may take their place.
    Change {
        digest: Digest,
        version: Version,
        marked: bool,
        #[serde(borrow)]
        replica: Option<Parcel<'a>>,
    },
    /// Asks for an `Ack` of all before it. Every peer has acknowledged up to `stable`.
    Fence {
        number: u64,
        stable: u64,
    },
    Ack {
        number: u64,
        clock: Version,
    },
    /// Replicas that the sender has. One `Want` answers it.
    Offer {
        replicas: Vec<(Digest, Version)>,
        last: bool,
    },
    /// Answered by a `Replica` for each that is still there, and then by `Served`.
    Want(Vec<Digest>),
    Replica(#[serde(borrow)] Parcel<'a>),
    Served,
    /// The sender has all that it wanted up to the `last` offer.
    Filled,
    /// A single record of a shard that moves.
    Single(#[serde(borrow)] Parcel<'a>),
    /// Ends a hand-over.
    Handed(u64),
    Taken {
        handover: u64,
        whole: bool,
    },
    Ping,
    Pong,
    /// The sender has handed everything over, and its id will not return.
    Bye,
    /// A command from a client that does not pick the node itself.
    Ask {
        number: u64,
        #[serde(borrow)]
        words: Vec<&'a Bytes>,
    },
    /// The reply, in RESP2.
    Answer {
        number: u64,
        #[serde(borrow)]
        reply: &'a Bytes,
    },
}

/// A member as the sender knows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listing {
    pub(crate) entry: Entry,
    /// The sender has a session with it.
    pub(crate) linked: bool,
    /// The sender knows of every write that it may have missed.
    pub(crate) vouched: bool,
}

/// Where the sender stands towards the receiver. The first one follows all that the sender knew when
/// the session began.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct State {
    pub(crate) phase: Phase,
    pub(crate) leaving: bool,
    pub(crate) stray: bool,
    pub(crate) sees_you_active: bool,
    /// The shards for which it ranks first.
    pub(crate) owns: Shards,
    /// It does not serve these, holds none of their single records, and ranks below the receiver
    /// for as long as `plan` stands.
    pub(crate) yields: Shards,
    pub(crate) plan: Plan,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Phase {
    /// It may have missed writes.
    CheckingIn,
    /// It exchanges replicas, and owns nothing yet.
    Filling,
    Active,
}

/// A record on its way.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Parcel<'a> {
    #[serde(borrow)]
    pub(crate) key: &'a Bytes,
    #[serde(borrow)]
    value: &'a Bytes,
    pub(crate) version: Version,
    /// Milliseconds left, so that no clocks are compared.
    ttl: Option<u64>,
}

impl<'a> Parcel<'a> {
    pub(crate) fn of(record: &Record<'a>, now: Time) -> Self {
        Self {
            key: Bytes::new(record.key),
            value: Bytes::new(record.value),
            version: record.version,
            ttl: record.ttl(now),
        }
    }

    pub(crate) fn open(&self, replicated: bool, now: Time) -> Record<'a> {
        Record {
            key: self.key,
            value: self.value,
            version: self.version,
            replicated,
            expires: self.ttl.map(|ttl| ttl.saturating_add(now / MS)),
        }
    }
}

/// Appends a frame: a 32-bit little-endian length, then that many bytes.
pub(crate) fn frame(message: &impl Serialize, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(&[0; 4]);
    postcard::serialize_with_flavor(message, Append(out)).expect("every sequence has a length");
    let len = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&len.to_le_bytes());
}

struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

pub(crate) const ALPN: &[u8] = b"tcmesh-store/1";
pub(crate) const MAX_FRAME: usize = crate::limits::MAX_REPLY + (1 << 20);
