//! A host that keeps its log, and what it has applied, in plain memory.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use tcmesh_mesh::daemon::{Host, HostError, Links, Wake};
use tcmesh_mesh::protocol::{
    Batch, ClearCause, Cursor, Member, Op, Origin, Settings, Sink, Source,
};

#[derive(Clone, Default)]
pub struct Node(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    incarnation: Option<u64>,
    log: Vec<u64>,
    applied: HashSet<u64>,
    cursors: BTreeMap<Origin, Cursor>,
    confirmed: u64,
    clears: usize,
    wake: Option<Wake>,
    waker: Option<Waker>,
}

impl Node {
    /// Returns the position that covers the keys.
    pub fn append(&self, keys: &[u64]) -> u64 {
        let mut state = self.state();
        state.log.extend(keys);
        state.wake.get_or_insert(Wake::Work);
        state.waker.iter().for_each(Waker::wake_by_ref);
        state.log.len() as u64
    }

    /// Forgets everything, as when a segment is made anew.
    pub fn replace(&self) {
        let mut state = self.state();
        let old = std::mem::take(&mut *state);
        state.wake = Some(Wake::Restart);
        old.waker.into_iter().for_each(Waker::wake);
    }

    pub fn confirmed(&self) -> u64 {
        self.state().confirmed
    }

    pub fn clears(&self) -> usize {
        self.state().clears
    }

    pub fn has_applied(&self, keys: &[u64]) -> bool {
        let state = self.state();
        keys.iter().all(|key| state.applied.contains(key))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

impl Host for Node {
    fn now(&self) -> u64 {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        1_000_000 + START.elapsed().as_millis() as u64
    }

    async fn start(&mut self, seed: u64, settings: Settings) -> Result<Member, HostError> {
        if settings
            .gateways
            .iter()
            .any(|gateway| gateway.name == settings.name)
        {
            return Ok(Member::gateway(self.now(), seed, settings)?);
        }
        self.state().incarnation.get_or_insert(seed);
        let (source, sink) = (Box::new(self.clone()), Box::new(self.clone()));
        Ok(Member::node(self.now(), seed, settings, source, sink)?)
    }

    fn poll_wake(&mut self, cx: &mut Context<'_>) -> Poll<Wake> {
        let mut state = self.state();
        state.waker = Some(cx.waker().clone());
        state.wake.take().map_or(Poll::Pending, Poll::Ready)
    }

    fn after_round(&mut self, _: u64, member: &mut Member, _: &Links) {
        if let Some(confirmations) = member.poll_confirmations() {
            let positions = confirmations
                .rows
                .iter()
                .map(|row| row.position.unwrap_or(0));
            self.state().confirmed = positions.min().unwrap_or(0);
        }
    }
}

impl Source for Node {
    fn incarnation(&self) -> u64 {
        self.state().incarnation.unwrap()
    }

    fn head(&mut self) -> u64 {
        self.state().log.len() as u64
    }

    fn read(&mut self, after: u64, max_bytes: usize) -> Option<Batch> {
        let state = self.state();
        let keys = state.log.iter().skip(after as usize).take(max_bytes / 8);
        let keys: Vec<u8> = keys.flat_map(|key| key.to_le_bytes()).collect();
        let (cache, key_len) = ("C".into(), 8);
        Some(Batch {
            to: after + keys.len() as u64 / 8,
            ops: vec![Op::Keys {
                cache,
                key_len,
                keys,
            }],
        })
    }

    fn is_live(&mut self) -> bool {
        self.state().incarnation.is_some()
    }
}

impl Sink for Node {
    fn apply(&mut self, _: &Origin, ops: &[Op]) -> Option<u64> {
        for op in ops {
            if let Op::Keys { keys, .. } = op {
                let keys = keys
                    .as_chunks()
                    .0
                    .iter()
                    .map(|key| u64::from_le_bytes(*key));
                self.state().applied.extend(keys);
            }
        }
        None
    }

    fn clear_all(&mut self, _: ClearCause) {
        self.state().clears += 1;
    }

    fn load_cursors(&mut self) -> Vec<(Origin, Cursor)> {
        self.state().cursors.clone().into_iter().collect()
    }

    fn save_cursor(&mut self, origin: &Origin, cursor: Cursor) {
        self.state().cursors.insert(origin.clone(), cursor);
    }

    fn remove_cursor(&mut self, origin: &Origin) {
        self.state().cursors.remove(origin);
    }

    fn set_frontier(&mut self, _: u64) {}
}
