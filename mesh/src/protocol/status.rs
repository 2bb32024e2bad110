//! Display names, and the snapshot for operators.

use std::collections::{BTreeMap, BTreeSet};

use super::confirm::overfull_name;
use super::directory::{Directory, Entry, Kind, Slot};
use super::identity::{Peer, Role};
use super::member::Member;
use super::output::{GatewayStatus, OriginStatus, PeerStatus, Status};
use super::time::{self, NEVER, Time};
use super::wire::Listing;

impl Member {
    /// The same as in [`status`](Self::status), without building one.
    pub fn caught_up(&self) -> bool {
        !self.overfull
            && !self
                .directory
                .iter()
                .any(|(_, entry)| self.is_behind(entry))
    }

    pub fn status(&self, now: u64) -> Status {
        let now = time::from_host(now).max(self.now);
        let names = self.names();
        let origins = (self.directory.iter())
            .filter(|(_, entry)| entry.kind.is_some_and(|k| k.has_log() || k.is_unheard()))
            .map(|(slot, entry)| self.origin_status(now, names.of(slot), entry));
        let mut origins: Vec<_> = origins.collect();
        origins.sort_by(|a, b| a.name.cmp(&b.name));
        Status {
            peers: self.peers(&names),
            origins,
            gateways: self.gateways(&names),
            frontier_age_ms: time::age(now, self.frontier.time),
            held_by: self.held_by(now, &names),
            caught_up: self.caught_up(),
            disagreeing: self.disagreeing(),
            interval_ms: self.pace.relayed as u64,
            counters: self.counters,
        }
    }

    /// Up to when we are current with `entry`: by what was applied, or without a sink heard.
    fn current_until(&self, entry: &Entry) -> Time {
        match (&self.sink, &entry.fact) {
            (Some(_), _) => entry.progress.applied,
            (None, fact) => fact.as_ref().map_or(NEVER, |fact| fact.time),
        }
    }

    fn is_behind(&self, entry: &Entry) -> bool {
        // Its first sight clears, so a read-only node that can be reached is worth waiting for.
        let awaited = entry.kind == Some(Kind::ReadOnly) && entry.route.is_some();
        let current = self.current_until(entry) >= entry.reach.since.max(NEVER + 1);
        // Callers give a lost route a grace, but whoever waits for sync must not go ahead during it.
        (entry.holds_frontier() || awaited) && (entry.route.is_none() || !current)
    }

    fn held_by(&self, now: Time, names: &Names<'_>) -> Vec<String> {
        let pace = &self.pace;
        let overdue = now - pace.stale_limit.map_or(Time::MAX / 2, |limit| limit / 2);
        let mut late: Vec<_> = (self.directory.iter())
            .filter(|(_, entry)| entry.holds_frontier())
            .filter(|(_, entry)| self.is_behind(entry) || self.current_until(entry) < overdue)
            .map(|(slot, entry)| (self.current_until(entry), names.of(slot)))
            .collect();
        if let (Some(feed), None) = (&self.log, &self.sink)
            && feed.complete_until.is_none_or(|time| time < overdue)
        {
            late.push((feed.complete_until.unwrap_or(NEVER), "its database".into()));
        }
        late.sort();
        let late = late.into_iter().map(|(_, name)| name);
        self.overfull
            .then(overfull_name)
            .into_iter()
            .chain(late)
            .collect()
    }

    fn origin_status(&self, now: Time, name: String, entry: &Entry) -> OriginStatus {
        let head = entry.fact.as_ref().map_or(0, |fact| fact.head);
        let caches = entry.kind.is_some_and(Kind::may_cache) && !entry.retired;
        let own_head = self
            .log
            .as_ref()
            .filter(|_| caches)
            .map_or(0, |log| log.head);
        OriginStatus {
            name,
            origin: entry.origin.clone(),
            domain_name: self.directory.domains[entry.domain].name.clone(),
            role: role(entry),
            frontier_age_ms: time::age(now, self.current_until(entry)),
            lag: (entry.progress.cursor).map_or(0, |(_, position)| head.saturating_sub(position)),
            unconfirmed: own_head.saturating_sub(entry.receipt.position.unwrap_or(0)),
            reachable: entry.route.is_some(),
            read_only: entry.kind == Some(Kind::ReadOnly),
            retired: entry.retired,
        }
    }

    fn peers(&self, names: &Names<'_>) -> Vec<PeerStatus> {
        let mut peers: BTreeMap<_, _> = members(&self.own.card.listing)
            .filter(|&(slot, _)| slot != self.me)
            .map(|(slot, role)| (slot, (role, false)))
            .collect();
        let greeted = self.links.iter().filter(|(_, link)| link.is_greeted());
        peers.extend(greeted.map(|(_, link)| (link.slot, (link.peer.role, true))));
        let status = |(slot, (role, connected))| {
            let origin = self.directory[slot].origin.clone();
            PeerStatus {
                name: names.plain(slot),
                peer: Peer {
                    domain: origin.domain,
                    name: origin.name,
                    role,
                },
                connected,
            }
        };
        peers.into_iter().map(status).collect()
    }

    fn gateways(&self, names: &Names<'_>) -> Vec<GatewayStatus> {
        let status = |(slot, entry): (Slot, &Entry)| {
            let own = slot == self.me && self.is_relay();
            let card = match entry.kind {
                _ if own => Some(&*self.own.card),
                Some(Kind::Gateway | Kind::UnheardGateway) => entry.route.and(entry.card()),
                _ => return None,
            };
            let links = card.into_iter().flat_map(|card| &card.links);
            Some(GatewayStatus {
                name: names.plain(slot),
                origin: entry.origin.clone(),
                domain_name: self.directory.domains[entry.domain].name.clone(),
                reachable: own || entry.route.is_some(),
                links: links.map(|&(peer, _)| names.plain(peer)).collect(),
            })
        };
        self.directory.iter().filter_map(status).collect()
    }

    /// The same as in [`status`](Self::status), without building one.
    pub fn disagreeing(&self) -> Vec<String> {
        let own = &self.own.card.listing;
        let differs =
            |theirs: &Listing<Slot>| theirs.nodes != own.nodes || !members(theirs).eq(members(own));
        (self.directory.members(self.domain))
            .filter(|(_, entry)| entry.route.is_some())
            .filter(|(_, entry)| entry.card().is_some_and(|card| differs(&card.listing)))
            .map(|(_, entry)| entry.origin.name.clone())
            .collect()
    }

    pub(super) fn names(&self) -> Names<'_> {
        let domains = &self.directory.domains;
        let mut labels: Vec<_> = domains.iter().map(|domain| domain.name.clone()).collect();
        // Each round lengthens only the labels that do not yet tell their domain from the others.
        for digits in [SHORT_ID, FULL_ID] {
            let mut seen = BTreeSet::from([""]);
            let shared = labels.iter().filter(|label| !seen.insert(label)).cloned();
            let shared: BTreeSet<_> = shared.collect();
            for (label, domain) in labels.iter_mut().zip(domains) {
                if shared.contains(label) {
                    *label = format!("{}#{}", domain.name, &domain.id.to_string()[..digits]);
                }
            }
        }
        Names {
            directory: &self.directory,
            own_domain: self.domain,
            labels,
        }
    }
}

pub(super) struct Names<'a> {
    directory: &'a Directory,
    own_domain: usize,
    labels: Vec<String>,
}

impl Names<'_> {
    /// Says so where the entry stands in for origins that are not known.
    pub fn of(&self, slot: Slot) -> String {
        let entry = &self.directory[slot];
        match entry.kind {
            _ if entry.is_domain() => {
                format!("domain {} (not heard yet)", self.labels[entry.domain])
            }
            Some(Kind::UnheardGateway) => format!("gateway {} (not heard yet)", self.plain(slot)),
            _ => self.plain(slot),
        }
    }

    fn plain(&self, slot: Slot) -> String {
        let entry = &self.directory[slot];
        match entry.domain == self.own_domain {
            true => entry.origin.name.clone(),
            false => format!("{}@{}", entry.origin.name, self.labels[entry.domain]),
        }
    }
}

fn members(listing: &Listing<Slot>) -> impl Iterator<Item = (Slot, Role)> {
    let nodes = listing.nodes.iter().map(|&(slot, _)| (slot, Role::Node));
    nodes.chain(listing.gateways.iter().map(|g| (g.member, Role::Gateway)))
}

fn role(entry: &Entry) -> Role {
    match entry.kind {
        Some(Kind::Node | Kind::ReadOnly) => Role::Node,
        _ => Role::Gateway,
    }
}

const SHORT_ID: usize = 8;
const FULL_ID: usize = 32;
