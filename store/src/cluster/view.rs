//! The cluster as this node sees it, for clients, operators and the dialler.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::Node;
use super::roster::Entry;
use super::wire::{Card, Id, Phase};
use crate::clock::{self, SECOND, Time};
use crate::key::Shards;

pub(crate) struct Member {
    pub(crate) card: Card,
    pub(crate) role: Role,
    pub(crate) shards: Shards,
    /// How long ago it was last heard.
    pub(crate) silence: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Joining,
    Peer,
    Leaving,
    Ghost,
}

impl Role {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Joining => "joining",
            Self::Peer => "peer",
            Self::Leaving => "leaving",
            Self::Ghost => "ghost",
        }
    }

    fn of(phase: Phase, leaving: bool) -> Self {
        match (phase, leaving) {
            (_, true) => Self::Leaving,
            (Phase::Active, _) => Self::Peer,
            (Phase::CheckingIn | Phase::Filling, _) => Self::Joining,
        }
    }
}

impl Node {
    pub(crate) fn card(&self) -> &Card {
        &self.card
    }

    pub(crate) fn card_of(&self, id: Id) -> Option<&Card> {
        self.roster.get(id).map(|entry| &entry.card)
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.sessions.is_empty()
    }

    /// How many keys are marked for members that are away.
    pub(crate) fn marks(&self) -> usize {
        self.marks.len()
    }

    /// This node first, then its peers and ghosts.
    pub(crate) fn members(&mut self, now: Time) -> Vec<Member> {
        let present = clock::micros(self.clock.next(now));
        let member = |card: &Card, role, silence| Member {
            card: card.clone(),
            role,
            shards: self.owned_by(card.id),
            silence,
        };
        let other = |entry: &Entry| match self.sessions.get(&entry.card.id) {
            Some(peer) => {
                let leaving = peer.state.as_ref().is_some_and(|state| state.leaving);
                let role = Role::of(peer.phase(), leaving);
                Some(member(&entry.card, role, now.saturating_sub(peer.heard)))
            }
            None => (self.up.contains(&entry.card.id) && !entry.left).then(|| {
                let silence = present.saturating_sub(clock::micros(entry.seen)) + super::SILENCE;
                member(&entry.card, Role::Ghost, silence)
            }),
        };
        std::iter::once(member(&self.card, Role::of(self.phase, self.leaving), 0))
            .chain(self.roster.entries().filter_map(other))
            .collect()
    }

    pub(crate) fn add_seed(&mut self, address: SocketAddr) {
        if address != self.card.address {
            self.unanswered.insert(address);
        }
    }

    /// Where a member may be found with which there is no session.
    pub(crate) fn addresses_to_call(&mut self, now: Time) -> BTreeSet<SocketAddr> {
        let present = clock::micros(self.clock.next(now));
        let may_return =
            |entry: &&Entry| !entry.left || present < clock::micros(entry.seen) + CALL_LEAVERS_FOR;
        let known = self.roster.entries().filter(may_return);
        let mut addresses: BTreeSet<_> = known.map(|entry| entry.card.address).collect();
        addresses.extend(&self.unanswered);
        let linked = self.sessions.keys().filter_map(|&id| self.card_of(id));
        for card in linked.chain([&self.card]) {
            addresses.remove(&card.address);
        }
        addresses
    }
}

/// A node that was stopped for a reboot comes back with no memory of its peers.
const CALL_LEAVERS_FOR: Time = 24 * 3600 * SECOND;
