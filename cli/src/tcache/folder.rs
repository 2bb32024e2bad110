//! One day's backups: which file holds which cache, and how a file is replaced.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// `./YYYYMMDD`.
pub(super) struct Folder(PathBuf);

impl Folder {
    pub(super) fn of_day(day: &str) -> Self {
        Self(Path::new(".").join(day))
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }

    /// It is always directly in the folder, whatever the name.
    pub(super) fn file_of(&self, cache: &str) -> PathBuf {
        self.0.join(file_name(cache))
    }

    /// The caches that have a file here, sorted.
    pub(super) fn caches(&self) -> io::Result<Vec<String>> {
        let mut caches = Vec::new();
        for entry in fs::read_dir(&self.0)? {
            let entry = entry?;
            if entry.path().is_file() {
                caches.extend(entry.file_name().to_str().and_then(cache_name));
            }
        }
        caches.sort();
        Ok(caches)
    }

    /// Makes the folder if need be, and clears away what killed backups left in it.
    pub(super) fn prepare(&self) -> io::Result<()> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.0)?;
        File::open(".")?.sync_all()?;
        for entry in fs::read_dir(&self.0)?.flatten() {
            let draft = entry.file_name().to_string_lossy().starts_with(DRAFT);
            // A running backup locks its draft before it writes to it.
            if draft
                && entry
                    .metadata()
                    .is_ok_and(|file| file.is_file() && file.len() > 0)
                && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok())
            {
                // It only wastes space, so it may stay if it must.
                let _ = fs::remove_file(entry.path());
            }
        }
        Ok(())
    }

    /// A file that only its owner can read, and that goes when it is dropped.
    pub(super) fn draft(&self) -> io::Result<NamedTempFile> {
        let draft = tempfile::Builder::new()
            .prefix(DRAFT)
            .tempfile_in(&self.0)?;
        // Where locks do not work, `prepare` cannot take one either.
        let _ = draft.as_file().try_lock();
        Ok(draft)
    }

    /// Puts a finished draft in the place of the cache's file, so that a crash leaves one or the other.
    pub(super) fn publish(&self, draft: NamedTempFile, cache: &str) -> io::Result<()> {
        draft.as_file().sync_all()?;
        draft.persist(self.file_of(cache))?;
        File::open(&self.0)?.sync_all()
    }
}

fn file_name(cache: &str) -> String {
    let name = cache.replace('%', "%25").replace('/', "%2F");
    match name.strip_prefix('.') {
        Some(rest) => format!("%2E{rest}"),
        None => name,
    }
}

/// `None` for a file that is no cache's, such as a draft.
fn cache_name(file: &str) -> Option<String> {
    let name = file
        .replace("%2E", ".")
        .replace("%2F", "/")
        .replace("%25", "%");
    (file_name(&name) == file).then_some(name)
}

const DRAFT: &str = ".draft-";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_has_one_plain_file_of_its_own() {
        for cache in [
            "A.B", ".", "..", "../x", "/etc/x", "a/b", "a%2Fb", "%252E", ".draft-x", "계좌",
        ] {
            let file = file_name(cache);
            assert!(!file.contains('/') && !file.starts_with('.'), "{file}");
            assert_eq!(cache_name(&file).as_deref(), Some(cache));
        }
        assert_eq!(file_name("PFM_SVC"), "PFM_SVC");
        assert_eq!(cache_name(".draft-x"), None);
    }
}
