//! What one transaction does to the caches, within a fixed size.

use std::collections::BTreeMap;

/// By cache.
#[derive(Debug, Default)]
pub(super) struct Changes {
    caches: BTreeMap<usize, Change>,
    key_bytes: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Change {
    /// Laid end to end.
    Keys(Vec<u8>),
    Clear,
}

impl Changes {
    /// Returns a cache that has to be cleared to make room.
    pub fn add_key(&mut self, cache: usize, key: &[u8]) -> Option<usize> {
        let change = self.caches.entry(cache);
        // An update often names one key twice.
        if let Change::Keys(keys) = change.or_insert(Change::Keys(Vec::new()))
            && !keys.ends_with(key)
        {
            keys.extend_from_slice(key);
            self.key_bytes += key.len();
        }
        if self.key_bytes <= MAX_KEY_BYTES {
            return None;
        }
        let (&largest, _) = (self.caches.iter()).max_by_key(|(_, change)| change.key_bytes())?;
        self.clear(largest);
        Some(largest)
    }

    pub fn clear(&mut self, cache: usize) {
        let before = self.caches.insert(cache, Change::Clear);
        self.key_bytes -= before.map_or(0, |change| change.key_bytes());
    }

    pub fn is_cleared(&self, cache: usize) -> bool {
        self.caches.get(&cache) == Some(&Change::Clear)
    }

    pub fn is_empty(&self) -> bool {
        self.caches.is_empty()
    }

    /// About what it takes to keep.
    pub fn bytes(&self) -> usize {
        self.key_bytes + OVERHEAD
    }

    pub fn into_parts(self) -> impl Iterator<Item = (usize, Change)> {
        self.caches.into_iter()
    }
}

impl Change {
    pub fn key_bytes(&self) -> usize {
        match self {
            Self::Keys(keys) => keys.len(),
            Self::Clear => 0,
        }
    }
}

/// A transaction has one position, so it must fit one batch along with the names of 1,024 caches.
const MAX_KEY_BYTES: usize = 160 << 10;
/// A node of the map.
const OVERHEAD: usize = 512;
