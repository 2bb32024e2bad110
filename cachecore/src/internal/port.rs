//! The agent's side of a segment.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::time::Duration;

use crate::attachment::Attachment;
use crate::counters::Event;
use crate::cursors::{Cursor, Cursors, Origin};
use crate::log::{Change, Reader};
use crate::owners::NAMELESS;
use crate::peers::Progress;
use crate::settings::{CANARY, CacheSettings, Settings};
use crate::sys::clock;
use crate::table::Claimant;
use crate::{Error, Segment};

/// The one agent's hold on one segment. Unlike [`Segment`], it does not follow the key to the next.
pub struct Port {
    segment: Segment,
    attachment: Arc<Attachment>,
    reader: Reader,
    cursors: Cursors,
    answered: u64,
}

impl Port {
    /// `None` if another agent has the segment.
    pub fn claim(segment: &Segment) -> Result<Option<Self>, Error> {
        let attachment = Arc::clone(segment.live()?);
        let agent = &attachment.header.agent.0;
        let old = agent.owner.load(SeqCst);
        // Where the kernel cannot tell us of a death, silence has to.
        let unknowable = old == NAMELESS || !attachment.owners.work();
        let free = old == 0
            || attachment.owners.is_dead(old)
            || unknowable && !attachment.agent_has_pulse();
        if !free
            || agent
                .owner
                .compare_exchange(old, attachment.owners.name(), SeqCst, SeqCst)
                .is_err()
        {
            return Ok(None);
        }
        // The last agent's word on who is unreachable no longer holds.
        let confirmed = attachment.peers.words().confirmed.load(SeqCst);
        attachment.peers.conclude(confirmed, confirmed);
        let port = Self {
            segment: segment.clone(),
            reader: Reader::new(attachment.settings.smallest_stale_limit()),
            cursors: Cursors::load(attachment.cursors.clone(), || clear_all(&attachment)),
            answered: attachment.request.version(),
            attachment,
        };
        port.pulse();
        Ok(Some(port))
    }

    pub fn settings(&self) -> &Settings {
        &self.attachment.settings
    }

    /// Whether this is still the node's segment. What was applied counts only if this is true afterwards.
    pub fn is_live(&self) -> bool {
        self.attachment.is_live()
    }

    /// Shows that the agent runs, and looks whether the segment was removed. Due twice a second.
    pub fn pulse(&self) {
        let now = clock::now_ms();
        self.attachment.header.agent.0.pulse.store(now, SeqCst);
        self.attachment.check_removal(now);
    }

    /// Passes on what the domain file says to applications, which read only the cache file.
    pub fn set_rules(&self, read_only: bool, reply_wait: Duration) {
        let agent = &self.attachment.header.agent.0;
        agent.read_only.store(read_only.into(), SeqCst);
        agent
            .reply_wait_ms
            .store(reply_wait.as_millis() as u64, SeqCst);
    }

    pub fn bell(&self) -> Bell {
        Bell(Arc::clone(&self.attachment))
    }

    /// Everything that this node has accepted lies before this position.
    pub fn head(&self) -> u64 {
        self.attachment.log.head()
    }

    /// Visits the changes after `after`, and returns the position that they reach. `visit` says how
    /// many bytes each one cost, and reading stops once `max_bytes` are passed.
    ///
    /// `None` if there is nothing to read yet. While a caller is in the middle of an append, that is
    /// so although the head has moved, and no bell may follow: ask again soon.
    pub fn read(
        &mut self,
        after: u64,
        max_bytes: usize,
        mut visit: impl FnMut(&CacheSettings, Change<'_>) -> usize,
    ) -> Option<u64> {
        let Attachment { log, settings, .. } = &*self.attachment;
        self.reader
            .read(log, after, max_bytes, clock::now_ms, |cache, change| {
                settings
                    .caches
                    .get(cache)
                    .map_or(0, |cache| visit(cache, change))
            })
    }

    /// This cache's `SIZE_KEY`, or `None` if the node has no such cache.
    pub fn key_len(&self, cache: &str) -> Option<usize> {
        Some(self.attachment.cache(cache)?.table.key_len)
    }

    /// Carries out another node's change. An unknown cache is passed over.
    pub fn apply(&self, cache: &str, change: Change<'_>) {
        if let Some(area) = self.attachment.cache(cache) {
            area.apply(change, clock::tick(), Event::InvalidatedRemotely);
        }
    }

    /// Answers a probe through the calls that applications use, and returns the witness.
    pub fn probe(&self, id: u64, plant: bool) -> u64 {
        let key = id.to_le_bytes();
        let hit = self.segment.cache(CANARY).and_then(|canaries| {
            if plant {
                canaries.put(key, [])?;
            }
            canaries.get(key)
        });
        id << 1 | u64::from(hit.is_ok_and(|lookup| lookup.hit().is_some()))
    }

    pub fn clear_all(&self) {
        clear_all(&self.attachment);
    }

    /// Applies [`Change::Lost`] to every cache.
    pub fn lose_all(&self) {
        for area in &self.attachment.caches {
            area.apply(Change::Lost, clock::tick(), Event::InvalidatedRemotely);
        }
    }

    /// Everything accepted anywhere before this time, on the clock of [`super::now`], is applied here.
    pub fn set_frontier(&self, time: Duration) {
        if let Some(area) = self.attachment.caches.first() {
            // Pairs with the readers' load: whoever sees it sees what was applied before.
            area.table
                .common
                .frontier
                .fetch_max(time.as_millis() as u64, Release);
        }
    }

    pub fn cursors(&self) -> Vec<(Origin, Cursor)> {
        self.cursors.all()
    }

    /// False if there is no room for another origin.
    pub fn save_cursor(&mut self, origin: &Origin, cursor: Cursor) -> bool {
        self.cursors.save(origin, cursor)
    }

    pub fn remove_cursor(&mut self, origin: &Origin) {
        self.cursors.remove(origin);
    }

    /// Lists the nodes that must confirm.
    pub fn set_roster<'a>(&self, nodes: impl Iterator<Item = (&'a str, Progress)>) {
        self.attachment.peers.set_roster(nodes);
    }

    /// Updates the node at this place in the roster.
    pub fn set_progress(&self, at: usize, progress: Progress) {
        self.attachment.peers.set(at, progress);
    }

    /// Tells waiting callers how far all nodes have come, and how far all reachable ones.
    pub fn conclude(&self, confirmed: u64, settled: u64) {
        self.attachment.peers.conclude(confirmed, settled);
    }

    /// False if it is longer than 1 MiB.
    pub fn publish_status(&self, status: &[u8]) -> bool {
        self.attachment.status.write(status)
    }

    /// The request of [`super::Admin::ask_agent`], if a new one waits.
    pub fn take_request(&mut self) -> Option<Letter> {
        let Attachment { request, reply, .. } = &*self.attachment;
        let version = Some(request.version()).filter(|&version| version != self.answered)?;
        let bytes = request.read().filter(|_| request.version() == version)?;
        self.answered = version;
        let (&id, rest) = bytes.split_first_chunk()?;
        let (&expiry, text) = rest.split_first_chunk()?;
        let answered = reply.read().is_some_and(|earlier| earlier.starts_with(&id));
        let text = text.to_vec();
        (!answered && clock::now_ms() < u64::from_le_bytes(expiry)).then_some(Letter { id, text })
    }

    pub fn reply(&self, letter: &Letter, text: &[u8]) {
        let mut reply = [&letter.id, text].concat();
        reply.truncate(crate::layout::MAIL_BYTES);
        self.attachment.reply.write(&reply);
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        let attachment = &self.attachment;
        let _ = attachment.header.agent.0.owner.compare_exchange(
            attachment.owners.name(),
            0,
            SeqCst,
            SeqCst,
        );
        crate::lease::announce(&attachment.peers.words().news);
    }
}

/// A request that waits for its reply.
pub struct Letter {
    id: [u8; 8],
    text: Vec<u8>,
}

impl Letter {
    pub fn text(&self) -> &[u8] {
        &self.text
    }
}

/// How callers wake the agent. They ring only while it sleeps, so a busy agent costs them nothing.
#[derive(Clone)]
pub struct Bell(Arc<Attachment>);

impl Bell {
    /// Sleeps until there may be work, for at most `limit`. True if somebody rang.
    ///
    /// `seen` is the head when it last returned, and `was_busy` whether the head had moved then.
    pub fn wait(&self, seen: u64, was_busy: bool, limit: Duration) -> bool {
        self.0.log.wait_for_work(seen, was_busy, limit)
    }

    pub fn head(&self) -> u64 {
        self.0.log.head()
    }
}

fn clear_all(attachment: &Attachment) {
    for area in &attachment.caches {
        area.table.clear();
        area.counters.add(clock::tick(), Event::Cleared, 1);
    }
}
