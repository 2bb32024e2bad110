//! The host's boot-time clock: it never steps, and it counts time asleep.

use std::cell::Cell;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A recent reading of the clock. It is never ahead, and behind by a kernel tick or so.
#[derive(Clone, Copy)]
pub(crate) struct Tick {
    pub(crate) ms: u64,
    /// The processor that this thread was last seen on.
    pub(crate) cpu: u32,
}

/// The time, at a quarter of the price of [`now`].
///
/// Linux has no coarse boot-time clock. The coarse wall clock changes with every kernel tick, sleep
/// and step, so it says when to read the real one again. Its value is never used as a time.
#[inline(always)]
pub(crate) fn tick() -> Tick {
    let wall = read(libc::CLOCK_REALTIME_COARSE);
    let wall = (wall.tv_sec, wall.tv_nsec);
    let (seen, tick) = LAST.get();
    // Tools that freeze the wall clock for date tests report whole seconds.
    if seen == wall && wall.1 != 0 {
        tick
    } else {
        refresh(wall)
    }
}

#[cold]
fn refresh(wall: Wall) -> Tick {
    // SAFETY: takes no argument. A failure gives -1, which is as good a number as any.
    let cpu = unsafe { libc::sched_getcpu() } as u32;
    let tick = Tick { ms: now_ms(), cpu };
    LAST.set((wall, tick));
    tick
}

/// Time since the host booted, the same in every time namespace.
pub fn now() -> Duration {
    let time = read(libc::CLOCK_BOOTTIME);
    let nanos = time
        .tv_sec
        .saturating_mul(NANOS)
        .saturating_add(time.tv_nsec);
    Duration::from_nanos(nanos.saturating_sub(namespace_offset()).max(0) as u64)
}

pub(crate) fn now_ms() -> u64 {
    now().as_millis() as u64
}

fn namespace_offset() -> i64 {
    static OFFSET: AtomicI64 = AtomicI64::new(UNKNOWN);
    if OFFSET.load(Relaxed) == UNKNOWN {
        let text = std::fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
        OFFSET.store(boottime_offset(&text).unwrap_or(0), Relaxed);
    }
    OFFSET.load(Relaxed)
}

fn boottime_offset(text: &str) -> Option<i64> {
    let line = text
        .lines()
        .find_map(|line| line.strip_prefix("boottime"))?;
    let mut numbers = line.split_whitespace().map(|word| word.parse::<i64>().ok());
    numbers
        .next()??
        .checked_mul(NANOS)?
        .checked_add(numbers.next()??)
}

#[inline(always)]
fn read(clock: libc::clockid_t) -> libc::timespec {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: writes one `timespec`. Both clocks exist in every kernel that we run on.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time
}

type Wall = (i64, i64);

thread_local! {
    static LAST: Cell<(Wall, Tick)> = const { Cell::new(((0, 0), Tick { ms: 0, cpu: 0 })) };
}

const NANOS: i64 = 1_000_000_000;
const UNKNOWN: i64 = i64::MIN;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_offset_of_a_time_namespace() {
        let text = "monotonic          7         0\nboottime        -100 500000000\n";
        assert_eq!(boottime_offset(text), Some(-99_500_000_000));
        assert_eq!(boottime_offset(""), None);
    }

    #[test]
    fn a_tick_is_never_ahead_and_moves_on() {
        let first = tick().ms;
        while tick().ms == first {
            assert!(now_ms() < first + 10_000, "the tick stood still");
        }
        assert!(tick().ms <= now_ms());
    }
}
