//! Who has applied how much of this member's own stream.

use std::mem;

use super::directory::{Card, Entry, Kind, Slot};
use super::host::MAX_ORIGINS;
use super::member::Member;
use super::output::{Confirmations, Row};
use super::time::{LATEST, Time};
use super::wire::Ack;

/// What one node has acknowledged.
#[derive(Default)]
pub(super) struct Receipt {
    pub position: Option<u64>,
    witness: Option<u64>,
    /// The furthest acknowledgement that names a card we do not hold. That card may list a node we
    /// do not know, so it does not count yet.
    early: Option<Ack>,
}

impl Receipt {
    fn count(&mut self, ack: Ack) {
        if Some(ack.position) >= self.position {
            self.position = Some(ack.position);
            self.witness = ack.witness.or(self.witness);
        }
    }
}

pub(super) struct Table {
    /// Whom the rows stand for, by slot, each with whether it lists us.
    layout: Vec<(Slot, Kind, bool)>,
    renames: u64,
    overfull: bool,
    /// The rows must be built anew at the next poll.
    outdated: bool,
    version: u64,
    rows: Vec<Row>,
    is_changed: Vec<bool>,
    changed: Vec<usize>,
    polled: Vec<usize>,
    pub next_give_up: Time,
    ask_again_at: Option<Time>,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            layout: Vec::new(),
            renames: 0,
            overfull: false,
            outdated: true,
            version: 0,
            rows: Vec::new(),
            is_changed: Vec::new(),
            changed: Vec::new(),
            polled: Vec::new(),
            next_give_up: LATEST,
            ask_again_at: None,
        }
    }
}

impl Table {
    /// Brings the row of `entry` up to date, if it has one.
    pub fn touch(&mut self, slot: Slot, entry: &Entry) {
        let index = self.layout.binary_search_by_key(&slot, |&(slot, ..)| slot);
        let (false, Ok(index)) = (self.outdated, index) else {
            return;
        };
        let (_, kind, lists_us) = self.layout[index];
        if fill(&mut self.rows[index], entry, kind, lists_us)
            && !mem::replace(&mut self.is_changed[index], true)
        {
            self.changed.push(index);
        }
    }
}

impl Member {
    /// `None` if nothing changed since the last poll, and always on a relay.
    pub fn poll_confirmations(&mut self) -> Option<Confirmations<'_>> {
        if self.is_relay() {
            return None;
        }
        if mem::take(&mut self.table.outdated) {
            self.table.rows = self.rows();
            self.table.version += 1;
            self.table.changed = (0..self.table.rows.len()).collect();
            self.table.is_changed = vec![false; self.table.rows.len()];
        } else if self.table.changed.is_empty() {
            return None;
        }
        let table = &mut self.table;
        table.polled.clear();
        mem::swap(&mut table.polled, &mut table.changed);
        for &index in &table.polled {
            table.is_changed[index] = false;
        }
        Some(Confirmations {
            roster_version: table.version,
            rows: &table.rows,
            changed: &table.polled,
        })
    }

    fn rows(&self) -> Vec<Row> {
        let names = self.names();
        let blocked = |name| Row {
            name,
            position: None,
            witness: None,
            unreachable: true,
        };
        let rows = self.table.layout.iter().map(|&(slot, kind, lists_us)| {
            let mut row = blocked(match lists_us {
                true => names.of(slot),
                false => format!(
                    "{} (does not list {} yet)",
                    names.of(slot),
                    self.settings.name
                ),
            });
            fill(&mut row, &self.directory[slot], kind, lists_us);
            row
        });
        let excess = self.overfull.then(|| blocked(overfull_name()));
        rows.chain(excess).collect()
    }

    pub(super) fn update_table(&mut self) {
        if self.is_relay() {
            return;
        }
        let mut layout = Vec::with_capacity(self.table.layout.len());
        for slot in self.directory.slots() {
            let entry = &mut self.directory[slot];
            let edition = entry.card().map(Card::edition);
            if let Some(ack) = entry
                .receipt
                .early
                .take_if(|ack| Some(ack.edition) == edition)
            {
                entry.receipt.count(ack);
                self.table.touch(slot, entry);
            }
            if let Some(kind) = entry.kind.filter(|kind| kind.may_cache() && !entry.retired) {
                let cousin = entry.card().filter(|_| entry.domain == self.domain);
                layout.push((slot, kind, cousin.is_none_or(|card| lists(card, self.me))));
            }
        }
        let table = &mut self.table;
        let current = (self.directory.renames, self.overfull);
        table.outdated |= table.layout != layout || (table.renames, table.overfull) != current;
        (table.layout, (table.renames, table.overfull)) = (layout, current);
    }

    pub(super) fn record_ack(&mut self, node: Slot, ack: Ack) {
        let entry = &mut self.directory[node];
        if entry.card().map(Card::edition) == Some(ack.edition) {
            entry.receipt.count(ack);
            self.table.touch(node, entry);
        } else {
            // A straggler from a slower path must not hide that a later position is still owed.
            let early = entry.receipt.early.get_or_insert(ack);
            if ack.position >= early.position {
                *early = ack;
            }
            let at = *self
                .table
                .ask_again_at
                .get_or_insert(self.now + ASK_AGAIN_AFTER);
            self.pace.wake_at(at);
        }
    }

    /// An acknowledgement with an old card can overtake the one with the new card by another
    /// path and replace it on a relay. Nothing else would bring the lost one back.
    pub(super) fn ask_for_missing_acks(&mut self) {
        match self.table.ask_again_at {
            Some(at) if self.now < at => self.pace.wake_at(at),
            Some(_) => {
                self.table.ask_again_at = None;
                let missing =
                    |receipt: &Receipt| receipt.early.map(|ack| ack.position) > receipt.position;
                if self
                    .directory
                    .iter()
                    .any(|(_, entry)| missing(&entry.receipt))
                {
                    self.acknowledge_again(self.me, None, 0);
                }
            }
            None => {}
        }
    }
}

/// Returns whether the row changed.
fn fill(row: &mut Row, entry: &Entry, kind: Kind, lists_us: bool) -> bool {
    let position = entry
        .receipt
        .position
        .filter(|_| lists_us && !kind.is_unheard());
    let new = (
        position,
        entry.receipt.witness,
        entry.reach.unreachable || !lists_us,
    );
    let old = (row.position, row.witness, row.unreachable);
    (row.position, row.witness, row.unreachable) = new;
    old != new
}

fn lists(card: &Card, origin: Slot) -> bool {
    let listing = &card.listing;
    listing.nodes.iter().any(|&(node, _)| node == origin)
        || listing
            .gateways
            .iter()
            .any(|g| g.member == origin && g.feed)
}

pub(super) fn overfull_name() -> String {
    format!("(the mesh has more than {MAX_ORIGINS} origins and domains)")
}

const ASK_AGAIN_AFTER: Time = 1000;
