//! How far each other node has applied this node's log. The agent writes it; waiting callers read it.

use std::sync::atomic::Ordering::SeqCst;

use crate::layout::{Header, ReplyWords};
use crate::sys::{AtomicU64, Region, View};
use crate::{blob, lease};

/// One node's answer so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub applied: u64,
    /// What it saw at the latest probe.
    pub witness: u64,
    pub unreachable: bool,
}

pub(crate) struct Peers {
    pub(crate) header: View<Header>,
    pub(crate) rows: Region<Row>,
}

impl Peers {
    /// Rewrites the list. Nodes past [`MAX`] go unnamed, and still count in [`Self::conclude`].
    pub(crate) fn set_roster<'a>(&self, nodes: impl Iterator<Item = (&'a str, Progress)>) {
        let words = self.words();
        let writing = words.roster.fetch_or(1, SeqCst) | 1;
        let mut count = 0;
        for (row, (name, progress)) in self.rows.iter().zip(nodes) {
            blob::store_name(&row.name, name);
            row.set(progress);
            count += 1;
        }
        words.rows.store(count, SeqCst);
        words.roster.store(writing.wrapping_add(1), SeqCst);
    }

    pub(crate) fn set(&self, at: usize, progress: Progress) {
        if let Some(row) = self.rows.get(at) {
            row.set(progress);
        }
    }

    /// Publishes what the rows add up to, and wakes the callers if that is news.
    pub(crate) fn conclude(&self, confirmed: u64, settled: u64) {
        let words = self.words();
        if (words.confirmed.load(SeqCst), words.settled.load(SeqCst)) != (confirmed, settled) {
            words.confirmed.store(confirmed, SeqCst);
            words.settled.store(settled, SeqCst);
            lease::announce(&words.news);
        }
    }

    /// `None` if the list is being rewritten.
    pub(crate) fn read(&self) -> Option<Vec<(String, Progress)>> {
        let words = self.words();
        (0..READ_TRIES).find_map(|attempt| {
            if attempt > 0 {
                std::thread::yield_now();
            }
            let roster = words.roster.load(SeqCst);
            let rows = self.rows.iter().take(words.rows.load(SeqCst) as usize);
            let rows = rows
                .map(|row| (blob::load_name(&row.name), row.get()))
                .collect();
            (roster.is_multiple_of(2) && words.roster.load(SeqCst) == roster).then_some(rows)
        })
    }

    pub(crate) fn words(&self) -> &ReplyWords {
        &self.header.replies.0
    }
}

#[repr(C)]
pub(crate) struct Row {
    applied: AtomicU64,
    witness: AtomicU64,
    unreachable: AtomicU64,
    name: [AtomicU64; 21],
}

impl Row {
    /// The position goes last and is read first, so the witness is never older than it.
    fn set(&self, progress: Progress) {
        self.witness.store(progress.witness, SeqCst);
        self.unreachable.store(progress.unreachable.into(), SeqCst);
        self.applied.store(progress.applied, SeqCst);
    }

    fn get(&self) -> Progress {
        Progress {
            applied: self.applied.load(SeqCst),
            witness: self.witness.load(SeqCst),
            unreachable: self.unreachable.load(SeqCst) != 0,
        }
    }
}

pub(crate) const MAX: usize = 4096;
const READ_TRIES: usize = 100;
