//! A folder with a cache file, and a segment key of its own. Both go when the test ends.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use cachecore::{Cache, Error, Segment, internal};
use tcmesh_config::CacheFile;

use crate::compile;

pub struct Site {
    pub file: CacheFile,
    folder: tempfile::TempDir,
}

impl Site {
    /// `settings` is the cache file without `SHMKEY`, with blanks for line ends.
    pub fn without_segment(settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("pfmtcache.cfg");
        for _ in 0..100 {
            let key = fastrand::i32(0x1000_0000..0x7000_0000);
            let text = format!("SHMKEY={key} SIZE_LOG=64 {settings}\n").replace(' ', "\n");
            std::fs::write(&path, text).unwrap();
            let file = CacheFile::load(&path).unwrap();
            if matches!(internal::attach(&file), Err(Error::Missing { .. })) {
                return Self { file, folder };
            }
        }
        panic!("found no free key");
    }

    pub fn new(settings: &str) -> Self {
        let site = Self::without_segment(settings);
        internal::create(&site.file).unwrap();
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn segment(&self) -> Segment {
        internal::attach(&self.file).unwrap()
    }

    pub fn cache(&self, name: &str) -> Cache {
        self.segment().cache(name).unwrap()
    }

    /// Builds a C program of the library's package in the folder.
    pub fn build(&self, path: &str) -> PathBuf {
        let name = path.rsplit('/').next().unwrap().trim_end_matches(".c");
        compile::build(&mut compile::cc(), path, self.path(name))
    }

    /// A program that runs in the folder, and finds the cache file and the libraries.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let libraries = std::env::join_paths([self.path(""), compile::libraries()]).unwrap();
        let mut command = Command::new(program);
        (command.current_dir(self.path("")))
            .env("TCACHECONF", self.path("pfmtcache.cfg"))
            .env("LD_LIBRARY_PATH", libraries);
        command
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let _ = internal::delete(&self.file);
    }
}

/// A child that is killed if the test ends before it does.
pub struct Running(pub std::process::Child);

impl Running {
    #[track_caller]
    pub fn status(&mut self) -> std::process::ExitStatus {
        eventually("the program ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}
