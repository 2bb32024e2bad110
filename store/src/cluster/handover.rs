//! Moving single records to their shard's new owner. Nobody serves the shard meanwhile.

use super::Node;
use super::replicas::SCAN_STEP;
use super::wire::{Id, Message, Parcel};
use crate::clock::Time;
use crate::key::{self, Digest, Shards};

pub(super) struct Handover {
    pub(super) to: Id,
    shards: Shards,
    number: u64,
    /// The next place to send from, until all is sent.
    cursor: Option<u32>,
    /// They stay here until the new owner has them all.
    sent: Vec<Digest>,
}

impl Node {
    pub(super) fn review_handover(&mut self) {
        let due_to = |peer: Id| {
            let state = self
                .sessions
                .get(&peer)
                .and_then(|peer| peer.state.as_ref());
            let ready = state.map(|state| state.owns.and(state.plan.agreed_with(&self.plan)));
            let theirs = Shards::such_that(|shard| self.owners[shard] == Some(peer));
            self.held.and(theirs).and(ready.unwrap_or_default())
        };
        let goes_on = |going: &Handover| going.shards.without(due_to(going.to)).is_empty();
        if self.handover.as_ref().is_some_and(goes_on) {
            return;
        }
        let mut due = self.sessions.keys().map(|&peer| (peer, due_to(peer)));
        let next = due.find(|(_, shards)| !shards.is_empty());
        self.handover = next.map(|(to, shards)| {
            self.handovers_begun += 1;
            if let Some(session) = self.sessions.get_mut(&to) {
                session.outbox.wake();
            }
            Handover {
                to,
                shards,
                number: self.handovers_begun,
                cursor: Some(0),
                sent: Vec::new(),
            }
        });
    }

    /// Does a bounded piece of the sending, and says whether there was any.
    pub(super) fn pump_handover(&mut self, peer: Id, now: Time) -> bool {
        let (Some(handover), Some(session)) = (&mut self.handover, self.sessions.get_mut(&peer))
        else {
            return false;
        };
        let Some(mut place) = handover.cursor.filter(|_| handover.to == peer) else {
            return false;
        };
        let end = self.records.places().min(place + SCAN_STEP);
        while place < end && session.outbox.has_room() {
            let moves = (self.records.peek_at(place, now)).filter(|(_, record)| {
                !record.replicated && handover.shards.has(key::shard(record.key))
            });
            if let Some(digest) = moves.map(|(digest, _)| digest)
                && let Some(record) = self.records.by_digest(digest, now)
            {
                session.send(&Message::Single(Parcel::of(&record, now)));
                handover.sent.push(digest);
            }
            place += 1;
        }
        handover.cursor = (place < self.records.places()).then_some(place);
        if handover.cursor.is_none() {
            session.send(&Message::Handed(handover.number));
        }
        true
    }

    pub(super) fn on_single(&mut self, peer: Id, parcel: Parcel<'_>, now: Time) {
        // A shard that has been yielded may be served elsewhere, by one who never saw this record.
        if self.owners[key::shard(parcel.key)] != Some(self.card.id) {
            if let Some(session) = self.sessions.get_mut(&peer) {
                session.refused = true;
            }
            return;
        }
        let digest = self.records.digest(parcel.key);
        if parcel.version >= self.void_from(peer)
            && self.adopt(digest, &parcel.open(false, now), now)
            && self.sightings.has(digest)
        {
            self.spread((digest, parcel.version), None, now);
        }
    }

    pub(super) fn on_taken(&mut self, number: u64, whole: bool, now: Time) {
        let ended = self.handover.take_if(|going| going.number == number);
        if let Some(handover) = ended.filter(|_| whole) {
            tracing::debug!(
                shards = handover.shards.len(),
                records = handover.sent.len(),
                "handed over"
            );
            for digest in handover.sent {
                if let Some((_, false)) = self.records.version(digest, now) {
                    self.records.remove(digest, now);
                }
            }
            self.held = self.held.without(handover.shards);
        }
        self.settle(now);
    }
}
