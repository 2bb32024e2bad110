//! How far this segment has applied each origin's stream. It outlives the agent, which keeps caches warm.

use std::collections::HashMap;
use std::sync::atomic::Ordering::{Release, SeqCst};

use crate::blob;
use crate::sys::{AtomicU64, Region};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    pub domain: [u8; 16],
    pub name: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    pub incarnation: u64,
    pub position: u64,
    /// The protocol's own notes on this origin.
    pub notes: [u64; 2],
}

/// The agent's handle on the rows. There is one agent, so there is one writer.
///
/// A change of more than one word is written to an empty row before the old one is given up. An
/// agent that dies anywhere in it leaves the old cursor or the new one, and either will do.
pub(crate) struct Cursors {
    rows: Region<Row>,
    places: HashMap<Origin, usize>,
    empty: Vec<usize>,
}

impl Cursors {
    /// Rows that make no sense are dropped, after `on_damage` has run.
    pub(crate) fn load(rows: Region<Row>, mut on_damage: impl FnMut()) -> Self {
        let (mut places, mut empty) = (HashMap::new(), Vec::new());
        for (at, row) in rows.iter().enumerate().rev() {
            match row.state.load(SeqCst) {
                EMPTY => {}
                WHOLE if !places.contains_key(&row.origin()) => {
                    places.insert(row.origin(), at);
                    continue;
                }
                WHOLE => row.state.store(EMPTY, SeqCst),
                _ => {
                    on_damage();
                    row.state.store(EMPTY, SeqCst);
                }
            }
            empty.push(at);
        }
        Self {
            rows,
            places,
            empty,
        }
    }

    pub(crate) fn all(&self) -> Vec<(Origin, Cursor)> {
        self.places
            .iter()
            .map(|(origin, &at)| (origin.clone(), self.rows[at].cursor()))
            .collect()
    }

    /// False if there is no room for another origin.
    pub(crate) fn save(&mut self, origin: &Origin, cursor: Cursor) -> bool {
        if let Some(row) = self.places.get(origin).map(|&at| &self.rows[at]) {
            let old = row.cursor();
            if (old.incarnation, old.notes) == (cursor.incarnation, cursor.notes) {
                row.position.store(cursor.position, Release);
                return true;
            }
        } else if self.empty.len() <= SPARE {
            return false;
        }
        let Some(at) = self.empty.pop() else {
            return false;
        };
        self.rows[at].write(origin, cursor);
        if let Some(old) = self.places.insert(origin.clone(), at) {
            self.vacate(old);
        }
        true
    }

    pub(crate) fn remove(&mut self, origin: &Origin) {
        if let Some(at) = self.places.remove(origin) {
            self.vacate(at);
        }
    }

    fn vacate(&mut self, at: usize) {
        self.rows[at].state.store(EMPTY, SeqCst);
        self.empty.push(at);
    }
}

#[repr(C)]
pub(crate) struct Row {
    state: AtomicU64,
    incarnation: AtomicU64,
    position: AtomicU64,
    notes: [AtomicU64; 2],
    domain: [AtomicU64; 2],
    name: [AtomicU64; 9],
}

impl Row {
    fn write(&self, origin: &Origin, cursor: Cursor) {
        let domain = u128::from_le_bytes(origin.domain);
        self.domain[0].store(domain as u64, SeqCst);
        self.domain[1].store((domain >> 64) as u64, SeqCst);
        blob::store_name(&self.name, &origin.name);
        self.incarnation.store(cursor.incarnation, SeqCst);
        self.position.store(cursor.position, SeqCst);
        self.notes[0].store(cursor.notes[0], SeqCst);
        self.notes[1].store(cursor.notes[1], SeqCst);
        self.state.store(WHOLE, SeqCst);
    }

    fn origin(&self) -> Origin {
        let [low, high] = self
            .domain
            .each_ref()
            .map(|word| u128::from(word.load(SeqCst)));
        Origin {
            domain: (high << 64 | low).to_le_bytes(),
            name: blob::load_name(&self.name),
        }
    }

    fn cursor(&self) -> Cursor {
        Cursor {
            incarnation: self.incarnation.load(SeqCst),
            position: self.position.load(SeqCst),
            notes: self.notes.each_ref().map(|word| word.load(SeqCst)),
        }
    }
}

pub(crate) const MAX: usize = 4096 + SPARE;
/// Rows that stay empty, so that any cursor can be rewritten.
const SPARE: usize = 1;
const EMPTY: u64 = 0;
const WHOLE: u64 = 2;
