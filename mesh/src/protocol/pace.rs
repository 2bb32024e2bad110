//! The one timer: how often heartbeats go, and when silence ends a link.

use super::member::Member;
use super::output::CloseReason;
use super::time::{self, Time};

pub(super) struct Pace {
    pub next_tick: Time,
    /// Between cousins, whose news takes one hop.
    pub direct: Time,
    /// On links with a gateway at either end.
    pub relayed: Time,
    /// The smallest `STALE_LIMIT` of the mesh.
    pub stale_limit: Option<Time>,
    hurry_direct_until: Time,
    hurry_relayed_until: Time,
}

impl Pace {
    pub fn new(now: Time) -> Self {
        Self {
            next_tick: now,
            direct: MAX_INTERVAL,
            relayed: MAX_INTERVAL,
            stale_limit: None,
            hurry_direct_until: now,
            hurry_relayed_until: now,
        }
    }

    pub fn wake_at(&mut self, time: Time) {
        self.next_tick = self.next_tick.min(time);
    }

    /// Beats fast for a moment. Whoever just came back needs news from after its return, from
    /// every origin, and would otherwise wait an interval for each hop.
    pub fn hurry(&mut self, now: Time, cousins_too: bool) {
        self.hurry_relayed_until = now + HURRY_FOR;
        if cousins_too {
            self.hurry_direct_until = now + HURRY_FOR;
        }
        self.wake_at(time::next_beat(now, HURRIED_INTERVAL));
    }

    /// The interval that the peer may rely on, and the one in use.
    pub fn intervals(&self, now: Time, direct: bool) -> (Time, Time) {
        let (interval, hurry_until) = match direct {
            true => (self.direct, self.hurry_direct_until),
            false => (self.relayed, self.hurry_relayed_until),
        };
        match now < hurry_until {
            true => (interval, interval.min(HURRIED_INTERVAL)),
            false => (interval, interval),
        }
    }
}

impl Member {
    /// News ages by up to one interval at each hop. No path through this member has more than
    /// twice as many hops as the way to its farthest member, so with everyone pacing like this
    /// news is at most a third of `STALE_LIMIT` old.
    pub(super) fn update_pace(&mut self) {
        let listed = self
            .directory
            .iter()
            .filter(|(_, entry)| entry.kind.is_some());
        let (mut limit, mut farthest) = (self.settings.stale_limit_ms, 1);
        for (_, entry) in listed {
            let theirs = entry.card().and_then(|card| card.stale_limit);
            limit = limit.into_iter().chain(theirs).filter(|&ms| ms > 0).min();
            farthest = farthest.max(entry.route.map_or(0, |route| route.hops));
        }
        let limit = limit.map(time::from_host);
        let longest = time::from_host(self.settings.max_interval_ms).min(MAX_INTERVAL);
        let interval = |hops: Time| {
            let paced = limit.map_or(longest, |limit| limit / (6 * hops));
            paced.min(longest).max(MIN_INTERVAL)
        };
        self.pace.stale_limit = limit;
        self.pace.direct = interval(1);
        self.pace.relayed = interval(farthest.into());
        let next = time::next_beat(self.now, self.pace.direct);
        self.pace.wake_at(next);
    }

    /// Sends a heartbeat on every link without waiting for its interval. News that keeps coming,
    /// as when a whole mesh starts, is gathered: each heartbeat makes its receiver route anew.
    pub(super) fn spread_news(&mut self) {
        let (now, pace) = (self.now, &mut self.pace);
        self.links.beat(|link| {
            let earliest = link
                .own_tokens
                .map_or(now, |(_, latest)| latest + NEWS_INTERVAL);
            if now < earliest {
                link.next_beat = link.next_beat.min(earliest);
                pace.wake_at(earliest);
            }
            now >= earliest
        });
    }

    pub(super) fn tick(&mut self) {
        let now = self.now;
        self.pace.next_tick = time::next_beat(now, self.pace.direct);
        self.watch_links();
        self.look_at_log();
        self.ask_for_missing_acks();
        if now >= self.table.next_give_up {
            self.update_reach();
        }
        self.pace.wake_at(self.table.next_give_up);
        self.topology_changed |= self.lingering;
        // With nobody to wait for, the frontier follows the clock.
        self.frontier.stale |= self.frontier.holder.is_none();
    }

    fn watch_links(&mut self) {
        let (now, relay, pace) = (self.now, self.is_relay(), &mut self.pace);
        let mut went_quiet = false;
        self.links.beat(|link| {
            let quiet_at = link.last_heard + 2 * link.peer_interval.min(MAX_INTERVAL) + QUIET_SLACK;
            if now < quiet_at {
                pace.wake_at(quiet_at);
            } else if !link.quiet && link.is_greeted() {
                (link.quiet, went_quiet) = (true, true);
            }
            if link.beat_due {
                return false;
            }
            // The interval may have shrunk since the last heartbeat set the time for this one.
            let (_, interval) = pace.intervals(now, link.is_direct(relay));
            let last = link.own_tokens.map_or(now, |(_, latest)| latest);
            link.next_beat = link.next_beat.min(time::next_beat(last, interval));
            if now < link.next_beat {
                pace.wake_at(link.next_beat);
            }
            now >= link.next_beat
        });
        self.topology_changed |= went_quiet;

        let mut silent = Vec::new();
        for (id, link) in self.links.iter() {
            let patience = SILENCE.max(3 * link.peer_interval.min(MAX_INTERVAL));
            match link.last_heard + patience {
                deadline if now < deadline => self.pace.wake_at(deadline),
                _ => silent.push(id),
            }
        }
        for id in silent {
            self.close(id, CloseReason::Silent);
        }
    }
}

const MIN_INTERVAL: Time = 10;
const MAX_INTERVAL: Time = 60_000;
const NEWS_INTERVAL: Time = 20;
const HURRIED_INTERVAL: Time = 40;
const HURRY_FOR: Time = 480;
/// Added to two missed heartbeats before routes avoid a link.
const QUIET_SLACK: Time = 200;
/// Long enough for a transport to repeat a lost packet several times.
const SILENCE: Time = 4000;
