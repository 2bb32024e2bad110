//! Frames: a version byte, then postcard messages end to end.
//!
//! Postcard is positional. Appending a variant is compatible only if older peers never get it;
//! any other change needs a new [`VERSION`].

use std::collections::VecDeque;
use std::mem;

use serde::{Deserialize, Serialize};

use super::identity::{DomainId, Role};
use super::output::Violation;
use super::{MAX_FRAME, VERSION};

/// The sender's number for a member or domain, given once per link by [`Message::Define`].
pub(super) type Id = u16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Message<'a> {
    /// Opens every heartbeat, and so every link. Later offsets count from the arrival of `echo`.
    Clock {
        token: u64,
        echo: Option<u64>,
        /// The next heartbeat follows within this time.
        interval: u32,
    },
    /// An empty name stands for the domain itself.
    Define {
        id: Id,
        domain: DomainId,
        name: &'a str,
    },
    /// `Card` and `Head` set what the next `Fresh` for that member vouches for.
    Card {
        id: Id,
        card: WireCard,
    },
    Head {
        id: Id,
        head: u64,
    },
    /// Card and head of `count` consecutive members were current at `offset` or later.
    Fresh {
        first: Id,
        count: u16,
        offset: i64,
    },
    /// An operator retired the member at `offset`.
    Retired {
        id: Id,
        offset: i64,
    },
    Subscribe {
        origin: Id,
        incarnation: u64,
        after: u64,
    },
    Unsubscribe {
        origin: Id,
    },
    /// Asks once for batches from before the subscription's position.
    Fetch {
        origin: Id,
        after: u64,
    },
    Data {
        origin: Id,
        incarnation: u64,
        after: u64,
        to: u64,
        /// It causes a clear, so it is only for those whose cursor is exactly `after`.
        lossy: bool,
        /// A postcard `Vec<Op>`, which relays pass on unread.
        #[serde(with = "serde_bytes")]
        ops: &'a [u8],
    },
    /// Refers to the incarnation that the sender is subscribed to.
    Ack {
        origin: Id,
        node: Id,
        ack: Ack,
    },
    /// The path to the origin has changed: everyone downstream acknowledges again.
    Reack {
        origin: Id,
        hops: u16,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct WireCard {
    pub run: u64,
    pub serial: u64,
    pub role: Role,
    pub incarnation: Option<u64>,
    pub stale_limit: Option<u64>,
    /// `None` repeats the last listing sent on this link for the same domain.
    pub listing: Option<Listing<Id>>,
    pub links: Vec<(Id, bool)>,
    pub drop_count: u16,
    pub dropped: Vec<Id>,
}

/// A domain as one member's files describe it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Listing<T> {
    pub domain_name: String,
    /// Each with its `READ_ONLY`.
    pub nodes: Vec<(T, bool)>,
    pub gateways: Vec<ListedGateway<T>>,
    /// Domains that the gateways say they trust, though the files do not show it.
    pub learnt: Vec<T>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ListedGateway<T> {
    pub member: T,
    pub feed: bool,
    pub trusts: Vec<T>,
}

impl<T: Copy> Listing<T> {
    /// Renumbers every member and domain. `convert` is told `true` where it must be a domain.
    pub fn renumber<U, E>(
        &self,
        mut convert: impl FnMut(T, bool) -> Result<U, E>,
    ) -> Result<Listing<U>, E> {
        let mut listing = Listing {
            domain_name: self.domain_name.clone(),
            nodes: Vec::with_capacity(self.nodes.len()),
            gateways: Vec::with_capacity(self.gateways.len()),
            learnt: Vec::with_capacity(self.learnt.len()),
        };
        for &(node, read_only) in &self.nodes {
            listing.nodes.push((convert(node, false)?, read_only));
        }
        for gateway in &self.gateways {
            let member = convert(gateway.member, false)?;
            let trusts = gateway.trusts.iter().map(|&domain| convert(domain, true));
            listing.gateways.push(ListedGateway {
                member,
                feed: gateway.feed,
                trusts: trusts.collect::<Result<_, _>>()?,
            });
        }
        for &domain in &self.learnt {
            listing.learnt.push(convert(domain, true)?);
        }
        Ok(listing)
    }
}

/// A node has applied a stream up to `position`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ack {
    pub position: u64,
    /// Names the node's card, so that the origin counts the ack only once it knows whom that lists.
    pub edition: u32,
    pub witness: Option<u64>,
    /// How many gateways have passed it on.
    pub hops: u16,
}

/// The messages of one frame.
pub(super) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(frame: &'a [u8]) -> Result<Self, Violation> {
        match frame {
            _ if frame.len() > MAX_FRAME => Err(Violation::Oversized(frame.len())),
            [] | [VERSION] => Err(Violation::Malformed),
            [VERSION, messages @ ..] => Ok(Self(messages)),
            [version, ..] => Err(Violation::Version(*version)),
        }
    }

    pub fn next(&mut self) -> Result<Option<Message<'a>>, Violation> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let (message, rest) =
            postcard::take_from_bytes(self.0).map_err(|_| Violation::Malformed)?;
        self.0 = rest;
        Ok(Some(message))
    }
}

/// Packs messages into as few frames as fit them.
#[derive(Default)]
pub(super) struct Writer {
    full: VecDeque<Vec<u8>>,
    open: Vec<u8>,
}

impl Writer {
    pub fn push(&mut self, message: &Message<'_>) {
        if self.open.is_empty() {
            self.open.reserve(SMALL_FRAME);
            self.open.push(VERSION);
        }
        let start = self.open.len();
        self.open = postcard::to_extend(message, mem::take(&mut self.open))
            .expect("a vector takes any message");
        if self.open.len() > MAX_FRAME {
            let mut next = vec![VERSION];
            next.extend(self.open.drain(start..));
            self.full.push_back(mem::replace(&mut self.open, next));
        }
    }

    pub fn len(&self) -> usize {
        self.full.len() * MAX_FRAME + self.open.len()
    }

    pub fn pop(&mut self) -> Option<Vec<u8>> {
        let full = self.full.pop_front();
        full.or_else(|| (!self.open.is_empty()).then(|| mem::take(&mut self.open)))
    }
}

/// Holds one key or one acknowledgement without growing.
const SMALL_FRAME: usize = 128;
