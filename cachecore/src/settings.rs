//! What a segment was made with. It is written once, before the segment is published.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use serde::{Deserialize, Serialize};
use tcmesh_config::CacheFile;

use crate::blob::{self, Blob};
use crate::layout::{self, Header};
use crate::sys::shm::Mapping;
use crate::sys::{Region, View};
use crate::table::MAX_KEY;

/// The settings of a whole segment, in the cache file's units.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    /// Names this segment among all that ever had its key.
    pub incarnation: u64,
    pub(crate) seed: u64,
    pub(crate) semaphores: Option<(i32, u32)>,
    pub size_local: u64,
    pub size_log: u64,
    pub invalidate_type: u8,
    /// Without it there is no mesh.
    pub agent_service: Option<String>,
    /// The file's caches, and last the one for canaries.
    pub(crate) caches: Vec<CacheSettings>,
}

impl Settings {
    pub(crate) fn new(file: &CacheFile) -> Self {
        let mut caches: Vec<_> = (file.caches.iter())
            .map(|cache| CacheSettings {
                name: cache.name.clone(),
                size_mem: cache.size_mem,
                size_hash: cache.size_hash,
                size_key: cache.size_key,
                size_rec: cache.size_rec,
                inv_timeout: cache.inv_timeout,
                stale_limit: cache.stale_limit,
                ttl: cache.ttl,
            })
            .collect();
        let limits = caches.iter().map(|cache| cache.stale_limit);
        caches.push(CacheSettings {
            name: CANARY.into(),
            size_mem: 64,
            size_hash: 1,
            size_key: 8,
            size_rec: 8,
            inv_timeout: 0,
            stale_limit: limits.filter(|&limit| limit > 0).min().unwrap_or(0),
            ttl: 3600,
        });
        Self {
            incarnation: random().max(1),
            seed: random(),
            semaphores: None,
            size_local: file.size_local,
            size_log: file.size_log,
            invalidate_type: file.invalidate_type,
            agent_service: file.agent_svc.as_ref().map(ToString::to_string),
            caches,
        }
    }

    /// `None` if the segment is unfinished, damaged or of another version.
    pub(crate) fn read(mapping: &Arc<Mapping>) -> Option<Self> {
        let version = View::<Header>::new(mapping, 0)?.version.load(SeqCst);
        let words = blob::words_for(layout::SETTINGS_BYTES);
        let bytes = Blob(Region::new(mapping, layout::SETTINGS, words)?).read()?;
        let settings = postcard::from_bytes::<Self>(&bytes).ok()?;
        (version == layout::VERSION && settings.are_sane()).then_some(settings)
    }

    /// The caches of the cache file, in its order.
    pub fn caches(&self) -> &[CacheSettings] {
        self.caches.split_last().map_or(&[], |(_, users)| users)
    }

    /// The smallest `STALE_LIMIT` that is not off, in seconds.
    pub fn smallest_stale_limit(&self) -> Option<u32> {
        self.caches
            .last()
            .map(|canary| canary.stale_limit)
            .filter(|&limit| limit > 0)
    }

    /// What `file` would make differently, in words.
    pub fn differences(&self, file: &CacheFile) -> Vec<String> {
        let wanted = Self::new(file);
        let mut found = Vec::new();
        if wanted.agent_service != self.agent_service {
            found.push("AGENT_SVC differs".to_owned());
        }
        if wanted.size_log != self.size_log {
            found.push(format!(
                "SIZE_LOG is {} in the file and {} in the segment",
                wanted.size_log, self.size_log
            ));
        }
        for cache in wanted.caches() {
            let Some(made) = self.caches().iter().find(|made| made.name == cache.name) else {
                found.push(format!("cache {} is not in the segment", cache.name));
                continue;
            };
            for ((key, file), (_, segment)) in cache.numbers().into_iter().zip(made.numbers()) {
                if file != segment {
                    found.push(format!(
                        "{key} of {} is {file} in the file and {segment} in the segment",
                        cache.name
                    ));
                }
            }
        }
        let gone = self
            .caches()
            .iter()
            .filter(|made| wanted.caches.iter().all(|cache| cache.name != made.name));
        found.extend(gone.map(|made| format!("cache {} is not in the file", made.name)));
        found
    }

    /// Whether a layout can be worked out from these. A segment may hold anything.
    pub(crate) fn are_sane(&self) -> bool {
        let cache_is_sane = |cache: &CacheSettings| {
            (1..=MAX_KEY as u32).contains(&cache.size_key)
                && (cache.size_key..=1 << 26).contains(&cache.size_rec)
                && cache.size_mem <= 1 << 30
        };
        (16..=1 << 22).contains(&self.size_log)
            && (1..=1025).contains(&self.caches.len())
            && self.caches.iter().all(cache_is_sane)
    }
}

/// The settings of one cache, in the cache file's units.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheSettings {
    pub name: String,
    pub size_mem: u64,
    pub size_hash: u32,
    pub size_key: u32,
    pub size_rec: u32,
    pub inv_timeout: u32,
    pub stale_limit: u32,
    pub ttl: u32,
}

impl CacheSettings {
    /// `STALE_LIMIT`, less 1% for clocks that drift apart and 50 ms for the readers' coarse clock.
    pub(crate) fn stale_ms(&self) -> u64 {
        (u64::from(self.stale_limit) * 990)
            .checked_sub(50)
            .unwrap_or(u64::MAX)
    }

    fn numbers(&self) -> [(&'static str, u64); 7] {
        [
            ("SIZE_MEM", self.size_mem),
            ("SIZE_HASH", self.size_hash.into()),
            ("SIZE_KEY", self.size_key.into()),
            ("SIZE_REC", self.size_rec.into()),
            ("INV_TIMEOUT", self.inv_timeout.into()),
            ("STALE_LIMIT", self.stale_limit.into()),
            ("TTL", self.ttl.into()),
        ]
    }
}

/// A number that no other call, here or in a forked process, is likely to get.
pub fn random() -> u64 {
    RandomState::new().hash_one((std::process::id(), crate::sys::clock::now()))
}

/// The cache that `tcmesh verify` uses.
pub const CANARY: &str = "tcmesh.canary";
