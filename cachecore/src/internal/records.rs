//! Calls on records that only the C library and the tools make.

use crate::cache::padded;
use crate::sys::clock;
use crate::table::{Failure, Mode};
use crate::{Cache, Error, PutOptions, Record, Ticket};

/// Overwrites bytes of the key's value on this node. The record keeps its age, expiry and tags.
pub fn patch(
    cache: &Cache,
    key: &[u8],
    value_offset: usize,
    bytes: &[u8],
) -> Result<(), PatchError> {
    let tick = clock::tick();
    let bound = cache.open(tick)?;
    let table = &bound.area.table;
    let mut padding = None;
    let key = padded(table, key, &mut padding)?;
    let offset = value_offset.saturating_add(table.key_len);
    table
        .patch(key, offset, bytes, tick.ms, &bound.attachment.owners)
        .map_err(|failure| match failure {
            Failure::TooLarge => PatchError::PastEnd,
            Failure::Busy => Error::Busy.into(),
            Failure::Absent | Failure::NoRoom | Failure::Late | Failure::Present => {
                PatchError::Absent
            }
        })
}

#[derive(Debug, thiserror::Error)]
pub enum PatchError {
    #[error("there is no such record")]
    Absent,
    #[error("the bytes would pass the record's end")]
    PastEnd,
    #[error(transparent)]
    Other(#[from] Error),
}

/// The cache's `SIZE_KEY` in the last segment that this handle used, even if that is gone.
#[inline]
pub fn last_key_len(cache: &Cache) -> usize {
    cache.bound.get().area.table.key_len
}

/// Has the put refused if the key has a record.
pub fn if_absent(options: &mut PutOptions) -> &mut PutOptions {
    options.mode = Mode::IfAbsent;
    options
}

/// Sets the tags from what [`record_tags`] gave.
pub fn tag_hashes<'a>(options: &'a mut PutOptions, tags: &[u64]) -> &'a mut PutOptions {
    options.tags = tags.to_vec();
    options
}

/// The hashes of a record's tags, which are the same in every segment.
pub fn record_tags(record: &Record) -> &[u64] {
    &record.tags
}

/// Key and value, end to end.
pub fn record_bytes(record: &Record) -> &[u8] {
    &record.bytes
}

/// The ticket of a read that failed: whatever was loaded after it is refused.
pub fn void_ticket() -> Ticket {
    Ticket::VOID
}

/// How many of `SIZE_HASH` lists the records' hashes fall into.
pub fn hash_lists(cache: &Cache) -> Result<u64, Error> {
    let bound = cache.live()?;
    let table = &bound.area.table;
    let lists = bound.attachment.settings.caches[bound.area.number]
        .size_hash
        .max(1);
    let mut used = std::collections::HashSet::new();
    let (mut key, now) = (vec![0; table.key_len], clock::tick().ms);
    for number in 0..table.slots_touched() {
        if table
            .read_at(number, now, |found| found.copy(0, &mut key))
            .is_ok()
        {
            used.insert(table.key(&key).hash % u64::from(lists));
        }
    }
    Ok(used.len() as u64)
}
