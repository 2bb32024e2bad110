//! Retirement: an operator's word that a silent node is down, good until it is heard again.
//!
//! A retirement is a time, and ages on its way like any other news. It holds only where the node
//! was last heard before that time, so a late or repeated one cannot silence a node heard since.

use super::directory::{Entry, Kind, Slot};
use super::member::Member;
use super::output::RetireError;
use super::time::{NEVER, Time};

impl Member {
    /// Takes a display name, or a plain name that only one node has. Returns the display name.
    pub fn retire(&mut self, now: u64, name: &str) -> Result<String, RetireError> {
        self.advance(now);
        let (slot, shown) = self.find_origin(name)?;
        let entry = &self.directory[slot];
        if slot == self.me {
            return Err(RetireError::Itself(shown));
        }
        if entry.has_live_route() {
            return Err(RetireError::StillHeard(shown));
        }
        self.on_retired(slot, self.now);
        self.settle();
        Ok(shown)
    }

    fn find_origin(&self, name: &str) -> Result<(Slot, String), RetireError> {
        let names = self.names();
        let origins = (self.directory.iter())
            .filter(|&(slot, entry)| slot == self.me || entry.kind.is_some_and(Kind::has_log));
        let mut matches = Vec::new();
        for (slot, entry) in origins {
            let shown = names.of(slot);
            if shown == name {
                return Ok((slot, shown));
            }
            let (plain, domain) = (&entry.origin.name, &self.directory.domains[entry.domain]);
            if plain == name || format!("{plain}@{}", domain.name) == name {
                matches.push((slot, shown));
            }
        }
        if matches.len() > 1 {
            return Err(RetireError::Ambiguous {
                name: name.into(),
                candidates: matches.into_iter().map(|(_, shown)| shown).collect(),
            });
        }
        matches
            .pop()
            .ok_or_else(|| RetireError::Unknown(name.into()))
    }

    pub(super) fn on_retired(&mut self, slot: Slot, at: Time) {
        let entry = &mut self.directory[slot];
        let heard_since = entry.heard >= at + MARGIN;
        if slot == self.me || entry.is_domain() || at <= entry.retired_at || heard_since {
            return;
        }
        let earlier = std::mem::replace(&mut entry.retired_at, at);
        if earlier == NEVER || at > earlier + MARGIN || entry.returned && at > entry.heard {
            // A second retirement means that it ran in between, so this is a second gap.
            (entry.retired, entry.returned) = (false, false);
            entry.retirement_known = self.now;
            self.spread_news();
        }
        if !self.frontier.retirements.contains(&slot) {
            self.frontier.retirements.push(slot);
        }
        self.topology_changed = true;
        self.save_cursor(slot);
    }

    pub(super) fn prune_retirements(&mut self) {
        let stands = |&slot: &Slot| self.directory[slot].is_silent_since_retired();
        self.frontier.retirements.retain(stands);
    }
}

impl Entry {
    /// It was running at `time`. Returns whether that ends a retirement.
    pub(super) fn hear(&mut self, time: Time) -> bool {
        let stood = self.is_silent_since_retired();
        self.heard = self.heard.max(time);
        self.returned |= stood && time >= self.retirement_known;
        stood && !self.is_silent_since_retired()
    }

    pub(super) fn is_retired_now(&self) -> bool {
        // A route may be a leftover, so only news of the node itself ends a retirement.
        self.is_silent_since_retired() && (self.retired || !self.has_live_route())
    }

    fn is_silent_since_retired(&self) -> bool {
        self.retired_at != NEVER && !self.returned && self.heard < self.retired_at + MARGIN
    }

    fn has_live_route(&self) -> bool {
        self.route.is_some_and(|route| !route.quiet)
    }
}

/// A retirement loses time on its way, so a node's last words may seem to come just after it.
const MARGIN: Time = 250;
