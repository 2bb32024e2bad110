//! Streams flow from each origin along a tree of subscriptions, and acknowledgements flow back.

use std::mem;

use super::buffer::Chunk;
use super::directory::Slot;
use super::host::{Op, Source};
use super::identity::LinkId;
use super::link::Subscription;
use super::member::Member;
use super::output::{CloseReason, Violation};
use super::time::Time;
use super::wire::{Ack, Message};

/// One origin's stream, as it passes this member.
#[derive(Default)]
pub(super) struct Stream {
    /// Where we are subscribed, and to which incarnation.
    pub upstream: Option<(LinkId, u64)>,
    pub subscribers: Vec<LinkId>,
    /// On a relay: the incarnation and position that the subscription has reached.
    live: Option<(u64, u64)>,
    /// On a relay: earlier positions that have been asked for.
    fetches: Vec<u64>,
}

impl Stream {
    pub fn upstream_link(&self) -> Option<LinkId> {
        self.upstream.map(|(link, _)| link)
    }
}

/// This member's own stream.
pub(super) struct Log {
    pub source: Box<dyn Source>,
    pub incarnation: u64,
    pub head: u64,
    /// What the last heartbeat said of `Source::complete_until`.
    pub complete_until: Option<Time>,
    /// The last batch read and the position before it. Subscribers in step share one read.
    last: Option<(u64, Chunk)>,
    /// A read has to be tried again.
    stalled: bool,
}

impl Log {
    pub fn new(mut source: Box<dyn Source>) -> Self {
        Self {
            incarnation: source.incarnation(),
            head: source.head(),
            complete_until: None,
            source,
            last: None,
            stalled: false,
        }
    }

    fn read(&mut self, after: u64, max_bytes: usize) -> Option<Chunk> {
        if self.last.as_ref().is_none_or(|(last, _)| *last != after) {
            let batch = self
                .source
                .read(after, max_bytes)
                .filter(|b| b.to > after)?;
            // No bytes at all are no list of ops, which makes the receiver clear.
            let ops = postcard::to_allocvec(&batch.ops).ok();
            let ops = ops.filter(|ops| ops.len() <= MAX_OPS_BYTES);
            let chunk = Chunk {
                to: batch.to,
                lossy: ops.is_none() || batch.ops.iter().any(|op| matches!(op, Op::Lost { .. })),
                ops: ops.unwrap_or_default().into(),
            };
            self.last = Some((after, chunk));
        }
        self.last.as_ref().map(|(_, chunk)| chunk.clone())
    }
}

/// Subscriptions.
impl Member {
    /// Subscribes along the route, if anyone here or downstream wants the stream.
    /// `newcomer` has just subscribed, and acknowledges without being asked.
    pub(super) fn update_upstream(&mut self, origin: Slot, newcomer: Option<LinkId>) {
        let wanted = match self.is_relay() {
            true => self.relay_position(origin),
            false => self.directory[origin].progress.cursor,
        };
        let entry = &mut self.directory[origin];
        let upstream = entry
            .route
            .zip(wanted)
            .map(|(route, at)| (route.link, at.0));
        let old = mem::replace(&mut entry.stream.upstream, upstream);
        if old == upstream {
            return;
        }
        entry.stream.fetches.clear();
        if let Some(link) = old.and_then(|(id, _)| self.links.wake(id)) {
            link.requests.resubscribe(origin, None);
        }
        if let Some(link) = upstream.and_then(|(id, _)| self.links.wake(id)) {
            link.requests.resubscribe(origin, wanted);
            self.wake_subscribers(origin);
            self.acknowledge_again(origin, newcomer, 0);
        }
    }

    fn relay_position(&mut self, origin: Slot) -> Option<(u64, u64)> {
        let entry = &mut self.directory[origin];
        let (incarnation, stream) = (entry.incarnation(), &mut entry.stream);
        let links = stream
            .subscribers
            .iter()
            .filter_map(|&id| self.links.get(id));
        let mut wanted = links
            .filter_map(|link| link.subscriptions.get(&origin))
            .filter(|subscription| Some(subscription.incarnation) == incarnation)
            .map(|subscription| (subscription.incarnation, subscription.sent));
        stream.live = match stream.live.filter(|live| Some(live.0) == incarnation) {
            Some(live) => wanted.next().and(Some(live)),
            None => wanted.min(),
        };
        stream.live
    }

    pub(super) fn on_subscribe(
        &mut self,
        from: LinkId,
        origin: Slot,
        incarnation: u64,
        after: u64,
    ) {
        let serves = origin == self.me || self.is_relay();
        let (true, Some(link)) = (serves, self.links.wake(from)) else {
            return;
        };
        let old = link.subscriptions.get(&origin).map(|old| old.queued);
        let subscription = Subscription {
            incarnation,
            sent: after,
            fetches: Vec::new(),
            queued: old == Some(true),
        };
        link.subscriptions.insert(origin, subscription);
        link.mark_ready(origin);
        if old.is_none() {
            self.directory[origin].stream.subscribers.push(from);
        }
        self.update_upstream(origin, Some(from));
    }

    pub(super) fn on_unsubscribe(&mut self, from: LinkId, origin: Slot) {
        if let Some(link) = self.links.get_mut(from)
            && let Some(old) = link.subscriptions.remove(&origin)
        {
            if old.queued {
                link.ready.retain(|&slot| slot != origin);
            }
            link.reacks.remove(&origin);
            let subscribers = &mut self.directory[origin].stream.subscribers;
            subscribers.retain(|&other| other != from);
            self.update_upstream(origin, None);
        }
    }

    pub(super) fn on_fetch(
        &mut self,
        from: LinkId,
        origin: Slot,
        after: u64,
    ) -> Result<(), Violation> {
        if let Some(link) = self.links.wake(from)
            && let Some(subscription) = link.subscriptions.get_mut(&origin)
            && !subscription.fetches.contains(&after)
        {
            if subscription.fetches.len() == MAX_FETCHES_SERVED {
                return Err(Violation::TooMany("fetches"));
            }
            subscription.fetches.push(after);
            link.mark_ready(origin);
        }
        Ok(())
    }

    fn wake_subscribers(&mut self, origin: Slot) {
        for &id in &self.directory[origin].stream.subscribers {
            if let Some(link) = self.links.wake(id) {
                link.mark_ready(origin);
            }
        }
    }

    /// Returns whether it wrote an acknowledgement.
    pub(super) fn write_requests(&mut self, id: LinkId) -> bool {
        let (directory, Some(link)) = (&self.directory, self.links.get_mut(id)) else {
            return false;
        };
        while let Some((origin, at)) = link.requests.subscribe.pop_first() {
            let origin = link.id(directory, origin);
            link.writer.push(&match at {
                Some((incarnation, after)) => Message::Subscribe {
                    origin,
                    incarnation,
                    after,
                },
                None => Message::Unsubscribe { origin },
            });
        }
        while let Some((origin, after)) = link.requests.fetch.pop() {
            let origin = link.id(directory, origin);
            link.writer.push(&Message::Fetch { origin, after });
        }
        while let Some((origin, hops)) = link.reacks.pop_first() {
            let origin = link.id(directory, origin);
            link.writer.push(&Message::Reack { origin, hops });
        }
        let acknowledged = !link.requests.acks.is_empty();
        while let Some(((origin, node), ack)) = link.requests.acks.pop_first() {
            let (origin, node) = (link.id(directory, origin), link.id(directory, node));
            link.writer.push(&Message::Ack { origin, node, ack });
        }
        acknowledged
    }
}

/// Batches.
impl Member {
    /// Reads the head of our own log, tells subscribers if there is more for them, and returns it.
    pub(super) fn look_at_log(&mut self) -> u64 {
        let Some(log) = &mut self.log else {
            return 0;
        };
        let head = log.source.head();
        if mem::take(&mut log.stalled) || head > log.head {
            log.head = log.head.max(head);
            self.wake_subscribers(self.me);
        }
        head
    }

    pub(super) fn relay_batch(
        &mut self,
        origin: Slot,
        incarnation: u64,
        after: u64,
        chunk: &Chunk,
    ) {
        let stream = &mut self.directory[origin].stream;
        // A chunk is also filed under each position that waits for it, where a shorter chunk
        // that begins in between cannot hide it.
        let mut file = |position| self.buffer.insert(origin, incarnation, position, chunk);
        file(after);
        if let Some((_, live)) = &mut stream.live
            && (after..chunk.to).contains(live)
        {
            if chunk.serves(after, *live) {
                file(*live);
            }
            *live = chunk.to;
        }
        let answered = stream
            .fetches
            .extract_if(.., |&mut at| chunk.serves(after, at));
        answered.for_each(file);
        self.wake_subscribers(origin);
    }

    /// Gives each ready subscription a turn, until the frame is full enough.
    pub(super) fn write_batches(&mut self, id: LinkId) {
        while let Some(link) = self.links.get_mut(id)
            && link.writer.len() < BATCH_BYTES
            && let Some(origin) = link.ready.pop_front()
        {
            let accepted = link.accepts(origin, &self.directory[origin]);
            let Some(subscription) = link.subscriptions.get_mut(&origin) else {
                continue;
            };
            subscription.queued = false;
            if !accepted {
                continue;
            }
            let (incarnation, sent) = (subscription.incarnation, subscription.sent);
            let mut fetches = mem::take(&mut subscription.fetches);
            // One answer a turn keeps frames small. The rest wait, since `more` is then true.
            let answered = (fetches.iter())
                .position(|&at| self.write_from(id, origin, incarnation, at, FETCH_BYTES) > at)
                .map(|index| fetches.remove(index));
            let reached = self.write_from(id, origin, incarnation, sent, BATCH_BYTES);
            let Some(link) = self.links.get_mut(id) else {
                return;
            };
            let more = answered.is_some() || link.writer.len() >= BATCH_BYTES;
            if let Some(subscription) = link.subscriptions.get_mut(&origin) {
                (subscription.sent, subscription.fetches) = (reached, fetches);
            }
            if more {
                link.mark_ready(origin);
            }
        }
    }

    /// Writes about `budget` bytes of what follows `position`, and returns how far that reaches.
    fn write_from(
        &mut self,
        id: LinkId,
        origin: Slot,
        incarnation: u64,
        mut position: u64,
        budget: usize,
    ) -> u64 {
        let mut written = 0;
        while written < budget
            && let Some(chunk) = self.chunk(origin, incarnation, position, budget)
            && let Some(link) = self.links.get_mut(id)
        {
            let before = link.writer.len();
            let origin = link.id(&self.directory, origin);
            link.writer.push(&Message::Data {
                origin,
                incarnation,
                after: position,
                to: chunk.to,
                lossy: chunk.lossy,
                ops: &chunk.ops,
            });
            written += link.writer.len() - before;
            position = chunk.to;
        }
        position
    }

    /// What follows `position`. If that is not at hand, subscribers are woken once it is.
    fn chunk(
        &mut self,
        origin: Slot,
        incarnation: u64,
        position: u64,
        max_bytes: usize,
    ) -> Option<Chunk> {
        if let Some(log) = &mut self.log {
            if log.incarnation != incarnation || position >= log.head {
                return None;
            }
            let chunk = log.read(position, max_bytes);
            match &chunk {
                Some(chunk) if chunk.to > log.head => {
                    log.head = chunk.to;
                    self.wake_subscribers(origin);
                }
                Some(_) => {}
                None => {
                    log.stalled = true;
                    self.pace.wake_at(self.now + READ_RETRY);
                }
            }
            return chunk;
        }
        if let Some(chunk) = self.buffer.get(origin, incarnation, position) {
            return Some(chunk.clone());
        }
        let stream = &mut self.directory[origin].stream;
        if stream
            .live
            .is_some_and(|live| live.0 == incarnation && position < live.1)
            && stream.fetches.len() < MAX_FETCHES_ASKED
            && !stream.fetches.contains(&position)
            && let Some(link) = stream.upstream_link().and_then(|id| self.links.wake(id))
        {
            stream.fetches.push(position);
            link.requests
                .fetch
                .retain(|&(slot, at)| slot != origin || stream.fetches.contains(&at));
            link.requests.fetch.push((origin, position));
            self.counters.fetches += 1;
        }
        None
    }
}

/// Acknowledgements. Relays keep none beyond sending them on.
impl Member {
    pub(super) fn acknowledge(&mut self, origin: Slot) {
        let progress = &self.directory[origin].progress;
        if let Some((incarnation, position)) = progress.cursor {
            let ack = Ack {
                position,
                edition: self.own.card.edition(),
                witness: progress.witness,
                hops: 0,
            };
            self.send_ack(origin, incarnation, self.me, ack);
        }
    }

    pub(super) fn acknowledge_again(&mut self, origin: Slot, except: Option<LinkId>, hops: u16) {
        self.acknowledge(origin);
        if hops > MAX_HOPS {
            return;
        }
        let entry = &self.directory[origin];
        for &id in entry
            .stream
            .subscribers
            .iter()
            .filter(|&&id| Some(id) != except)
        {
            if let Some(link) = self.links.wake(id).filter(|l| l.accepts(origin, entry)) {
                let pending = link.reacks.entry(origin).or_insert(hops);
                *pending = hops.min(*pending);
            }
        }
    }

    pub(super) fn on_ack(&mut self, from: LinkId, origin: Slot, node: Slot, ack: Ack) {
        let link = self.links.get(from);
        let Some(subscription) = link.and_then(|link| link.subscriptions.get(&origin)) else {
            return;
        };
        match &self.log {
            Some(log) if log.incarnation == subscription.incarnation => {
                // Nobody can confirm in advance what has not been accepted yet.
                let position = ack.position.min(log.head);
                self.record_ack(node, Ack { position, ..ack });
            }
            Some(_) => {}
            None if ack.hops >= MAX_HOPS => {}
            None => {
                let hops = ack.hops + 1;
                self.send_ack(origin, subscription.incarnation, node, Ack { hops, ..ack });
            }
        }
    }

    fn send_ack(&mut self, origin: Slot, incarnation: u64, node: Slot, ack: Ack) {
        let upstream = self.directory[origin].stream.upstream;
        // With no upstream it can be dropped: the next subscription asks for all of them again.
        let Some((id, _)) = upstream.filter(|upstream| upstream.1 == incarnation) else {
            return;
        };
        let Some(link) = self
            .links
            .wake(id)
            .filter(|l| l.accepts(node, &self.directory[node]))
        else {
            return;
        };
        let pending = link.requests.acks.entry((origin, node)).or_insert(ack);
        if ack.position >= pending.position {
            let hops = ack.hops.min(pending.hops);
            *pending = Ack { hops, ..ack };
        }
        if link.requests.acks.len() > MAX_PENDING_ACKS {
            self.close(id, CloseReason::Backlog);
        }
    }
}

/// Small enough that a batch on a slow link does not look like silence.
const BATCH_BYTES: usize = 32 << 10;
/// Larger, because each fetch costs a round trip.
const FETCH_BYTES: usize = 96 << 10;
/// Leaves room in a frame for the rest of the message.
pub(super) const MAX_OPS_BYTES: usize = 240 << 10;
const MAX_FETCHES_ASKED: usize = 64;
/// More than are asked at once, since other batches may answer a fetch first.
const MAX_FETCHES_SERVED: usize = 1024;
const MAX_PENDING_ACKS: usize = 1 << 20;
/// While routes change, subscriptions can form a loop, in which acknowledgements and requests for them
/// would circle at the speed of the network. Whoever breaks the loop asks for them again.
const MAX_HOPS: u16 = 1024;
const READ_RETRY: Time = 5;
