//! Heartbeats spread facts: each member vouches for itself, and relays pass on the freshest they
//! have. They travel on every link, so the best path wins without being chosen.

use std::convert::Infallible;
use std::sync::Arc;

use super::directory::{Card, Directory, Fact, Slot};
use super::identity::LinkId;
use super::link::Link;
use super::member::Member;
use super::time::{self, EARLIEST, Time};
use super::wire::{Message, WireCard};

impl Member {
    /// Returns whether it wrote one.
    pub(super) fn write_heartbeat(&mut self, id: LinkId) -> bool {
        if !self.links.get(id).is_some_and(|link| link.beat_due) {
            return false;
        }
        let (now, relay) = (self.now, self.is_relay());
        // The time is taken before the head, so that the head covers it.
        let (own_time, own_head) = match &mut self.log {
            Some(log) => {
                let complete = log.source.complete_until(now as u64);
                log.complete_until = complete.map(time::from_host);
                let time = log.complete_until.unwrap_or(EARLIEST).min(now);
                (time, self.look_at_log())
            }
            None => (now, 0),
        };
        let Some(link) = self.links.get_mut(id) else {
            return false;
        };
        let (promised, interval) = self.pace.intervals(now, link.is_direct(relay));
        link.beat_due = false;
        link.next_beat = time::next_beat(now, interval);
        self.pace.wake_at(link.next_beat);
        link.own_tokens = Some((link.own_tokens.map_or(now, |(first, _)| first), now));
        link.writer.push(&Message::Clock {
            token: now as u64,
            echo: link.peer_token.map(|(token, _)| token),
            interval: promised as u32,
        });
        let Some((_, base)) = link.peer_token else {
            return true;
        };

        let directory = &self.directory;
        for &slot in &self.frontier.retirements {
            let at = directory[slot].retired_at;
            if slot != link.slot && link.told(slot).retired_at < at {
                link.told(slot).retired_at = at;
                let (id, offset) = (link.id(directory, slot), at - base);
                link.writer.push(&Message::Retired { id, offset });
            }
        }
        let mut report = Report {
            link,
            directory,
            base,
            tolerance: interval,
            run: None,
        };
        // Our own slot is the first that has a card, so ranges still ascend.
        report.add(self.me, &self.own.card, own_head, own_time);
        if relay {
            for (slot, entry) in directory.iter() {
                if let Some(fact) = &entry.fact
                    && (entry.kind.is_some() || entry.route.is_some())
                    && fact.via != Some(id)
                    && report.link.accepts(slot, entry)
                {
                    report.add(slot, &fact.card, fact.head, fact.time);
                }
            }
        }
        report.flush();
        true
    }

    /// Takes what is newer in a fact that `from` vouches for.
    pub(super) fn on_fact(
        &mut self,
        from: LinkId,
        slot: Slot,
        card: Arc<Card>,
        head: u64,
        time: Time,
    ) {
        let now = self.now;
        let entry = &mut self.directory[slot];
        // Incarnations and runs have no order. An old one cannot vouch for any time after it
        // ended, so "the later time wins" ends with the live one.
        let same_log = (entry.progress.cursor).is_none_or(|(log, _)| Some(log) == card.incarnation);
        let newer_card = match &entry.fact {
            Some(fact) if fact.card.run == card.run => card.serial > fact.card.serial,
            Some(fact) if time <= fact.time => return,
            _ if same_log || time > entry.heard => true,
            _ => return,
        };
        let news = newer_card && entry.card().is_none_or(|old| !alike(old, &card));
        if newer_card && entry.card().is_none_or(|old| old.run != card.run) {
            entry.reach.expect_news(now);
        }
        match &mut entry.fact {
            Some(fact) if fact.card.incarnation == card.incarnation => {
                if !newer_card && time <= fact.time {
                    return;
                }
                let same_card = (fact.card.run, fact.card.serial) == (card.run, card.serial);
                fact.via = (time >= fact.time && (newer_card || same_card)).then_some(from);
                fact.head = fact.head.max(head);
                fact.time = fact.time.max(time);
                if newer_card {
                    (fact.card, fact.arrived) = (card.clone(), now);
                }
            }
            // One run has one log; a peer that says otherwise is not believed.
            Some(_) if !newer_card => return,
            fact => {
                *fact = Some(Fact {
                    card: card.clone(),
                    head,
                    time,
                    arrived: now,
                    via: Some(from),
                });
            }
        }
        let returned = entry.hear(time);
        let domain = entry.domain;
        self.topology_changed |= newer_card || returned;
        if newer_card && domain != self.domain {
            self.directory.rename(domain, &card.listing.domain_name);
        }
        if news {
            self.pace.hurry(now, domain == self.domain);
        }
        if newer_card && self.is_relay() {
            self.spread_news();
        }
        self.note_head(slot, card.incarnation, head, time);
    }
}

/// The two differ at most in which links are quiet.
pub(super) fn alike(old: &Card, new: &Card) -> bool {
    let peer = |&(slot, _): &(Slot, bool)| slot;
    (old.run, old.stale_limit) == (new.run, new.stale_limit)
        && old.listing == new.listing
        && old.links.iter().map(peer).eq(new.links.iter().map(peer))
}

/// The facts of one heartbeat, as differences from what the link was told before.
struct Report<'a> {
    link: &'a mut Link,
    directory: &'a Directory,
    /// When the token that this heartbeat echoes arrived.
    base: Time,
    tolerance: Time,
    run: Option<Run>,
}

/// Consecutive members of one domain, which share the oldest of their times. Only the oldest
/// decides a frontier, so this costs nothing and an idle heartbeat grows with domains, not nodes.
struct Run {
    first: Slot,
    count: u16,
    oldest: Time,
    newest: Time,
}

impl Report<'_> {
    fn add(&mut self, slot: Slot, card: &Arc<Card>, head: u64, time: Time) {
        let told = self.link.told(slot);
        let new_card = !told.card.as_ref().is_some_and(|old| Arc::ptr_eq(old, card));
        if !new_card && time <= told.time {
            return;
        }
        told.time = time;
        let new_head = std::mem::replace(&mut told.head, head) != head;
        if new_card {
            told.card = Some(card.clone());
            // A new card has to beat an old one by its time, so it shares that with nobody.
            self.flush();
            self.write_card(slot, card);
        }
        if new_head {
            self.link.writer.push(&Message::Head { id: slot.0, head });
        }
        if let Some(run) = &mut self.run
            && run.first.0 + run.count == slot.0
            && self.directory[run.first].domain == self.directory[slot].domain
            && run.newest.max(time) - run.oldest.min(time) <= self.tolerance
        {
            run.count += 1;
            run.oldest = run.oldest.min(time);
            run.newest = run.newest.max(time);
            return;
        }
        self.flush();
        self.run = Some(Run {
            first: slot,
            count: 1,
            oldest: time,
            newest: time,
        });
        if new_card {
            self.flush();
        }
    }

    fn flush(&mut self) {
        if let Some(run) = self.run.take() {
            self.link.writer.push(&Message::Fresh {
                first: run.first.0,
                count: run.count,
                offset: run.oldest - self.base,
            });
        }
    }

    fn write_card(&mut self, slot: Slot, card: &Card) {
        let (link, directory) = (&mut *self.link, self.directory);
        let domain = directory[slot].domain;
        let last = link.told_listings.insert(domain, card.listing.clone());
        let mut id = |slot| link.id(directory, slot);
        let listing = (last.as_ref() != Some(&card.listing)).then(|| {
            let Ok(listing) = (card.listing).renumber(|slot, _| Ok::<_, Infallible>(id(slot)));
            listing
        });
        let card = WireCard {
            run: card.run,
            serial: card.serial,
            role: card.role,
            incarnation: card.incarnation,
            stale_limit: card.stale_limit,
            listing,
            links: (card.links.iter())
                .map(|&(slot, quiet)| (id(slot), quiet))
                .collect(),
            drop_count: card.drop_count,
            dropped: card.dropped.iter().map(|&slot| id(slot)).collect(),
        };
        let id = id(slot);
        link.writer.push(&Message::Card { id, card });
    }
}
