//! Forked processes that a kernel timer kills or stops, at whatever instruction they have reached.
#![allow(unsafe_code)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

pub struct Child(Option<libc::pid_t>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Done,
    Panicked,
    Killed,
    Stopped,
}

impl Child {
    pub fn fork(work: impl FnOnce()) -> Self {
        // SAFETY: the child takes no lock but malloc's, which glibc makes safe, and never returns.
        match unsafe { libc::fork() } {
            -1 => panic!("cannot fork"),
            0 => {
                let code = i32::from(catch_unwind(AssertUnwindSafe(work)).is_err());
                // SAFETY: ends the child without running the parent's destructors.
                unsafe { libc::_exit(code) }
            }
            id => Self(Some(id)),
        }
    }

    /// Runs `work` as process 2 of a new PID namespace, so that all such workers have one id.
    pub fn fork_in_namespace(work: impl FnOnce()) -> Self {
        Self::fork(|| {
            // SAFETY: takes no pointer.
            assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWPID) }, 0);
            let init = || assert_eq!(Self::fork(work).wait(), End::Killed);
            assert_eq!(Self::fork(init).wait(), End::Done);
            signal_in(libc::SIGKILL, Duration::from_nanos(1));
            std::thread::sleep(Duration::from_secs(30));
        })
    }

    pub fn poll(&mut self) -> Option<End> {
        let mut status = 0;
        // SAFETY: writes one int.
        if unsafe { libc::waitpid(self.0?, &mut status, libc::WNOHANG | libc::WUNTRACED) } == 0 {
            return None;
        }
        if libc::WIFSTOPPED(status) {
            return Some(End::Stopped);
        }
        self.0 = None;
        Some(match status {
            0 => End::Done,
            libc::SIGKILL => End::Killed,
            _ => End::Panicked,
        })
    }

    pub fn wait(&mut self) -> End {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            if let Some(end) = self.poll() {
                return end;
            }
            assert!(Instant::now() < deadline, "a worker hangs");
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    pub fn signal(&self, signal: libc::c_int) {
        if let Some(id) = self.0 {
            // SAFETY: takes no pointer, and the id is still our child's.
            unsafe { libc::kill(id, signal) };
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.signal(libc::SIGKILL);
        if let Some(id) = self.0 {
            // SAFETY: a null status is allowed.
            unsafe { libc::waitpid(id, std::ptr::null_mut(), 0) };
        }
    }
}

/// Has the kernel send this process `signal` after `delay`.
pub fn signal_in(signal: libc::c_int, delay: Duration) {
    // SAFETY: the structs are integers and pointers that may be zero, and outlive the calls.
    unsafe {
        let (mut event, mut time): (libc::sigevent, libc::itimerspec) = std::mem::zeroed();
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, signal);
        time.it_value.tv_nsec = delay.subsec_nanos().into();
        let mut timer = std::ptr::null_mut();
        assert_eq!(
            libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer),
            0
        );
        assert_eq!(
            libc::timer_settime(timer, 0, &time, std::ptr::null_mut()),
            0
        );
    }
}

/// Counters that forked processes share, outside any segment.
pub fn shared_words<const N: usize>() -> &'static [std::sync::atomic::AtomicU64; N] {
    let (access, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_SHARED | libc::MAP_ANONYMOUS,
    );
    // SAFETY: a new mapping of zeros that is never unmapped.
    unsafe {
        let words = libc::mmap(std::ptr::null_mut(), N * 8, access, flags, -1, 0);
        assert_ne!(words, libc::MAP_FAILED);
        &*words.cast()
    }
}

/// Makes a segment of `size` bytes and does nothing with it, as a creator that dies at once would.
pub fn begin_segment(key: i32, size: usize) {
    // SAFETY: takes no pointer.
    let id = unsafe { libc::shmget(key, size, libc::IPC_CREAT | libc::IPC_EXCL | 0o600) };
    assert!(id >= 0);
}
