//! Sleeping on a word of the segment, across processes.

use std::time::Duration;

use super::AtomicU32;

/// Sleeps while `word` is `expected`, for at most `limit`. It may return early for no reason.
pub(crate) fn wait(word: &AtomicU32, expected: u32, limit: Duration) {
    let limit = libc::timespec {
        tv_sec: limit.as_secs().min(i32::MAX as u64) as _,
        tv_nsec: limit.subsec_nanos().into(),
    };
    // SAFETY: both pointers are to live values, which the kernel only reads.
    unsafe {
        libc::syscall(
            libc::SYS_futex,
            word.as_ptr(),
            libc::FUTEX_WAIT,
            expected,
            &raw const limit,
        )
    };
}

pub(crate) fn wake_all(word: &AtomicU32) {
    // SAFETY: the kernel uses the address only as a name.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
}
