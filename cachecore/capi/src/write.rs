//! Storing a record, and patching one.

use std::ffi::{c_char, c_long, c_ulong, c_void};
use std::time::Duration;

use cachecore::internal::{self, PatchError};
use cachecore::{Put, PutOptions};

use crate::boundary::{self, bad_argument, buffer_len, export, not_null};
use crate::caches::Entry;
use crate::codes::{ERR_BUSY, ERR_INV, ERR_OFFSET, ERR_WRONG_INPUT, Fault};
use crate::tickets::Load;

/// As `ttlMs`: the cache's own TTL applies.
pub const PFMTCACHE_TTL_DEFAULT: c_long = 0;
/// As `ttlMs`: the record does not expire, whatever the cache's TTL.
pub const PFMTCACHE_TTL_NEVER: c_long = -1;

/// Stores a record of `size` bytes on this node. It begins with its key.
///
/// ERR_INV means that the record may be stale, and was not stored: the key was
/// invalidated after this thread's get missed it, or less than INV_TIMEOUT
/// before; or that get failed. It needs no handling, since the next miss loads
/// the record again. A put that follows no miss counts as loaded just now.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCachePut(
    cacheName: *const c_char,
    mem: *const c_void,
    size: c_ulong,
    flags: c_long,
) -> c_long {
    // SAFETY: the caller passes a C string and `size` bytes.
    export(|| unsafe { put(cacheName, mem, size, &mut PutOptions::new(), flags) })
}

/// pfmTCachePut with a time to live and tags. Not in TCache.
///
/// `ttlMs` is in milliseconds, or one of the PFMTCACHE_TTL values. `tags` holds
/// `tagCount` strings, at most 32, and may be NULL if there are none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCachePutWith(
    cacheName: *const c_char,
    mem: *const c_void,
    size: c_ulong,
    ttlMs: c_long,
    tags: *const *const c_char,
    tagCount: c_ulong,
    flags: c_long,
) -> c_long {
    export(|| {
        let mut options = PutOptions::new();
        match ttlMs {
            PFMTCACHE_TTL_DEFAULT => &mut options,
            PFMTCACHE_TTL_NEVER => options.ttl(Duration::ZERO),
            1.. => options.ttl(Duration::from_millis(ttlMs as u64)),
            _ => return Err(bad_argument("ttlMs", "is negative")),
        };
        if tagCount as usize > internal::MAX_TAGS {
            return Err(cachecore::Error::TooManyTags.into());
        }
        for nth in 0..tagCount as usize {
            not_null(tags, "tags")?;
            // SAFETY: the caller passes `tagCount` C strings. COBOL does not align their pointers.
            options.tag(unsafe { boundary::text(tags.add(nth).read_unaligned(), "tags[i]") }?);
        }
        // SAFETY: the caller passes a C string and `size` bytes.
        unsafe { put(cacheName, mem, size, &mut options, flags) }
    })
}

/// Overwrites `size` bytes of the key's record with `data`, on this node only.
///
/// `offset_data` counts from the record's start, key included. The record keeps
/// its length, expiry and tags, and readers see all of the change or none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCacheReplace(
    cacheName: *const c_char,
    key: *const c_void,
    data: *const c_void,
    offset_data: c_ulong,
    size: c_ulong,
    flags: c_long,
) -> c_long {
    export(|| {
        not_null(key, "key")?;
        // SAFETY: the caller passes `size` bytes, and nothing of the caller's is written.
        let data = unsafe { boundary::bytes(data, buffer_len(data, size, "data")?, "data") }?;
        // SAFETY: the caller passes a C string.
        let cache = &unsafe { Entry::of(cacheName) }?.cache;
        // SAFETY: the caller passes SIZE_KEY bytes.
        let key = unsafe { boundary::bytes(key, cache.key_len()?, "key") }?;
        let offset = offset_data as usize;
        let covered = key.get(offset..).unwrap_or_default();
        let (over_key, over_value) = data.split_at(covered.len().min(data.len()));
        if !covered.starts_with(over_key) {
            return Err(Fault::fixed(
                ERR_OFFSET,
                "the bytes would change the record's key\n  help: the offset counts from the start of the key",
            ));
        }
        patiently(flags, || {
            internal::patch(cache, key, offset.saturating_sub(key.len()), over_value).map_err(
                |error| match error {
                    PatchError::Absent => Fault::NOT_FOUND,
                    PatchError::PastEnd => Fault::new(ERR_OFFSET, error),
                    PatchError::Other(error) => error.into(),
                },
            )
        })
    })
}

/// Each pointer is null, or to a C string and to `size` bytes.
unsafe fn put(
    name: *const c_char,
    mem: *const c_void,
    size: c_ulong,
    options: &mut PutOptions,
    flags: c_long,
) -> Result<(), Fault> {
    // SAFETY: the caller vouches for both, and nothing of the caller's is written.
    let (record, entry) = unsafe {
        let record = boundary::bytes(mem, buffer_len(mem, size, "mem")?, "mem")?;
        (record, Entry::of(name)?)
    };
    let opened = internal::Opened::new(&entry.cache)?;
    let key_len = opened.key_len();
    let (key, value) = record.split_at_checked(key_len).ok_or_else(|| {
        Fault::new(
            ERR_WRONG_INPUT,
            format_args!(
                "the record has {size} bytes, and must begin with a key of SIZE_KEY ({key_len})"
            ),
        )
    })?;
    let load = Load::of(entry.name(), key);
    // Taken once, so that a put which has to wait does not count as loaded after the wait.
    options.ticket(load.ticket().unwrap_or_else(|| opened.ticket()));
    match patiently(flags, || Ok(entry.cache.put_with(key, value, options)?))? {
        Put::Stored => {
            load.end();
            Ok(())
        }
        Put::Refused => Err(Fault::fixed(
            ERR_INV,
            "the record may be stale: its get failed, or an invalidation came after that get or less than INV_TIMEOUT before\n  help: carry on; the next miss loads it again",
        )),
    }
}

/// Tries again while others are in the way, if `flags` asks for that.
fn patiently<T>(flags: c_long, mut write: impl FnMut() -> Result<T, Fault>) -> Result<T, Fault> {
    let mut retries = if flags == 0 { 0 } else { BUSY_RETRIES };
    loop {
        match write() {
            Err(fault) if fault.code == ERR_BUSY && retries > 0 => retries -= 1,
            done => return done,
        }
        boundary::blocking(|| std::thread::sleep(BUSY_NAP));
    }
}

const BUSY_RETRIES: u32 = 1000;
const BUSY_NAP: Duration = Duration::from_millis(1);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flags_decide_whether_a_busy_write_is_tried_again() {
        let tries = |flags, busy_for: u32| {
            let mut tries = 0;
            let result = patiently(flags, || {
                tries += 1;
                match tries > busy_for {
                    true => Ok(()),
                    false => Err(cachecore::Error::Busy.into()),
                }
            });
            (result.map_err(|fault| fault.code), tries)
        };
        assert_eq!(tries(0, 3), (Err(ERR_BUSY), 1));
        assert_eq!(tries(1, 3), (Ok(()), 4));
        assert_eq!(tries(1, u32::MAX), (Err(ERR_BUSY), BUSY_RETRIES + 1));
    }
}
