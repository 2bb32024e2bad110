//! The card that this member publishes about itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::directory::{Card, Claim, Directory, MAX_SLOTS, Slot};
use super::heartbeat::alike;
use super::identity::Role;
use super::member::Member;
use super::settings::{Settings, SettingsError};
use super::wire::{ListedGateway, Listing};

pub(super) struct OwnCard {
    pub card: Arc<Card>,
    /// What the settings alone say.
    listing: Listing<Slot>,
}

impl OwnCard {
    /// Also returns the member's own slot.
    pub fn new(
        directory: &mut Directory,
        settings: &Settings,
        run: u64,
        role: Role,
        incarnation: Option<u64>,
    ) -> Result<(Slot, Self), SettingsError> {
        let me = directory.intern(settings.domain, &settings.name);
        let listing = list(directory, settings, role, incarnation.is_some())?;
        let card = Arc::new(Card {
            run,
            serial: 0,
            role,
            incarnation,
            stale_limit: settings.stale_limit_ms,
            listing: Arc::new(listing.clone()),
            links: Vec::new(),
            drop_count: 0,
            dropped: Vec::new(),
        });
        Ok((me.ok_or(FULL)?, Self { card, listing }))
    }

    pub fn relist(
        &mut self,
        directory: &mut Directory,
        settings: &Settings,
    ) -> Result<(), SettingsError> {
        let has_log = self.card.incarnation.is_some();
        self.listing = list(directory, settings, self.card.role, has_log)?;
        Ok(())
    }
}

impl Member {
    pub(super) fn update_own_card(&mut self) {
        let mut listing = self.own.listing.clone();
        let claims = self.claims();
        let learnt = claims.iter().filter(|&(_, &claim)| claim == Claim::Learnt);
        listing.learnt = learnt.map(|(&slot, _)| slot).collect();
        self.directory.rename(self.domain, &listing.domain_name);

        let mut card = Card::clone(&self.own.card);
        card.stale_limit = self.settings.stale_limit_ms;
        if *card.listing != listing {
            card.listing = Arc::new(listing);
        }
        if self.is_relay() {
            card.links = self.neighbours();
        }
        if self.sink.is_some() {
            self.record_claims(&claims, &mut card);
        }
        if card == *self.own.card {
            return;
        }
        card.serial += 1;
        if !alike(&self.own.card, &card) {
            self.pace.hurry(self.now, true);
        }
        self.own.card = Arc::new(card);
        self.spread_news();
        if self.sink.is_some() {
            // Acknowledgements name the card, and origins will stop counting the old one.
            for origin in self.directory.slots() {
                self.acknowledge(origin);
            }
        }
    }

    /// The origins and domains that our card names as sources of invalidations.
    fn claims(&self) -> BTreeMap<Slot, Claim> {
        let listing = &self.own.listing;
        let mut claims = BTreeMap::new();
        for gateway in &listing.gateways {
            match self.directory[gateway.member].card() {
                Some(card) => {
                    let trusts = card.trusts(gateway.member).iter();
                    claims.extend(trusts.map(|&domain| (domain, Claim::Learnt)));
                }
                // What an earlier run learnt stands until every gateway has spoken again.
                None => {
                    let domains = self.directory.domains.iter().map(|domain| domain.slot);
                    let learnt = domains.filter(|&d| self.directory[d].claim == Claim::Learnt);
                    claims.extend(learnt.map(|domain| (domain, Claim::Learnt)));
                }
            }
        }
        let writers = listing.nodes.iter().filter(|(_, read_only)| !read_only);
        claims.extend(writers.map(|&(node, _)| (node, Claim::Listed)));
        for gateway in &listing.gateways {
            let feed = gateway.feed.then_some(&gateway.member);
            let listed = gateway.trusts.iter().chain(feed);
            claims.extend(listed.map(|&slot| (slot, Claim::Listed)));
        }
        claims.remove(&self.me);
        claims
    }

    /// Counts what we stop listing. A node that was away for the whole life of some origin would
    /// never know that it had missed it, but it sees the count change.
    fn record_claims(&mut self, claims: &BTreeMap<Slot, Claim>, card: &mut Card) {
        for slot in self.directory.slots() {
            let claim = claims.get(&slot).copied().unwrap_or(Claim::None);
            if std::mem::replace(&mut self.directory[slot].claim, claim) == claim {
                continue;
            }
            if claim == Claim::None {
                card.drop_count = card.drop_count.wrapping_add(1);
                card.dropped.push(slot);
                self.save_drop_count(card.drop_count);
            }
            self.save_cursor(slot);
        }
        let excess = card.dropped.len().saturating_sub(MAX_DROPPED);
        card.dropped.drain(..excess);
    }

    fn neighbours(&self) -> Vec<(Slot, bool)> {
        let greeted = self.links.iter().filter(|(_, link)| link.is_greeted());
        let mut peers: Vec<_> = greeted.map(|(_, link)| (link.slot, link.quiet)).collect();
        peers.sort_unstable();
        peers.dedup_by_key(|&mut (slot, _)| slot);
        peers
    }
}

/// Sorted by name, so that equal files give equal listings. A member always lists itself.
fn list(
    directory: &mut Directory,
    settings: &Settings,
    role: Role,
    has_log: bool,
) -> Result<Listing<Slot>, SettingsError> {
    let mut nodes: BTreeMap<_, _> = (settings.cousins.iter())
        .map(|cousin| (&cousin.name, cousin.read_only))
        .collect();
    let mut gateways: BTreeMap<_, _> = (settings.gateways.iter())
        .map(|gateway| (&gateway.name, (gateway.feed, gateway.trusts.clone())))
        .collect();
    match role {
        Role::Node => _ = nodes.entry(&settings.name).or_default(),
        Role::Gateway => gateways.entry(&settings.name).or_default().0 = has_log,
    }
    let mut intern = |domain, name: &str| directory.intern(domain, name).ok_or(FULL);
    let mut listing = Listing {
        domain_name: settings.domain_name.clone(),
        nodes: Vec::new(),
        gateways: Vec::new(),
        learnt: Vec::new(),
    };
    for (name, read_only) in nodes {
        listing
            .nodes
            .push((intern(settings.domain, name)?, read_only));
    }
    for (name, (feed, mut trusts)) in gateways {
        trusts.sort_unstable();
        trusts.dedup();
        let member = intern(settings.domain, name)?;
        let trusts = trusts.into_iter().map(|domain| intern(domain, ""));
        listing.gateways.push(ListedGateway {
            member,
            feed,
            trusts: trusts.collect::<Result<_, _>>()?,
        });
    }
    Ok(listing)
}

/// How many of the latest drops a card names. Whoever missed more has to clear.
pub(super) const MAX_DROPPED: usize = 64;
const FULL: SettingsError = SettingsError::NamesExhausted(MAX_SLOTS);
