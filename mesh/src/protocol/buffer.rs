//! A gateway's recent batches, of all streams, within one budget.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::directory::Slot;

#[derive(Default)]
pub(super) struct Buffer {
    chunks: BTreeMap<Key, Chunk>,
    oldest_first: VecDeque<Key>,
    bytes: usize,
}

impl Buffer {
    /// Keeps `chunk` as what follows `after`, unless something does already.
    pub fn insert(&mut self, origin: Slot, incarnation: u64, after: u64, chunk: &Chunk) {
        let key = (origin, incarnation, after);
        self.chunks.entry(key).or_insert_with(|| {
            self.oldest_first.push_back(key);
            self.bytes += chunk.cost();
            chunk.clone()
        });
    }

    /// A chunk for a receiver at `position`. It may begin earlier, since applying twice is safe.
    pub fn get(&self, origin: Slot, incarnation: u64, position: u64) -> Option<&Chunk> {
        let earlier = (origin, incarnation, 0)..=(origin, incarnation, position);
        let (&(_, _, after), chunk) = self.chunks.range(earlier).next_back()?;
        chunk.serves(after, position).then_some(chunk)
    }

    pub fn trim(&mut self, budget: usize) {
        while self.bytes > budget
            && let Some(key) = self.oldest_first.pop_front()
        {
            self.bytes -= self.chunks.remove(&key).map_or(0, |chunk| chunk.cost());
        }
    }
}

/// Origin, incarnation and the position that a chunk follows.
type Key = (Slot, u64, u64);

/// An encoded batch.
#[derive(Clone)]
pub(super) struct Chunk {
    pub to: u64,
    pub lossy: bool,
    pub ops: Arc<[u8]>,
}

impl Chunk {
    /// A receiver part-way into a lossy chunk may still be within the origin's log, and should
    /// not pay for another's gap.
    pub fn serves(&self, after: u64, position: u64) -> bool {
        (after..self.to).contains(&position) && (!self.lossy || after == position)
    }

    fn cost(&self) -> usize {
        self.ops.len() + CHUNK_OVERHEAD
    }
}

/// About what the map, the queue and the allocator spend on each chunk.
const CHUNK_OVERHEAD: usize = 160;

#[cfg(test)]
mod tests {
    use super::*;

    fn chunk(to: u64, lossy: bool) -> Chunk {
        let ops = Arc::from([0; 40]);
        Chunk { to, lossy, ops }
    }

    #[test]
    fn only_a_whole_chunk_serves_a_position_inside_it() {
        let mut buffer = Buffer::default();
        buffer.insert(Slot(1), 7, 10, &chunk(20, false));
        buffer.insert(Slot(1), 7, 20, &chunk(90, true));
        let to = |position| buffer.get(Slot(1), 7, position).map(|chunk| chunk.to);
        assert_eq!(
            [9, 10, 15, 20, 21, 90].map(to),
            [None, Some(20), Some(20), Some(90), None, None]
        );
        assert!(buffer.get(Slot(1), 8, 10).is_none());
    }

    #[test]
    fn the_oldest_go_first() {
        let mut buffer = Buffer::default();
        for after in 0..100 {
            buffer.insert(Slot(1), 7, after, &chunk(after + 1, false));
        }
        buffer.trim(1000);
        assert_eq!(buffer.chunks.len(), 5);
        assert!(buffer.get(Slot(1), 7, 94).is_none());
        assert!(buffer.get(Slot(1), 7, 95).is_some());
    }
}
