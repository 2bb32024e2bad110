//! Reads a frame, checks each message against what the peer may say, and hands it on.

use std::sync::Arc;

use super::buffer::Chunk;
use super::directory::{Card, MAX_SLOTS, Slot};
use super::identity::{DomainId, LinkId, Role, is_name};
use super::link::{Link, Links, Mirror};
use super::member::{MAX_LINKS, Member};
use super::output::Violation;
use super::own_card::MAX_DROPPED;
use super::settings::{MAX_COUSINS, MAX_GATEWAYS, MAX_TRUSTS};
use super::stream::MAX_OPS_BYTES;
use super::time::{self, Time};
use super::wire::{Id, Listing, Message, Reader, WireCard};

impl Member {
    pub(super) fn receive(&mut self, id: LinkId, frame: &[u8]) -> Result<(), Violation> {
        let Some(link) = self.links.get_mut(id) else {
            return Ok(());
        };
        self.counters.frames_received += 1;
        self.counters.bytes_received += frame.len() as u64;
        link.last_heard = self.now;
        if std::mem::take(&mut link.quiet) {
            self.pace.hurry(self.now, true);
            self.topology_changed = true;
        }
        // Trimming first lets subscribers take all of this frame, however small the budget.
        self.buffer.trim(self.settings.relay_buffer);

        let mut reader = Reader::new(frame)?;
        let mut next_fresh = 0;
        while let Some(message) = reader.next()? {
            // Ranges ascend within a frame, which bounds the work that one frame can cause.
            if let Message::Fresh { first, count, .. } = message {
                if usize::from(first) < next_fresh {
                    return Err(Violation::OutOfOrder);
                }
                next_fresh = usize::from(first) + usize::from(count);
            }
            self.dispatch(id, message)?;
        }
        Ok(())
    }

    fn dispatch(&mut self, from: LinkId, message: Message<'_>) -> Result<(), Violation> {
        let link = open(&mut self.links, from)?;
        if !link.is_greeted() && !matches!(message, Message::Clock { .. }) {
            return Err(Violation::OutOfOrder);
        }
        match message {
            Message::Clock {
                token,
                echo,
                interval,
            } => self.on_clock(from, token, echo, interval)?,
            Message::Define { id, domain, name } => self.on_define(from, id, domain, name)?,
            Message::Card { id, card } => self.on_card(from, id, card)?,
            Message::Head { id, head } => link.mirror(id)?.head = head,
            Message::Fresh {
                first,
                count,
                offset,
            } => {
                let time = peer_time(link, offset, self.now)?;
                let end = first.checked_add(count).ok_or(Violation::Undefined)?;
                for id in first..end {
                    let mirror = open(&mut self.links, from)?.mirror(id)?.clone();
                    let card = mirror.card.ok_or(Violation::OutOfOrder)?;
                    self.on_fact(from, mirror.slot, card, mirror.head, time);
                }
            }
            Message::Retired { id, offset } => {
                let (slot, time) = (link.resolve(id)?, peer_time(link, offset, self.now)?);
                self.on_retired(slot, time);
            }
            Message::Subscribe {
                origin,
                incarnation,
                after,
            } => {
                let origin = link.resolve(origin)?;
                self.on_subscribe(from, origin, incarnation, after);
            }
            Message::Unsubscribe { origin } => {
                let origin = link.resolve(origin)?;
                self.on_unsubscribe(from, origin);
            }
            Message::Fetch { origin, after } => {
                let origin = link.resolve(origin)?;
                self.on_fetch(from, origin, after)?;
            }
            Message::Data {
                origin,
                incarnation,
                after,
                to,
                lossy,
                ops,
            } => {
                let origin = self.spoken_for(from, origin)?;
                if to <= after || ops.len() > MAX_OPS_BYTES {
                    return Err(Violation::Malformed);
                }
                // Anything else was on its way when we changed path or incarnation.
                if self.directory[origin].stream.upstream != Some((from, incarnation)) {
                    return Ok(());
                }
                if self.is_relay() {
                    let ops = ops.into();
                    self.relay_batch(origin, incarnation, after, &Chunk { to, lossy, ops });
                } else {
                    self.apply_batch(origin, after, to, ops);
                }
            }
            Message::Ack { origin, node, ack } => {
                let origin = link.resolve(origin)?;
                let node = self.spoken_for(from, node)?;
                self.on_ack(from, origin, node, ack);
            }
            Message::Reack { origin, hops } => {
                let origin = self.spoken_for(from, origin)?;
                if self.directory[origin].stream.upstream_link() == Some(from) {
                    self.acknowledge_again(origin, None, hops.saturating_add(1));
                }
            }
        }
        Ok(())
    }

    /// The slot behind `id`, if the peer's identity allows it to speak for that member.
    fn spoken_for(&mut self, from: LinkId, id: Id) -> Result<Slot, Violation> {
        let link = open(&mut self.links, from)?;
        let slot = link.resolve(id)?;
        let entry = &self.directory[slot];
        match link.speaks_for(slot, entry, (self.me, self.domain)) {
            true => Ok(slot),
            false => Err(Violation::NotItsOwn(self.names().of(slot))),
        }
    }

    fn on_clock(
        &mut self,
        from: LinkId,
        token: u64,
        echo: Option<u64>,
        interval: u32,
    ) -> Result<(), Violation> {
        let link = open(&mut self.links, from)?;
        link.echo = echo.map(time::from_host);
        if let Some(echo) = link.echo {
            let (first, latest) = link.own_tokens.ok_or(Violation::Unasked)?;
            if !(first..=latest).contains(&echo) {
                return Err(Violation::Unasked);
            }
        }
        link.peer_interval = interval.into();
        if link.peer_token.replace((token, self.now)).is_none() {
            link.beat_due = true;
            self.links.wake(from);
            self.pace.hurry(self.now, true);
            self.topology_changed = true;
        }
        Ok(())
    }

    fn on_define(
        &mut self,
        from: LinkId,
        id: Id,
        domain: DomainId,
        name: &str,
    ) -> Result<(), Violation> {
        let link = open(&mut self.links, from)?;
        let index = usize::from(id);
        if !name.is_empty() && !is_name(name) {
            return Err(Violation::BadName);
        }
        if link.resolve(id).is_ok() {
            return Err(Violation::OutOfOrder);
        }
        if index >= MAX_SLOTS {
            return Err(Violation::TooMany("names"));
        }
        let slot = self.directory.intern(domain, name);
        if link.mirror.len() <= index {
            link.mirror.resize(index + 1, None);
        }
        link.mirror[index] = Some(Mirror {
            slot: slot.ok_or(Violation::TooMany("names"))?,
            card: None,
            head: 0,
        });
        Ok(())
    }

    fn on_card(&mut self, from: LinkId, id: Id, wire: WireCard) -> Result<(), Violation> {
        let slot = self.spoken_for(from, id)?;
        let link = open(&mut self.links, from)?;
        let directory = &mut self.directory;
        let domain = directory[slot].domain;
        let possible = match (wire.role, wire.incarnation) {
            (Role::Gateway, None) => wire.links.len() <= MAX_LINKS,
            (Role::Node, None) => false,
            (_, Some(_)) => wire.links.is_empty(),
        };
        let own_role = slot != link.slot || wire.role == link.peer.role;
        if !possible || !own_role || wire.dropped.len() > MAX_DROPPED {
            return Err(Violation::BadRoster);
        }
        if let Some(listing) = wire.listing {
            check_size(&listing)?;
            let listing = listing.renumber(|id, is_domain| {
                let slot = link.resolve(id)?;
                let entry = &directory[slot];
                let fits = entry.is_domain() == is_domain && (is_domain || entry.domain == domain);
                fits.then_some(slot).ok_or(Violation::BadRoster)
            })?;
            let listing = directory.share(domain, listing)?;
            link.mirror_listings.insert(domain, listing);
        }
        let listing = link.mirror_listings.get(&domain).cloned();
        let links = wire.links.iter();
        let links = links.map(|&(id, quiet)| Ok((link.resolve(id)?, quiet)));
        let links = links.collect::<Result<_, Violation>>()?;
        let dropped = wire.dropped.iter().map(|&id| link.resolve(id));
        let card = Card {
            run: wire.run,
            serial: wire.serial,
            role: wire.role,
            incarnation: wire.incarnation,
            stale_limit: wire.stale_limit,
            listing: listing.ok_or(Violation::OutOfOrder)?,
            links,
            drop_count: wire.drop_count,
            dropped: dropped.collect::<Result<_, _>>()?,
        };
        link.mirror(id)?.card = Some(Arc::new(card));
        Ok(())
    }
}

/// Only a violation removes the link that a frame came on, and that ends the frame.
fn open(links: &mut Links, id: LinkId) -> Result<&mut Link, Violation> {
    links.get_mut(id).ok_or(Violation::OutOfOrder)
}

fn peer_time(link: &Link, offset: i64, now: Time) -> Result<Time, Violation> {
    let echo = link.echo.ok_or(Violation::Unasked)?;
    Ok(time::from_peer(echo, offset, now))
}

fn check_size(listing: &Listing<Id>) -> Result<(), Violation> {
    let trusts: usize = listing.gateways.iter().map(|g| g.trusts.len()).sum();
    let fits = listing.nodes.len() <= MAX_COUSINS
        && listing.gateways.len() <= MAX_GATEWAYS
        && trusts <= MAX_TRUSTS
        && listing.learnt.len() <= MAX_SLOTS;
    match (is_name(&listing.domain_name), fits) {
        (false, _) => Err(Violation::BadName),
        (_, false) => Err(Violation::BadRoster),
        _ => Ok(()),
    }
}
