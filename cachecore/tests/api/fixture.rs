//! A segment with a key of its own, removed when the test ends.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use cachecore::internal::{self, Port};
use cachecore::{Cache, Error, Lookup, Put, PutOptions, Segment, Ticket};
use tcmesh_config::CacheFile;

pub struct Node {
    pub segment: Segment,
    pub cache: Cache,
    pub file: CacheFile,
    pub path: PathBuf,
    _folder: tempfile::TempDir,
}

impl Node {
    /// One cache `C`, with these settings laid over small defaults.
    pub fn new(settings: &str) -> Self {
        Self::with("", settings)
    }

    pub fn meshed(settings: &str) -> Self {
        Self::with("AGENT_SVC=SPFMAGENT SIZE_LOG=16", settings)
    }

    /// `settings` may go on to further caches after a newline.
    pub fn with(top: &str, settings: &str) -> Self {
        let (settings, more) = settings.split_once('\n').unwrap_or((settings, ""));
        let defaults = [
            "SIZE_MEM=256",
            "SIZE_HASH=16",
            "SIZE_KEY=12",
            "SIZE_REC=64",
            "INV_TIMEOUT=0",
        ];
        let kept = defaults
            .into_iter()
            .filter(|item| !settings.contains(item.split('=').next().unwrap()));
        let body = format!(
            "{top} CACHE_NAME=C {} {settings} {more}",
            kept.collect::<Vec<_>>().join(" ")
        );
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pfmtcache.cfg");
        for _ in 0..100 {
            let key = fastrand::i32(0x1000_0000..0x7000_0000);
            std::fs::write(&path, format!("SHMKEY={key} {body}\n").replace(' ', "\n")).unwrap();
            let file = CacheFile::load(&path).unwrap();
            match internal::create(&file) {
                Err(Error::Exists { .. } | Error::Foreign { .. }) => {}
                segment => {
                    let segment = segment.unwrap();
                    let cache = segment.cache("C").unwrap();
                    return Self {
                        segment,
                        cache,
                        file,
                        path,
                        _folder: folder,
                    };
                }
            }
        }
        panic!("found no free key");
    }

    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        self.cache.get(key).unwrap().hit()
    }

    pub fn has(&self, key: impl AsRef<[u8]>) -> bool {
        self.get(key).is_some()
    }

    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        assert_eq!(self.cache.put(key, value).unwrap(), Put::Stored);
    }

    pub fn miss(&self, key: &str) -> Ticket {
        match self.cache.get(key).unwrap() {
            Lookup::Miss(ticket) => ticket,
            Lookup::Hit(_) => panic!("{key} hit"),
        }
    }

    pub fn fill(&self, key: &str, ticket: Ticket) -> Put {
        self.cache
            .put_with(key, "loaded", PutOptions::new().ticket(ticket))
            .unwrap()
    }

    pub fn port(&self) -> Port {
        Port::claim(&self.segment).unwrap().unwrap()
    }

    pub fn recreate(&self) {
        internal::delete(&self.file).unwrap();
        internal::create(&self.file).unwrap();
    }

    /// What `ipcrm -M` does.
    #[allow(unsafe_code)]
    pub fn ipcrm(&self) {
        // SAFETY: neither call reads a pointer.
        let result = unsafe {
            libc::shmctl(
                libc::shmget(self.file.shm_key, 0, 0),
                libc::IPC_RMID,
                std::ptr::null_mut(),
            )
        };
        assert_eq!(result, 0);
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = internal::delete(&self.file);
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}
