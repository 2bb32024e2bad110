//! What a node keeps of each entry in its segment, so that a restart loses nothing.
//!
//! | Word       | Bits 16 to 63   | Bits 0 to 15                                                     |
//! |------------|-----------------|------------------------------------------------------------------|
//! | `spare[0]` | last heard      | its drop count                                                   |
//! | `spare[1]` | last retired at | kind (0-2), claim (3-4), followed (5), retired (6), returned (7) |
//!
//! The cursor under the node's own name holds only its own drop count. A segment does not outlive
//! its host's boot, so the times stay valid.

use std::sync::Arc;

use super::directory::Slot;
use super::directory::{Claim, Entry, Kind};
use super::host::{ClearCause, Cursor};
use super::identity::is_name;
use super::member::Member;
use super::time::{NEVER, Time};

impl Member {
    pub(super) fn load_cursors(&mut self) {
        let cursors = self.sink.as_mut().map(|sink| sink.load_cursors());
        if cursors.as_ref().is_some_and(Vec::is_empty) {
            // No agent has run on this segment, so nothing says which origins there were when its
            // records were loaded. One that has left since would cause no other clear.
            self.clear(ClearCause::NewIncarnation);
        }
        for (origin, cursor) in cursors.unwrap_or_default() {
            let named = origin.name.is_empty() || is_name(&origin.name);
            let slot = named.then(|| self.directory.intern(origin.domain, &origin.name));
            match slot.flatten() {
                Some(slot) if slot == self.me => {
                    Arc::make_mut(&mut self.own.card).drop_count = cursor.spare[0] as u16;
                }
                Some(slot) if self.directory[slot].restore(cursor, self.now) => {
                    self.frontier.retirements.push(slot);
                }
                _ => {
                    self.clear(ClearCause::Removed);
                    if let Some(sink) = &mut self.sink {
                        sink.remove_cursor(&origin);
                    }
                }
            }
        }
    }

    pub(super) fn save_cursor(&mut self, slot: Slot) {
        let entry = &self.directory[slot];
        if let (Some(sink), true) = (&mut self.sink, entry.is_saved()) {
            sink.save_cursor(&entry.origin, entry.to_cursor());
        }
    }

    pub(super) fn save_drop_count(&mut self, count: u16) {
        let cursor = Cursor {
            spare: [count.into(), 0],
            ..Cursor::default()
        };
        if let Some(sink) = &mut self.sink {
            sink.save_cursor(&self.directory[self.me].origin, cursor);
        }
    }
}

impl Entry {
    /// A relay's removal is no gap, so it need not be remembered.
    pub(super) fn is_saved(&self) -> bool {
        self.kind.is_some_and(|kind| kind != Kind::Gateway)
    }

    fn to_cursor(&self) -> Cursor {
        let (incarnation, position) = self.progress.cursor.unwrap_or_default();
        let flags = self.kind.map_or(0, |kind| kind as u16)
            | (self.claim as u16) << 3
            | u16::from(self.progress.cursor.is_some()) << 5
            | u16::from(self.retired) << 6
            | u16::from(self.returned) << 7;
        Cursor {
            incarnation,
            position,
            spare: [
                pack(self.heard, self.progress.drop_count),
                pack(self.retired_at, flags),
            ],
        }
    }

    /// Returns `false`, and changes nothing, if the cursor makes no sense.
    fn restore(&mut self, cursor: Cursor, now: Time) -> bool {
        let (heard, drop_count) = unpack(cursor.spare[0]);
        let (retired_at, flags) = unpack(cursor.spare[1]);
        let kind = match (flags & 7, self.is_domain()) {
            (1, true) => Kind::UnheardDomain,
            (2, true) => Kind::Domain,
            (3, false) => Kind::UnheardGateway,
            (5, false) => Kind::ReadOnly,
            (6, false) => Kind::Feed,
            (7, false) => Kind::Node,
            _ => return false,
        };
        if heard.max(retired_at) > now {
            return false;
        }
        self.kind = Some(kind);
        self.claim = match flags >> 3 & 3 {
            1 => Claim::Listed,
            2 => Claim::Learnt,
            _ => Claim::None,
        };
        self.progress.cursor =
            (flags >> 5 & 1 == 1).then_some((cursor.incarnation, cursor.position));
        self.progress.drop_count = drop_count;
        self.retired = flags >> 6 & 1 == 1;
        self.returned = flags >> 7 & 1 == 1;
        self.retirement_known = now;
        (self.heard, self.retired_at) = (heard, retired_at);
        true
    }
}

fn pack(time: Time, low: u16) -> u64 {
    ((time - NEVER) as u64) << 16 | u64::from(low)
}

fn unpack(word: u64) -> (Time, u16) {
    ((word >> 16) as Time + NEVER, word as u16)
}
