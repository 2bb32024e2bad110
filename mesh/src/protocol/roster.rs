//! The roster: every origin and node that frontier and confirmation must wait for.
//!
//! It is the closure of our own settings over the cards of everyone they lead to. Entries join on
//! any evidence, and leave only on evidence that no older news can overturn.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::directory::{Directory, Entry, Kind, Slot};
use super::host::{ClearCause, MAX_ORIGINS};
use super::identity::Role;
use super::member::Member;
use super::wire::Listing;

impl Member {
    pub(super) fn update_roster(&mut self) {
        let directory = &self.directory;
        let retired: Vec<_> = directory.iter().map(|(_, e)| e.is_retired_now()).collect();
        let mut closure = Closure {
            directory,
            own_domain: self.domain,
            retired: &retired,
            kinds: vec![None; directory.len()],
            queue: Vec::new(),
            read: BTreeSet::new(),
        };
        closure.add(directory.domains[self.domain].slot, Kind::Domain);
        closure.read(&self.own.card.listing);
        closure.add(self.me, Kind::Gateway);
        closure.run();
        self.lingering = closure.keep_unless_sure(self.me);
        let mut kinds = closure.kinds;
        kinds[self.me.index()] = None;
        let saved = kinds
            .iter()
            .flatten()
            .filter(|&&kind| kind != Kind::Gateway);
        self.overfull = saved.count() >= MAX_ORIGINS;

        let mut gaps = BTreeSet::new();
        for ((_, entry), (&kind, &retired)) in directory.iter().zip(kinds.iter().zip(&retired)) {
            gaps.extend(self.gap(entry, kind, retired));
        }
        // Every clear comes before the cursors that record it, so that a crash repeats it.
        for cause in gaps {
            self.clear(cause);
        }
        let mut grew = false;
        for (slot, (kind, retired)) in (self.directory.slots()).zip(kinds.into_iter().zip(retired))
        {
            grew |= self.directory[slot].kind.is_none() && kind.is_some();
            self.enrol(slot, kind, retired);
        }
        if grew && self.is_relay() {
            self.spread_news();
        }
        self.prune_retirements();
        self.frontier.stale = true;
    }

    /// Why `entry`, on becoming `kind`, may leave invalidations that will never be replayed.
    fn gap(&self, entry: &Entry, kind: Option<Kind>, retired: bool) -> Option<ClearCause> {
        let invalidates = kind.is_some_and(Kind::may_invalidate);
        let invalidated = entry.kind.is_some_and(Kind::may_invalidate);
        let removed = match entry.kind {
            Some(Kind::Node | Kind::Feed) => !invalidates,
            Some(Kind::Domain | Kind::UnheardDomain | Kind::UnheardGateway) => kind.is_none(),
            Some(Kind::Gateway | Kind::ReadOnly) | None => false,
        };
        let followed = kind.is_some_and(Kind::has_log);
        if removed {
            Some(ClearCause::Removed)
        } else if followed && entry.has_new_incarnation() {
            Some(ClearCause::NewIncarnation)
        } else if invalidates && retired && !(invalidated && entry.retired) {
            Some(ClearCause::Retired)
        } else if followed && self.dropped_a_stranger(entry) {
            Some(ClearCause::Removed)
        } else {
            None
        }
    }

    /// Whether `entry` has stopped listing an origin or domain that is not in our roster. For one
    /// that is, we clear when we remove it ourselves.
    fn dropped_a_stranger(&self, entry: &Entry) -> bool {
        let Some(card) = entry.card() else {
            return false;
        };
        let unseen = entry.progress.unseen_drops(card);
        let known = |&slot: &Slot| {
            let kind = self.directory[slot].kind;
            slot == self.me || kind.is_some_and(|k| k.may_invalidate() || k == Kind::Domain)
        };
        unseen > card.dropped.len() || !card.dropped.iter().rev().take(unseen).all(known)
    }
}

struct Closure<'a> {
    directory: &'a Directory,
    own_domain: usize,
    retired: &'a [bool],
    kinds: Vec<Option<Kind>>,
    queue: Vec<Slot>,
    read: BTreeSet<*const Listing<Slot>>,
}

impl Closure<'_> {
    fn add(&mut self, slot: Slot, kind: Kind) {
        let known = &mut self.kinds[slot.index()];
        if known.is_none() {
            self.queue.push(slot);
        }
        *known = Some(kind).max(*known);
    }

    fn read(&mut self, listing: &Arc<Listing<Slot>>) {
        if !self.read.insert(Arc::as_ptr(listing)) {
            return;
        }
        for &(node, read_only) in &listing.nodes {
            self.add(
                node,
                if read_only {
                    Kind::ReadOnly
                } else {
                    Kind::Node
                },
            );
        }
        for gateway in &listing.gateways {
            let kind = match (gateway.feed, gateway.trusts.is_empty()) {
                (true, _) => Kind::Feed,
                (false, true) => Kind::UnheardGateway,
                (false, false) => Kind::Gateway,
            };
            self.add(gateway.member, kind);
            self.add_domains(&gateway.trusts);
        }
        self.add_domains(&listing.learnt);
    }

    fn add_domains(&mut self, domains: &[Slot]) {
        for &domain in domains {
            self.add(domain, Kind::UnheardDomain);
        }
    }

    fn run(&mut self) {
        while let Some(slot) = self.queue.pop() {
            let entry = &self.directory[slot];
            if entry.is_domain() {
                self.enter(entry.domain);
                continue;
            }
            self.add(self.directory.domains[entry.domain].slot, Kind::Domain);
            let Some(card) = entry.card().filter(|_| !self.retired[slot.index()]) else {
                continue;
            };
            match card.role {
                Role::Node => self.read(&card.listing),
                // Nobody waits for one gateway, so a dead one's list of nodes must not count.
                // What lies behind it still does.
                Role::Gateway => {
                    let feed = card.incarnation.is_some();
                    self.add(slot, if feed { Kind::Feed } else { Kind::Gateway });
                    self.add_domains(card.trusts(slot));
                }
            }
        }
    }

    /// Finds the first members of another domain; their cards lead to the rest.
    fn enter(&mut self, domain: usize) {
        if domain == self.own_domain {
            return;
        }
        let members = self.directory.members(domain);
        let gateways = members.clone().filter_map(|(slot, entry)| {
            let card = entry.card().filter(|card| card.role == Role::Gateway)?;
            Some((slot, entry, card))
        });
        let reachable = gateways.clone().any(|(_, entry, _)| entry.route.is_some());
        let known = gateways.clone().any(|(_, entry, _)| entry.kind.is_some());
        for (slot, entry, card) in gateways {
            if entry.route.is_some() || !(reachable || known) {
                self.add(slot, Kind::Gateway);
                self.read(&card.listing);
            }
        }
        if !reachable {
            for (slot, entry) in members {
                if let Some(kind) = entry.kind {
                    self.add(slot, kind);
                }
            }
        }
    }

    /// Puts back what would leave the roster on news that may be incomplete or out of date.
    /// Returns whether there was any.
    fn keep_unless_sure(&mut self, me: Slot) -> bool {
        let directory = self.directory;
        let mut sure = vec![true; directory.domains.len()];
        let mut vouched = vec![false; directory.domains.len()];
        let mut sure_of_all = true;
        vouched[self.own_domain] = true;
        for (slot, entry) in directory.iter().filter(|&(slot, _)| slot != me) {
            let Some(kind) = self.kinds[slot.index()] else {
                continue;
            };
            let settled = entry.fact.as_ref().is_some_and(|fact| fact.is_settled());
            let needed = match kind {
                Kind::Node => !self.retired[slot.index()],
                Kind::Gateway => entry.route.is_some(),
                _ => false,
            };
            sure[entry.domain] &= settled || !needed;
            vouched[entry.domain] |= settled;
            sure_of_all &= !kind.is_unheard() && (settled || !needed);
        }
        let included = |domain: usize| self.kinds[directory.domains[domain].slot.index()].is_some();
        sure_of_all &= (0..vouched.len()).all(|domain| vouched[domain] || !included(domain));

        let mut kept = Vec::new();
        for (slot, entry) in directory.iter() {
            let new = self.kinds[slot.index()];
            let Some(old) = entry.kind.filter(|&old| Some(old) > new) else {
                continue;
            };
            let more_careful = !old.has_log() && new.is_some_and(Kind::is_unheard);
            let certain = match included(entry.domain) {
                true => sure[entry.domain],
                false => sure_of_all,
            };
            if !more_careful && !certain {
                kept.push((slot, old));
            }
        }
        for &(slot, kind) in &kept {
            // Whether a domain counts as heard follows from its members.
            let is_domain = kind == Kind::Domain;
            self.add(slot, if is_domain { Kind::UnheardDomain } else { kind });
        }
        self.run();
        !kept.is_empty()
    }
}
