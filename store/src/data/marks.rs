//! Marks: for a key that was written while a member was away, the version below which its records
//! are void. They are apart from the records, so that evicting a record forgets no write.

use cachecore::internal::Shelf;

use crate::clock::Version;
use crate::key::Digest;

pub(crate) struct Marks {
    shelf: Shelf,
    len: usize,
    buffer: Vec<u8>,
}

impl Marks {
    pub(super) fn new(shelf: Shelf) -> Self {
        let mut marks = Self {
            shelf,
            len: 0,
            buffer: Vec::new(),
        };
        marks.len = marks.all().len();
        marks
    }

    /// Zero if the key has no mark.
    pub(crate) fn get(&mut self, digest: Digest) -> Version {
        let found =
            self.len > 0 && (self.shelf.get(&digest.0, 0, BYTES, &mut self.buffer)).is_some();
        let mark = found.then(|| parse(&self.buffer)).flatten();
        mark.map_or(0, |(_, version)| version)
    }

    /// Whether the mark is news.
    pub(crate) fn raise(&mut self, digest: Digest, version: Version) -> Result<bool, Full> {
        let old = self.get(digest);
        if old >= version {
            return Ok(false);
        }
        if old == 0 && self.len >= self.capacity() {
            return Err(Full);
        }
        self.len += usize::from(old == 0);
        let evicted = (self.shelf).put(&digest.0, &version.to_le_bytes(), Shelf::NEVER, 0);
        matches!(evicted, Ok(0)).then_some(true).ok_or(Full)
    }

    pub(crate) fn all(&mut self) -> Vec<(Digest, Version)> {
        let at = |place| {
            self.shelf.get_at(place, 0, BYTES, &mut self.buffer)?;
            parse(&self.buffer)
        };
        (0..self.shelf.places()).filter_map(at).collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// A little is left for slots that a killed process was writing.
    pub(crate) fn capacity(&self) -> usize {
        self.shelf.capacity() / 16 * 15
    }

    pub(crate) fn clear(&mut self) {
        self.shelf.clear();
        self.len = 0;
        // Otherwise a later put might not find the cleared slots, and evict a mark instead.
        for place in 0..self.shelf.places() {
            self.shelf.reclaim(place, 0);
        }
    }
}

/// A mark could not be kept.
#[derive(Debug)]
pub(crate) struct Full;

fn parse(bytes: &[u8]) -> Option<(Digest, Version)> {
    let (digest, version) = bytes.split_first_chunk()?;
    Some((Digest(*digest), u64::from_le_bytes(*version.first_chunk()?)))
}

pub(super) const BYTES: usize = 24;
