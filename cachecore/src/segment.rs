//! A process's handle on its node's segment, which follows the key when the segment is replaced.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use tcmesh_config::CacheFile;

use crate::attachment::Attachment;
use crate::sys::Latest;
use crate::{Cache, Error, lifecycle};

/// The shared memory that holds this node's caches.
///
/// Open it once and keep it: clones are cheap, and all of them work from any thread and after a
/// fork. If the segment is removed and made again, they move to the new one.
#[derive(Clone)]
pub struct Segment(pub(crate) Arc<Shared>);

impl Segment {
    /// Attaches the segment of the cache file that `TCACHECONF` names.
    pub fn from_env() -> Result<Self, Error> {
        Self::attach(&CacheFile::from_env().map_err(Error::config)?)
    }

    /// Attaches the segment of this cache file.
    pub fn open(cache_file: impl AsRef<Path>) -> Result<Self, Error> {
        Self::attach(&CacheFile::load(cache_file.as_ref()).map_err(Error::config)?)
    }

    /// Like [`Segment::open`], but makes the segment if it is missing.
    pub fn open_or_create(cache_file: impl AsRef<Path>) -> Result<Self, Error> {
        Self::attach_or_create(&CacheFile::load(cache_file.as_ref()).map_err(Error::config)?)
    }

    /// Removes the segment of this cache file, with all its records.
    pub fn delete(cache_file: impl AsRef<Path>) -> Result<(), Error> {
        lifecycle::delete(
            CacheFile::load(cache_file.as_ref())
                .map_err(Error::config)?
                .shm_key,
        )
    }

    /// The cache with this `CACHE_NAME`.
    pub fn cache(&self, name: &str) -> Result<Cache, Error> {
        Cache::new(self.clone(), name)
    }

    /// The names of the caches, in the cache file's order.
    pub fn cache_names(&self) -> Result<Vec<String>, Error> {
        Ok(self
            .live()?
            .settings
            .caches()
            .iter()
            .map(|cache| cache.name.clone())
            .collect())
    }

    pub(crate) fn attach(file: &CacheFile) -> Result<Self, Error> {
        Ok(Self::new(file, lifecycle::attach(file.shm_key)?))
    }

    pub(crate) fn attach_or_create(file: &CacheFile) -> Result<Self, Error> {
        match Self::attach(file) {
            Err(Error::Missing { .. } | Error::Unavailable) => match lifecycle::create(file) {
                Err(Error::Exists { .. }) => Self::attach(file),
                created => Ok(Self::new(file, created?)),
            },
            attached => attached,
        }
    }

    pub(crate) fn new(file: &CacheFile, attachment: Attachment) -> Self {
        Self(Arc::new(Shared {
            key: file.shm_key,
            current: Latest::new(Arc::new(attachment)),
            successor_deadline: AtomicU64::new(0),
            local_budget: AtomicUsize::new((file.size_local as usize).saturating_mul(1024)),
        }))
    }

    /// The segment that has the key now.
    #[inline]
    pub(crate) fn live(&self) -> Result<&Arc<Attachment>, Error> {
        let current = self.0.current.get();
        if current.is_live() {
            Ok(current)
        } else {
            self.move_on(current)
        }
    }

    /// Until when an invalidation waits for a new segment. All share one wait, so that calls fail at
    /// once when none is coming.
    pub(crate) fn successor_deadline(&self, now: Duration) -> Duration {
        let deadline = (now + SUCCESSOR_WAIT).as_millis() as u64;
        let earlier = self
            .0
            .successor_deadline
            .compare_exchange(0, deadline, Relaxed, Relaxed);
        Duration::from_millis(earlier.err().unwrap_or(deadline))
    }

    #[cold]
    fn move_on(&self, old: &Arc<Attachment>) -> Result<&Arc<Attachment>, Error> {
        old.release();
        let new = Arc::new(lifecycle::attach(self.0.key)?);
        self.0.successor_deadline.store(0, Relaxed);
        Ok(self.0.current.replace(old, new))
    }
}

impl fmt::Debug for Segment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Segment({:#x})", self.0.key)
    }
}

pub(crate) struct Shared {
    pub(crate) key: i32,
    pub(crate) current: Latest<Arc<Attachment>>,
    successor_deadline: AtomicU64,
    /// What is left of `SIZE_LOCAL`, in bytes.
    pub(crate) local_budget: AtomicUsize,
}

const SUCCESSOR_WAIT: Duration = Duration::from_secs(3);
