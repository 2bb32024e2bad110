//! Commands on all keys. A node counts and lists the keys of its own shards, so a replicated key
//! comes once when a client asks every node.

use super::{Call, NOT_AN_INTEGER, Outcome, SYNTAX, Step, glob};
use crate::cluster::Receipt;
use crate::key;
use crate::limits::MAX_KEY;
use crate::resp::integer;

#[derive(Clone, Copy)]
pub(super) enum Progress {
    Counted { places: u32, keys: u64 },
    Polled(Receipt),
}

pub(super) fn dbsize(call: &mut Call<'_>) -> Outcome {
    let progress = call.client.progress.take();
    if !call.node.is_ready(call.now) {
        return Ok(Step::Wait);
    }
    let (start, mut keys) = match progress {
        Some(Progress::Counted { places, keys }) => (places, keys),
        _ => (0, 0),
    };
    let (owned, records) = (call.node.owned(), &mut call.node.records);
    let places = records.places().min(start + MAX_STEP);
    for place in start..places {
        // Single records are here only if their shard is.
        let counts = (records.peek_at(place, call.now))
            .is_some_and(|(_, record)| !record.replicated || owned.has(key::shard(record.key)));
        keys += u64::from(counts);
    }
    if places == records.places() {
        return call.integer(keys);
    }
    call.client.progress = Some(Progress::Counted { places, keys });
    Ok(Step::Pause)
}

/// The cursor is a place in the segment, and a key keeps its place when it is overwritten.
pub(super) fn scan(call: &mut Call<'_>) -> Outcome {
    let cursor = integer(call.words.at(1)).filter(|&cursor| cursor >= 0);
    let mut place = u32::try_from(cursor.ok_or("ERR invalid cursor")?).unwrap_or(u32::MAX);
    let (mut pattern, mut count, mut wants_strings) = (None, DEFAULT_COUNT, true);
    if call.words.len() % 2 == 1 {
        return Err(SYNTAX);
    }
    for index in (2..call.words.len()).step_by(2) {
        let value = call.words.at(index + 1);
        if call.is(index, "match") && value.len() <= 2 * MAX_KEY + 1 {
            pattern = Some(value);
        } else if call.is(index, "count") {
            count = Some(integer(value).ok_or(NOT_AN_INTEGER)?)
                .filter(|&n| n > 0)
                .ok_or(SYNTAX)?;
        } else if call.is(index, "type") {
            wants_strings = call.is(index + 1, "string");
        } else {
            return Err(SYNTAX);
        }
    }
    if !call.node.is_ready(call.now) {
        return Ok(Step::Wait);
    }

    let (owned, records) = (call.node.owned(), &mut call.node.records);
    let end = records.places().min(place.saturating_add(MAX_STEP));
    let (mut keys, mut work) = (Vec::new(), 0);
    while place < end && count > 0 && work < MAX_MATCHING {
        if let Some((_, record)) = records.peek_at(place, call.now)
            && owned.has(key::shard(record.key))
        {
            count -= 1;
            work += record.key.len() * pattern.map_or(0, <[u8]>::len);
            if wants_strings && pattern.is_none_or(|pattern| glob::matches(pattern, record.key)) {
                keys.push(record.key.to_vec());
            }
        }
        place += 1;
    }
    let out = &mut call.client.out;
    out.array(2);
    out.bulk(if place < records.places() { place } else { 0 }.to_string());
    out.array(keys.len());
    keys.iter().for_each(|key| out.bulk(key));
    Ok(Step::Done)
}

/// Empties the whole cluster, since every node may hold replicas of this node's keys.
pub(super) fn flush(call: &mut Call<'_>) -> Outcome {
    if call.words.len() > 1 + usize::from(call.is(1, "sync") || call.is(1, "async")) {
        return Err(SYNTAX);
    }
    if !call.node.serves_replicas(call.now) {
        call.client.progress = None;
        return Ok(Step::Wait);
    }
    let polled = match call.client.progress {
        Some(Progress::Polled(receipt)) => receipt,
        _ => call.node.poll_peers(),
    };
    if !call.node.is_stable(polled) {
        call.client.progress = Some(Progress::Polled(polled));
        return Ok(Step::Wait);
    }
    call.client.progress = None;
    call.client.receipt = call.node.flush(call.now);
    call.ok()
}

const DEFAULT_COUNT: i64 = 10;
/// Places that are looked at in one turn.
const MAX_STEP: u32 = 16_384;
/// Bounds the steps of matching in one turn.
const MAX_MATCHING: usize = 16 << 20;
