//! Invalidating keys, tags, prefixes and whole caches, and waiting for the replies.

use std::ffi::{c_char, c_long, c_ulong, c_void};
use std::ptr;
use std::time::Duration;

use cachecore::{Cache, Error, Invalidation, Outcome, internal};

use crate::boundary::{self, bad_argument, blocking, buffer_len, export, not_null};
use crate::caches::Entry;
use crate::codes::{ERR_BUSY, ERR_NOTFOUND, ERR_SYS, Fault};

/// An invalidation whose replies can be waited for. One thread uses it at a time.
pub struct pfmTCacheReply(Invalidation);

/// Drops the key's record on every node, and waits until they have confirmed.
///
/// Call it after the commit. With 0, and with ERR_NOTFOUND, no process anywhere
/// can read the old record: ERR_NOTFOUND only says that this node did not hold
/// it. ERR_SYS means that some node has not confirmed, and pfmTCacheLastError
/// names it; delivery goes on, and STALE_LIMIT bounds what that node serves.
///
/// The wait ends at the domain file's BLOCKTIME or SVCTIME, or as soon as the
/// missing nodes are known to be unreachable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCacheInvalidate(
    cacheName: *const c_char,
    key: *const c_void,
    flags: c_long,
) -> c_long {
    let _ = flags;
    export(|| {
        // SAFETY: the caller passes a C string and a key.
        let sent = unsafe { send_key(cacheName, key) }?;
        let held = sent.held() > 0;
        confirmed(&blocking(|| sent.wait()))?;
        match held {
            true => Ok(()),
            false => Err(Fault::fixed(
                ERR_NOTFOUND,
                "this node did not hold the record; it is invalidated everywhere all the same",
            )),
        }
    })
}

/// Empties the cache on every node, and waits as pfmTCacheInvalidate does.
///
/// An empty cache is no error, and no INV_TIMEOUT follows.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCacheInvalidateAll(cacheName: *const c_char, flags: c_long) -> c_long {
    let _ = flags;
    // SAFETY: the caller passes a C string.
    export(|| unsafe { send_group(cacheName, 0, Cache::invalidate_all) })
}

/// As `flags` of the two calls below: return 0 once it is done here and queued.
pub const PFMTCACHE_NOWAIT: c_long = 2;

/// Drops every record of the cache that has this tag, on every node. Not in TCache.
///
/// It waits as pfmTCacheInvalidate does. A tag that no record has is no error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCacheInvalidateTag(
    cacheName: *const c_char,
    tag: *const c_char,
    flags: c_long,
) -> c_long {
    // SAFETY: the caller passes two C strings.
    export(|| unsafe {
        let tag = boundary::text(tag, "tag")?;
        send_group(cacheName, flags, |cache| cache.invalidate_tag(tag))
    })
}

/// Drops every key that begins with these `size` bytes, on every node. Not in TCache.
///
/// `size` is from 1 to SIZE_KEY. It waits as pfmTCacheInvalidate does.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCacheInvalidatePrefix(
    cacheName: *const c_char,
    prefix: *const c_void,
    size: c_ulong,
    flags: c_long,
) -> c_long {
    export(|| {
        let size = buffer_len(prefix, size, "prefix")?;
        if size == 0 {
            return Err(bad_argument(
                "size",
                "is 0; pfmTCacheInvalidateAll empties a cache",
            ));
        }
        // SAFETY: the caller passes a C string and `size` bytes.
        unsafe {
            let prefix = boundary::bytes(prefix, size, "prefix")?;
            send_group(cacheName, flags, |cache| cache.invalidate_prefix(prefix))
        }
    })
}

/// pfmTCacheInvalidate without the wait, like tpacall. Not in TCache.
///
/// 0 means that the record is gone here and that delivery will go on, whatever
/// becomes of this process. Unless `reply` is NULL, `*reply` gets a handle for
/// pfmTCacheGetReply, or NULL on failure. Free it with pfmTCacheFreeReply.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCacheInvalidateAsync(
    cacheName: *const c_char,
    key: *const c_void,
    reply: *mut *mut pfmTCacheReply,
) -> c_long {
    let mut handle = ptr::null_mut();
    let code = export(|| {
        // SAFETY: the caller passes a C string and a key.
        let sent = unsafe { send_key(cacheName, key) }?;
        if !reply.is_null() {
            handle = Box::into_raw(Box::new(pfmTCacheReply(sent)));
        }
        Ok(())
    });
    if !reply.is_null() {
        // SAFETY: the caller passes room for a pointer. COBOL does not align it.
        unsafe { reply.write_unaligned(handle) };
    }
    code
}

/// Waits up to `timeoutMs` for the replies, like tpgetrply. Not in TCache.
///
/// 0: every node has confirmed. ERR_BUSY: not yet. ERR_SYS: a node that has not
/// is unreachable. It may be called again, and a timeout of 0 never waits.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCacheGetReply(
    reply: *mut pfmTCacheReply,
    timeoutMs: c_ulong,
) -> c_long {
    export(|| {
        not_null(reply, "reply")?;
        // SAFETY: the caller passes a handle that is not freed and that no other thread is using.
        let sent = unsafe { &mut (*reply).0 };
        blocking(|| {
            let so_far = sent.wait_timeout(Duration::from_millis(timeoutMs as _));
            if so_far.is_confirmed() {
                return Ok(());
            }
            match sent.poll() {
                Some(outcome) => confirmed(&outcome),
                None => Err(Fault::new(ERR_BUSY, format_args!("so far, {so_far}"))),
            }
        })
    })
}

/// Frees a handle. Delivery goes on. NULL is allowed. Not in TCache.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pfmTCacheFreeReply(reply: *mut pfmTCacheReply) {
    export(|| {
        if !reply.is_null() {
            // SAFETY: the caller gives up a handle that `pfmTCacheInvalidateAsync` made from a box.
            drop(unsafe { Box::from_raw(reply) });
        }
        Ok(())
    });
}

/// Each pointer is null, or to a C string and to `SIZE_KEY` bytes.
unsafe fn send_key(name: *const c_char, key: *const c_void) -> Result<Invalidation, Fault> {
    not_null(key, "key")?;
    // SAFETY: the caller vouches for it.
    let entry = unsafe { Entry::of(name) }?;
    blocking(|| {
        let key_len = match entry.cache.key_len() {
            // The invalidation waits for a new segment, since other nodes still hold the record.
            Err(Error::Missing { .. } | Error::Unavailable) => internal::last_key_len(&entry.cache),
            known => known?,
        };
        // SAFETY: as above.
        let key = unsafe { boundary::bytes(key, key_len, "key") }?;
        Ok(entry.cache.invalidate(key)?)
    })
}

/// `name` is null or a C string.
unsafe fn send_group(
    name: *const c_char,
    flags: c_long,
    send: impl FnOnce(&Cache) -> Result<Invalidation, Error>,
) -> Result<(), Fault> {
    let wait = match flags {
        0 | 1 => true,
        PFMTCACHE_NOWAIT => false,
        _ => return Err(bad_argument("flags", "is not 0, 1 or PFMTCACHE_NOWAIT")),
    };
    // SAFETY: the caller vouches for it.
    let entry = unsafe { Entry::of(name) }?;
    blocking(|| {
        let sent = send(&entry.cache)?;
        if wait {
            confirmed(&sent.wait())
        } else {
            Ok(())
        }
    })
}

fn confirmed(outcome: &Outcome) -> Result<(), Fault> {
    match outcome.is_confirmed() {
        true => Ok(()),
        false => Err(Fault::new(
            ERR_SYS,
            format_args!(
                "invalidated here and queued, but {outcome}\n  help: delivery goes on; `tcmesh status` shows the agent and its links"
            ),
        )),
    }
}
