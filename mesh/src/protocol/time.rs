//! Times on the member's own clock, and how they cross a link without clocks being compared.
//!
//! Each heartbeat carries a token (the sender's time) and echoes the last token received. Other
//! times travel as offsets from the moment that token arrived. The token left before it arrived,
//! so `token + offset` on its sender's clock is never later than the moment meant.

/// Milliseconds. Signed, because news can be older than this host's boot.
pub(super) type Time = i64;

pub(super) fn from_host(now: u64) -> Time {
    now.min(LATEST as u64) as Time
}

/// The latest moment on our clock that is surely not after the one the peer meant.
pub(super) fn from_peer(token: Time, offset: i64, now: Time) -> Time {
    let offset = offset.clamp(EARLIEST, LATEST);
    // Every hop must lose a little, or news going round a ring of fast and slow clocks would
    // grow younger by itself.
    let allowance = offset.abs() / DRIFT_DIVISOR + ROUNDING;
    (token + offset - allowance).clamp(EARLIEST, now)
}

/// The next multiple of `interval`, so that links of one pace share a wake-up.
pub(super) fn next_beat(now: Time, interval: Time) -> Time {
    (now / interval + 1) * interval
}

pub(super) fn age(now: Time, then: Time) -> Option<u64> {
    (then > EARLIEST).then(|| (now - then).max(0) as u64)
}

/// Earlier than any real time. All times from here to `LATEST` fit 48 bits.
pub(super) const NEVER: Time = -(1 << 47);
pub(super) const EARLIEST: Time = -(1 << 46);
pub(super) const LATEST: Time = 1 << 46;
/// Two clocks may differ in rate by one part in this many.
const DRIFT_DIVISOR: i64 = 64;
const ROUNDING: i64 = 2;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_time_is_always_rounded_into_the_past() {
        assert_eq!(from_peer(10_000, 640, 20_000), 10_628);
        assert_eq!(from_peer(10_000, -640, 20_000), 9_348);
    }

    #[test]
    fn no_offset_reaches_the_future_or_overflows() {
        assert_eq!(from_peer(10, i64::MAX, 20), 20);
        assert_eq!(from_peer(10, i64::MIN, 20), EARLIEST);
    }
}
