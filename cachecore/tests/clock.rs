//! A reader keeps its last reading of the clock. Whatever the clocks then do, it must not rely on it.
//!
//! This executable replaces `clock_gettime`, so it holds one test.
#![allow(unsafe_code)]

#[allow(dead_code)]
#[path = "api/fixture.rs"]
mod fixture;

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use fixture::Node;

static WALL: AtomicI64 = AtomicI64::new(1_800_000_000);
static WALL_NANOS: AtomicI64 = AtomicI64::new(4_000_000);
static SINCE_BOOT: AtomicI64 = AtomicI64::new(100);

#[test]
fn a_running_reader_notices_sleep_steps_and_a_frozen_wall_clock() {
    let node = Node::meshed("STALE_LIMIT=10");
    let year = 365 * 86_400;
    for (what, wall_step, nanos) in [
        ("sleep", 10, 4_000_000),
        ("a step back", -year, 4_000_000),
        ("a frozen clock", 0, 0),
    ] {
        WALL_NANOS.store(nanos, SeqCst);
        node.put("a", "1");
        WALL.fetch_add(year, SeqCst);
        assert!(node.has("a"), "a step alone ages nothing");
        WALL.fetch_add(wall_step, SeqCst);
        SINCE_BOOT.fetch_add(10, SeqCst);
        assert!(!node.has("a"), "served past STALE_LIMIT after {what}");
    }
}

#[unsafe(no_mangle)]
extern "C" fn clock_gettime(clock: libc::clockid_t, time: &mut libc::timespec) -> libc::c_int {
    (time.tv_sec, time.tv_nsec) = match clock {
        libc::CLOCK_REALTIME_COARSE => (WALL.load(SeqCst), WALL_NANOS.load(SeqCst)),
        libc::CLOCK_BOOTTIME => (SINCE_BOOT.load(SeqCst), 0),
        // SAFETY: writes one `timespec`.
        _ => return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, time) } as libc::c_int,
    };
    0
}
