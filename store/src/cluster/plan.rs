//! Who ranks first for each shard.
//!
//! The member that the plan names ranks first, and the others follow in an order that only their ids
//! decide. So two members with the same plan agree on which of them ranks higher, whoever else each
//! of them can hear.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::wire::Id;
use crate::key::{SHARDS, Shards};

/// Plans merge shard by shard, and the later assignment wins.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Plan([[Assignment; SHARDS / 2]; 2]);

impl Plan {
    pub(crate) fn named(&self, shard: usize) -> Option<Id> {
        self.at(shard).member
    }

    pub(crate) fn rank(&self, shard: usize, id: Id) -> impl Ord + use<> {
        let lot = xxh3_64_with_seed(&id.0.to_le_bytes(), shard as u64);
        (self.named(shard) == Some(id), lot, id)
    }

    pub(crate) fn assign(&mut self, shard: usize, id: Id) {
        let assignment = &mut self.0.as_flattened_mut()[shard];
        assignment.epoch = assignment.epoch.saturating_add(1);
        assignment.member = Some(id);
    }

    /// True if anything changed.
    pub(crate) fn merge(&mut self, other: &Self) -> bool {
        // On a tie the older member wins, so a newcomer that began alone takes nothing away.
        let order = |assignment: Assignment| (assignment.epoch, Reverse(assignment.member));
        let later = Shards::such_that(|shard| order(other.at(shard)) > order(self.at(shard)));
        for shard in later.iter() {
            self.0.as_flattened_mut()[shard] = other.at(shard);
        }
        !later.is_empty()
    }

    pub(crate) fn agreed_with(&self, other: &Self) -> Shards {
        Shards::such_that(|shard| self.at(shard) == other.at(shard))
    }

    /// Of `shards`, the one that `owner` should part with first: one that it only stands in for.
    pub(crate) fn next_to_go(&self, shards: Shards, owner: Id) -> Option<usize> {
        (shards.iter()).max_by_key(|&shard| self.named(shard) != Some(owner))
    }

    fn at(&self, shard: usize) -> Assignment {
        self.0.as_flattened()[shard]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Assignment {
    epoch: u64,
    member: Option<Id>,
}
