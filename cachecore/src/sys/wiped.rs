//! A word that reads 0 in a forked child.

use std::io;
use std::ops::Deref;
use std::ptr;

use super::{AtomicU64, check};

/// The kernel wipes it, so it needs no fork handler and works after a raw `clone` too.
pub(crate) struct WipedOnFork(*mut AtomicU64);

impl WipedOnFork {
    pub(crate) fn new() -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: the kernel picks the address, so nothing that is mapped is replaced.
        let page = unsafe { libc::mmap(ptr::null_mut(), LEN, access, flags, -1, 0) };
        if page == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let word = Self(page.cast());
        // SAFETY: the page is ours alone.
        check(unsafe { libc::madvise(page, LEN, libc::MADV_WIPEONFORK) })?;
        Ok(word)
    }
}

impl Deref for WipedOnFork {
    type Target = AtomicU64;

    #[inline]
    fn deref(&self) -> &AtomicU64 {
        // SAFETY: the page is aligned, initialised, and mapped until `drop`.
        unsafe { &*self.0 }
    }
}

impl Drop for WipedOnFork {
    fn drop(&mut self) {
        // SAFETY: the page is ours, and no reference outlives `self`.
        unsafe { libc::munmap(self.0.cast(), LEN) };
    }
}

// SAFETY: it owns one atomic word.
unsafe impl Send for WipedOnFork {}
// SAFETY: as above.
unsafe impl Sync for WipedOnFork {}

const LEN: usize = size_of::<AtomicU64>();
