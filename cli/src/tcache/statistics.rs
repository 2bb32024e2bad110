//! The statistics of `pfmtcacheadmin -s`. Scripts parse them, so the labels are TCache's.

use cachecore::internal::{self, Admin, CacheSettings};
use cachecore::{Error, Segment};

pub(super) fn text(segment: &Segment) -> Result<String, Error> {
    let admin = Admin::new(segment)?;
    let settings = admin.settings();
    let mut text = format!(
        "version = {}\n\
         # of cache object = {}\n\
         status = {}\n\
         local cache size = {} bytes\n\
         Invalidate Type = {}\n\
         Tcache Agent Service = {}\n",
        env!("CARGO_PKG_VERSION"),
        settings.caches().len(),
        status(&admin),
        settings.size_local.saturating_mul(1024),
        settings.invalidate_type,
        settings.agent_service.as_deref().unwrap_or_default(),
    );
    for cache in settings.caches() {
        text += &of_cache(segment, cache)?;
    }
    Ok(text)
}

pub(super) fn status(admin: &Admin) -> &'static str {
    if admin.has_access() {
        "AVAILABLE"
    } else {
        "NO ACCESS"
    }
}

fn of_cache(segment: &Segment, settings: &CacheSettings) -> Result<String, Error> {
    let CacheSettings {
        name,
        size_hash,
        size_key,
        size_rec,
        inv_timeout,
        ..
    } = settings;
    let cache = segment.cache(name)?;
    let (stats, lists) = (cache.stats()?, internal::hash_lists(&cache)?);
    Ok(format!(
        "\n\
         CACHE_NAME = {name}\n\
         SIZE_MEM = {size_mem} bytes\n\
         SIZE_HASH = {size_hash} hash lists\n\
         SIZE_KEY = {size_key} digits\n\
         SIZE_REC = {size_rec} bytes per single record\n\
         INV_TIMEOUT = {inv_timeout} sec.\n\
         USE HASH_FREE_LIST = 0\n\
         USE SEM LOCK = 0\n\
         Total # of slots = {slots} slots\n\
         Total # of used slots = {used} slots\n\
         Total # of free slots = {free} slots\n\
         Total # of GET req. (hit, miss, lock-fail) = {gets} ({hits}, {misses}, {busy_gets}) times\n\
         Total # of PUT req. (repl, out-mem, lock-fail) = {puts} ({replacing}, {no_room}, {busy_puts}) times\n\
         Total # of INV req. (lock-fail) = {invalidations} (0) times\n\
         Total # of null-list. = {null} lists(Avg List : {average:.2})\n",
        size_mem = settings.size_mem * 1024,
        slots = stats.slots,
        used = stats.used_slots,
        free = stats.slots.saturating_sub(stats.used_slots),
        gets = stats.hits.wrapping_add(stats.misses),
        hits = stats.hits,
        misses = stats.misses.saturating_sub(stats.busy_misses),
        busy_gets = stats.busy_misses,
        puts = stats.puts,
        replacing = stats.replacing_puts,
        no_room = stats.no_room_puts,
        busy_puts = stats.busy_puts,
        invalidations = stats.invalidations.wrapping_add(stats.remote_invalidations),
        null = u64::from(*size_hash).saturating_sub(lists),
        average = stats.records as f64 / lists.max(1) as f64,
    ))
}
