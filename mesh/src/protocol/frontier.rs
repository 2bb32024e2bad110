//! Applying streams, and the time up to which all of them have been applied.

use std::collections::VecDeque;

use super::directory::{Card, Entry, Kind, Slot};
use super::host::{ClearCause, Op};
use super::member::Member;
use super::time::{NEVER, Time};

pub(super) struct Frontier {
    pub time: Time,
    /// The origin that is furthest behind. Only its progress can move the frontier.
    pub holder: Option<Slot>,
    pub stale: bool,
    /// The entries whose retirement is still worth passing on.
    pub retirements: Vec<Slot>,
}

impl Default for Frontier {
    fn default() -> Self {
        Self {
            time: NEVER,
            holder: None,
            stale: true,
            retirements: Vec::new(),
        }
    }
}

/// How far one origin's stream has been applied here.
pub(super) struct Progress {
    /// Incarnation and position.
    pub cursor: Option<(u64, u64)>,
    /// Everything that the origin accepted up to this time has been applied.
    pub applied: Time,
    /// Heads beyond the cursor, each with the time that reaching it will prove.
    checkpoints: VecDeque<(u64, Time)>,
    pub witness: Option<u64>,
    /// The `drop_count` of its card that has been dealt with.
    pub drop_count: u16,
}

impl Progress {
    pub fn unseen_drops(&self, card: &Card) -> usize {
        // A negative difference is an older card, come by a slower path.
        let ahead = card.drop_count.wrapping_sub(self.drop_count) as i16;
        usize::try_from(ahead).unwrap_or(0)
    }
}

impl Default for Progress {
    fn default() -> Self {
        Self {
            cursor: None,
            applied: NEVER,
            checkpoints: VecDeque::new(),
            witness: None,
            drop_count: 0,
        }
    }
}

impl Entry {
    pub(super) fn has_new_incarnation(&self) -> bool {
        let seen = self.progress.cursor.map(|(incarnation, _)| incarnation);
        self.incarnation().is_some_and(|live| Some(live) != seen)
    }
}

impl Member {
    /// Gives an entry its place in the roster. Any gap that this makes has been cleared.
    pub(super) fn enrol(&mut self, slot: Slot, kind: Option<Kind>, retired: bool) {
        let entry = &mut self.directory[slot];
        let was_saved = entry.is_saved();
        let mut changed = (entry.kind, entry.retired) != (kind, retired);
        (entry.kind, entry.retired) = (kind, retired);
        if !kind.is_some_and(Kind::has_log) {
            entry.progress = Progress::default();
        } else if let (Some(fact), Some(_)) = (&entry.fact, &self.sink) {
            if entry.has_new_incarnation() {
                // The clear covers all that any incarnation had accepted by then.
                entry.progress = Progress {
                    cursor: fact.card.incarnation.map(|new| (new, fact.head)),
                    applied: entry.progress.applied.max(fact.time),
                    drop_count: fact.card.drop_count,
                    ..Progress::default()
                };
                changed = true;
            } else if entry.progress.unseen_drops(&fact.card) > 0 {
                entry.progress.drop_count = fact.card.drop_count;
                changed = true;
            }
        }
        if was_saved && !entry.is_saved() {
            if let Some(sink) = &mut self.sink {
                sink.remove_cursor(&entry.origin);
            }
        } else if changed {
            self.save_cursor(slot);
        }
    }

    /// At `time` or later, the origin's log reached no further than `head`.
    pub(super) fn note_head(
        &mut self,
        slot: Slot,
        incarnation: Option<u64>,
        head: u64,
        time: Time,
    ) {
        let progress = &mut self.directory[slot].progress;
        let Some((_, position)) = progress.cursor.filter(|c| Some(c.0) == incarnation) else {
            return;
        };
        if head <= position {
            self.reach_time(slot, time);
        } else {
            // The oldest are kept, so a receiver that always lags still reaches some.
            progress.checkpoints.truncate(MAX_CHECKPOINTS - 1);
            progress.checkpoints.push_back((head, time));
        }
        self.save_cursor(slot);
    }

    pub(super) fn apply_batch(&mut self, slot: Slot, after: u64, to: u64, ops: &[u8]) {
        let entry = &mut self.directory[slot];
        let (Some(sink), Some((incarnation, position))) = (&mut self.sink, entry.progress.cursor)
        else {
            return;
        };
        if !(after..to).contains(&position) {
            return;
        }
        match postcard::take_from_bytes::<Vec<Op>>(ops) {
            Ok((ops, [])) => {
                let witness = sink.apply(&entry.origin, &ops);
                entry.progress.witness = witness.or(entry.progress.witness);
            }
            // Closing the link would only bring the same batch again.
            _ => self.clear(ClearCause::Unreadable),
        }
        self.counters.batches_applied += 1;
        let progress = &mut self.directory[slot].progress;
        progress.cursor = Some((incarnation, to));
        let mut proved = NEVER;
        while let Some((_, time)) = progress.checkpoints.pop_front_if(|(head, _)| *head <= to) {
            proved = proved.max(time);
        }
        self.reach_time(slot, proved);
        self.save_cursor(slot);
        self.acknowledge(slot);
    }

    fn reach_time(&mut self, slot: Slot, time: Time) {
        let progress = &mut self.directory[slot].progress;
        if time > progress.applied {
            progress.applied = time;
            self.frontier.stale |= self.frontier.holder == Some(slot);
        }
    }

    pub(super) fn clear(&mut self, cause: ClearCause) {
        if let Some(sink) = &mut self.sink {
            sink.clear_all(cause);
            self.counters.clears[cause as usize] += 1;
        }
    }

    pub(super) fn publish_frontier(&mut self) {
        let (true, Some(sink)) = (std::mem::take(&mut self.frontier.stale), &mut self.sink) else {
            return;
        };
        let holders = self.directory.iter().filter(|(_, e)| e.holds_frontier());
        let worst = holders.map(|(slot, e)| (e.progress.applied, slot)).min();
        self.frontier.holder = worst.map(|(_, slot)| slot);
        let time = worst.map_or(self.now, |(time, _)| time);
        if time > self.frontier.time && !self.overfull {
            self.frontier.time = time;
            if let Ok(time) = u64::try_from(time) {
                sink.set_frontier(time);
            }
        }
    }
}

const MAX_CHECKPOINTS: usize = 32;
