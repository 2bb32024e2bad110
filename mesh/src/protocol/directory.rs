//! Everything a member knows about each other member and domain, in one table.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::sync::{Arc, Weak};

use super::confirm::Receipt;
use super::frontier::Progress;
use super::identity::{DomainId, LinkId, Origin, Role};
use super::output::Violation;
use super::route::{Reach, Route};
use super::stream::Stream;
use super::time::{NEVER, Time};
use super::wire::{Id, Listing};

/// Slots are never reused, because every link's dictionary refers to them.
#[derive(Default)]
pub(super) struct Directory {
    entries: Vec<Entry>,
    pub domains: Vec<Domain>,
    domain_index: BTreeMap<DomainId, usize>,
    /// Counts changes of display names.
    pub renames: u64,
}

impl Directory {
    /// The slot of a member, or with an empty name of the domain itself. `None` when full.
    pub fn intern(&mut self, id: DomainId, name: &str) -> Option<Slot> {
        let domain = match self.domain_index.get(&id) {
            Some(&domain) => domain,
            None => self.add_domain(id)?,
        };
        if name.is_empty() {
            return Some(self.domains[domain].slot);
        }
        if let Some(&slot) = self.domains[domain].members.get(name) {
            return Some(slot);
        }
        let slot = self.add_entry(id, name, domain)?;
        self.domains[domain].members.insert(name.into(), slot);
        Some(slot)
    }

    fn add_domain(&mut self, id: DomainId) -> Option<usize> {
        let index = self.domains.len();
        let slot = self.add_entry(id, "", index)?;
        self.domains.push(Domain {
            id,
            slot,
            name: String::new(),
            members: BTreeMap::new(),
            listings: Vec::new(),
        });
        self.domain_index.insert(id, index);
        Some(index)
    }

    fn add_entry(&mut self, id: DomainId, name: &str, domain: usize) -> Option<Slot> {
        if self.entries.len() == MAX_SLOTS {
            return None;
        }
        self.entries.push(Entry {
            origin: Origin {
                domain: id,
                name: name.into(),
            },
            domain,
            fact: None,
            heard: NEVER,
            kind: None,
            claim: Claim::None,
            retired_at: NEVER,
            retirement_known: NEVER,
            returned: false,
            retired: false,
            route: None,
            reach: Reach::default(),
            progress: Progress::default(),
            stream: Stream::default(),
            receipt: Receipt::default(),
        });
        Some(Slot(self.entries.len() as Id - 1))
    }

    /// One copy of equal listings, so that they are stored, sent and read once per domain.
    pub fn share(
        &mut self,
        domain: usize,
        listing: Listing<Slot>,
    ) -> Result<Arc<Listing<Slot>>, Violation> {
        let known = &mut self.domains[domain].listings;
        known.retain(|weak| weak.strong_count() > 0);
        let mut live = known.iter().filter_map(Weak::upgrade);
        if let Some(same) = live.find(|other| **other == listing) {
            return Ok(same);
        }
        if self.domains.iter().map(|d| d.listings.len()).sum::<usize>() >= MAX_LISTINGS {
            return Err(Violation::TooMany("descriptions of domains"));
        }
        let shared = Arc::new(listing);
        self.domains[domain].listings.push(Arc::downgrade(&shared));
        Ok(shared)
    }

    pub fn rename(&mut self, domain: usize, name: &str) {
        if self.domains[domain].name != name {
            self.domains[domain].name = name.into();
            self.renames += 1;
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.entries.len() as Id).map(Slot)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Slot, &Entry)> {
        self.slots().zip(&self.entries)
    }

    pub fn members(&self, domain: usize) -> impl Iterator<Item = (Slot, &Entry)> + Clone {
        let slots = self.domains[domain].members.values();
        slots.map(|&slot| (slot, &self[slot]))
    }
}

impl Index<Slot> for Directory {
    type Output = Entry;

    fn index(&self, slot: Slot) -> &Entry {
        &self.entries[slot.index()]
    }
}

impl IndexMut<Slot> for Directory {
    fn index_mut(&mut self, slot: Slot) -> &mut Entry {
        &mut self.entries[slot.index()]
    }
}

/// An index into the directory, and our [`Id`] for that entry on every link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slot(pub Id);

impl Slot {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

pub(super) struct Domain {
    pub id: DomainId,
    /// The entry that stands for the whole domain.
    pub slot: Slot,
    /// Empty until a card has given it.
    pub name: String,
    members: BTreeMap<String, Slot>,
    listings: Vec<Weak<Listing<Slot>>>,
}

pub(super) struct Entry {
    pub origin: Origin,
    pub domain: usize,
    pub fact: Option<Fact>,
    /// It was running at this time or later. Unlike the fact, this survives a restart.
    pub heard: Time,
    /// Its part in the roster; `None` if nobody who counts lists it.
    pub kind: Option<Kind>,
    pub claim: Claim,
    /// When an operator last retired it, whether or not that still holds.
    pub retired_at: Time,
    /// When that retirement arrived here, which is surely not before it was declared.
    pub retirement_known: Time,
    /// It has been heard since then, so that retirement is over for good.
    pub returned: bool,
    pub retired: bool,
    pub route: Option<Route>,
    pub reach: Reach,
    pub progress: Progress,
    pub stream: Stream,
    pub receipt: Receipt,
}

impl Entry {
    pub fn is_domain(&self) -> bool {
        self.origin.name.is_empty()
    }

    pub fn card(&self) -> Option<&Card> {
        self.fact.as_ref().map(|fact| &*fact.card)
    }

    pub fn incarnation(&self) -> Option<u64> {
        self.card()?.incarnation
    }

    pub fn holds_frontier(&self) -> bool {
        !self.retired && self.kind.is_some_and(Kind::may_invalidate)
    }
}

/// At `time` or later, the member had this card, and its log reached no further than `head`.
pub(super) struct Fact {
    pub card: Arc<Card>,
    pub head: u64,
    pub time: Time,
    /// When the card arrived here.
    pub arrived: Time,
    /// The link that brought all of this, and need not be told it.
    pub via: Option<LinkId>,
}

impl Fact {
    /// The member has vouched for the card since it arrived, so no older one can displace it.
    pub fn is_settled(&self) -> bool {
        self.time >= self.arrived
    }
}

/// What a member says about itself and its domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Card {
    /// Random for each start. Cards of one run are ordered by `serial`; runs are not ordered.
    pub run: u64,
    pub serial: u64,
    pub role: Role,
    /// `None` for a relay, which has no log.
    pub incarnation: Option<u64>,
    pub stale_limit: Option<u64>,
    pub listing: Arc<Listing<Slot>>,
    /// A relay's peers, each with whether its link has gone quiet.
    pub links: Vec<(Slot, bool)>,
    /// How many origins and domains this incarnation has stopped listing, and the latest of them.
    pub drop_count: u16,
    pub dropped: Vec<Slot>,
}

impl Card {
    pub fn edition(&self) -> u32 {
        self.run.wrapping_add(self.serial) as u32
    }

    /// The domains that the gateway in `slot` trusts, by this card.
    pub fn trusts(&self, slot: Slot) -> &[Slot] {
        let mut gateways = self.listing.gateways.iter();
        let own = gateways.find(|gateway| gateway.member == slot);
        own.map_or(&[], |gateway| &gateway.trusts)
    }
}

/// Where cards disagree about an entry, the later variant wins. The numbers are stored in cursors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    UnheardDomain = 1,
    Domain = 2,
    /// Nobody has said what lies behind it.
    UnheardGateway = 3,
    Gateway = 4,
    ReadOnly = 5,
    Feed = 6,
    Node = 7,
}

impl Kind {
    pub fn is_unheard(self) -> bool {
        matches!(self, Self::UnheardDomain | Self::UnheardGateway)
    }

    pub fn has_log(self) -> bool {
        matches!(self, Self::ReadOnly | Self::Feed | Self::Node)
    }

    pub fn may_invalidate(self) -> bool {
        self.is_unheard() || matches!(self, Self::Feed | Self::Node)
    }

    pub fn may_cache(self) -> bool {
        self.is_unheard() || matches!(self, Self::ReadOnly | Self::Node)
    }
}

/// Whether our own card names an entry as a source of invalidations. Stored in cursors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claim {
    None = 0,
    Listed = 1,
    Learnt = 2,
}

/// Names and domains that one run of a member can ever learn.
pub(super) const MAX_SLOTS: usize = 16384;
const MAX_LISTINGS: usize = 4096;
