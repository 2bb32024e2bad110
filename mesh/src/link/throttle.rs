//! Keeps a repeating failure from flooding the log.

use std::collections::HashMap;
use std::time::{Duration, Instant};

/// Lets each kind of line through once a minute, and only so many kinds.
#[derive(Debug, Default)]
pub struct Throttle {
    kinds: HashMap<String, Kind>,
}

#[derive(Debug)]
struct Kind {
    written: Instant,
    held_back: u64,
}

impl Throttle {
    /// If a line of this kind should be written now, how many like it were held back before it.
    pub fn admit(&mut self, kind: &str, now: Instant) -> Option<u64> {
        let is_recent = |kind: &Kind| now.saturating_duration_since(kind.written) < QUIET;
        if let Some(known) = self.kinds.get_mut(kind) {
            if is_recent(known) {
                known.held_back += 1;
                return None;
            }
            known.written = now;
            return Some(std::mem::take(&mut known.held_back));
        }
        if self.kinds.len() >= MAX_KINDS {
            self.kinds.retain(|_, kind| is_recent(kind));
        }
        if self.kinds.len() >= MAX_KINDS {
            return None;
        }
        let first = Kind {
            written: now,
            held_back: 0,
        };
        self.kinds.insert(kind.to_owned(), first);
        Some(0)
    }

    /// Lets the next line of this kind through.
    pub fn forget(&mut self, kind: &str) {
        self.kinds.remove(kind);
    }
}

const QUIET: Duration = Duration::from_secs(60);
const MAX_KINDS: usize = 512;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_counted_and_variety_is_bounded() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!(throttle.admit("a", start), Some(0));
        assert_eq!(throttle.admit("a", start), None);
        assert_eq!(throttle.admit("a", start + QUIET), Some(1));
        let written = (0..10_000).filter_map(|n| throttle.admit(&n.to_string(), start + QUIET));
        assert_eq!(written.count(), MAX_KINDS - 1);
        assert_eq!(throttle.admit("b", start + 2 * QUIET), Some(0));
    }
}
