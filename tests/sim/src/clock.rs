//! A host's boot-time clock.

/// Runs at its own rate against simulated time, and may jump forward.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    /// The simulated time at which it read `reading`.
    since: u64,
    reading: u64,
    /// Its milliseconds in a million simulated ones.
    rate: u64,
}

impl Clock {
    pub fn boot(now: u64, rng: &mut fastrand::Rng) -> Self {
        let drift = [0, MAX_DRIFT, -MAX_DRIFT, rng.i64(-MAX_DRIFT..MAX_DRIFT)][rng.usize(..4)];
        let uptime = [1000, 1 << 32][rng.usize(..2)];
        Self {
            since: now,
            reading: rng.u64(..uptime),
            rate: MILLION.saturating_add_signed(drift),
        }
    }

    pub fn read(&self, now: u64) -> u64 {
        self.reading + (now - self.since) * self.rate / MILLION
    }

    /// The first simulated time at which it reads `reading` or more.
    pub fn when(&self, reading: u64) -> u64 {
        self.since + (reading.saturating_sub(self.reading) * MILLION).div_ceil(self.rate)
    }

    pub fn step(&mut self, by: u64) {
        self.reading += by;
    }
}

const MILLION: u64 = 1_000_000;
/// Half a percent either way: ten times what the kernel lets NTP slew a clock by.
const MAX_DRIFT: i64 = 5000;
