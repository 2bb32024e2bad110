//! A short message in the segment. A checksum guards it, so a writer may die or race at any point.

use std::sync::atomic::Ordering::SeqCst;

use xxhash_rust::xxh3::xxh3_64;

use crate::sys::{self, AtomicU64, Region};

pub(crate) struct Blob(pub(crate) Region<AtomicU64>);

impl Blob {
    /// False if it does not fit.
    pub(crate) fn write(&self, bytes: &[u8]) -> bool {
        match &self.0[..] {
            [sum, len, words @ ..] if bytes.len() <= words.len() * 8 => {
                sys::copy_in(words, 0, bytes);
                len.store(bytes.len() as u64, SeqCst);
                sum.store(xxh3_64(bytes), SeqCst);
                true
            }
            _ => false,
        }
    }

    /// `None` if nothing was written, or a write is not finished.
    pub(crate) fn read(&self) -> Option<Vec<u8>> {
        let [sum, len, words @ ..] = &self.0[..] else {
            return None;
        };
        let (sum, len) = (sum.load(SeqCst), len.load(SeqCst) as usize);
        let mut bytes = (len <= words.len() * 8).then(|| vec![0; len])?;
        sys::copy_out(words, 0, &mut bytes);
        (xxh3_64(&bytes) == sum).then_some(bytes)
    }

    /// Changes when the message does.
    pub(crate) fn version(&self) -> u64 {
        self.0.first().map_or(0, |sum| sum.load(SeqCst))
    }
}

pub(crate) const fn words_for(bytes: usize) -> usize {
    2 + bytes.div_ceil(8)
}

/// Stores as much of a name as fits, padded with NULs.
pub(crate) fn store_name(words: &[AtomicU64], name: &str) {
    let mut bytes = name.as_bytes()[..name.floor_char_boundary(words.len() * 8)].to_vec();
    bytes.resize(words.len() * 8, 0);
    sys::copy_in(words, 0, &bytes);
}

pub(crate) fn load_name(words: &[AtomicU64]) -> String {
    let bytes = words
        .iter()
        .flat_map(|word| word.load(SeqCst).to_ne_bytes());
    String::from_utf8_lossy(&bytes.take_while(|&byte| byte != 0).collect::<Vec<_>>()).into_owned()
}
