//! Measures staleness on a live mesh, with canaries in a cache of their own.
//!
//! A round plants a canary on every node and has each read it back. It then invalidates the canary
//! like any key, and has each node read it again. A node's time runs from the invalidation until its
//! miss is known here: it includes the way back, and so needs no common clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cachecore::internal::{self, Admin, CANARY};
use cachecore::{Cache, Segment};

use crate::Error;

/// Runs up to `rounds` rounds. This node is reported under `own_name`.
pub fn run(
    segment: &Segment,
    own_name: &str,
    rounds: u32,
) -> Result<BTreeMap<String, Findings>, Error> {
    let admin = Admin::new(segment)?;
    let canaries = segment.cache(CANARY)?;
    let all_rounds = || {
        let mut run = Run {
            admin: &admin,
            canaries,
            own_name,
            nodes: BTreeMap::new(),
            timeouts: 0,
        };
        for _ in 0..rounds {
            run.round()?;
            if run.timeouts >= MAX_TIMEOUTS {
                break;
            }
        }
        run.nodes.values_mut().for_each(|node| node.times.sort());
        Ok(run.nodes)
    };
    // A node remembers one answer for each origin, so two runs would take each other's.
    admin
        .exclusively("verify", all_rounds)
        .ok_or(Error::Verifying)?
}

/// What the rounds showed of one node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// For each canary that it first hit and then missed, the time until the miss; shortest first.
    pub times: Vec<Duration>,
    /// Canaries that it hit after confirming their invalidation. Each is a broken promise.
    pub stale: u32,
    /// Rounds in which it did not answer.
    pub unconfirmed: u32,
    /// Rounds that show nothing, since it missed the canary before the invalidation too.
    pub unplanted: u32,
}

impl Findings {
    /// The time that this many percent of the canaries did not exceed.
    pub fn percentile(&self, percent: usize) -> Option<Duration> {
        self.times
            .get((self.times.len() * percent).div_ceil(100).checked_sub(1)?)
            .copied()
    }

    fn note(&mut self, planted: Option<Answer>, after: Option<Answer>) {
        match (planted.map(|answer| answer.hit), after) {
            (_, None) => self.unconfirmed += 1,
            (_, Some(Answer { hit: true, .. })) => self.stale += 1,
            (Some(true), Some(answer)) => self.times.push(answer.took),
            _ => self.unplanted += 1,
        }
    }
}

struct Run<'a> {
    admin: &'a Admin,
    canaries: Cache,
    own_name: &'a str,
    nodes: BTreeMap<String, Findings>,
    timeouts: u32,
}

impl Run<'_> {
    fn round(&mut self) -> Result<(), Error> {
        let id = internal::random() >> 1;
        self.canaries.put(id.to_le_bytes(), [])?;
        let planted = self.ask(id, true, Instant::now())?;
        let start = Instant::now();
        self.canaries.invalidate(id.to_le_bytes())?;
        for (name, after) in self.ask(id, false, start)? {
            let planted = planted.get(&name).copied().flatten();
            self.nodes.entry(name).or_default().note(planted, after);
        }
        Ok(())
    }

    /// Has every node read the canary, this one included.
    fn ask(
        &mut self,
        id: u64,
        plant: bool,
        start: Instant,
    ) -> Result<BTreeMap<String, Option<Answer>>, Error> {
        let hit = self.canaries.get(id.to_le_bytes())?.hit().is_some();
        let mut answers = BTreeMap::from([(
            self.own_name.to_owned(),
            Some(Answer {
                hit,
                took: start.elapsed(),
            }),
        )]);
        let mut probe = self.admin.probe(id, plant)?;
        loop {
            let mut outcome = probe.poll();
            if outcome.is_none() && start.elapsed() > ANSWER_WAIT {
                self.timeouts += 1;
                outcome = Some(probe.wait_timeout(Duration::ZERO));
            }
            for (name, progress) in self.admin.progress() {
                let seen = Admin::saw_canary(progress.witness, id)
                    .filter(|_| progress.applied >= Admin::position(&probe));
                let answer = answers.entry(name).or_default();
                *answer = answer.or(seen.map(|hit| Answer {
                    hit,
                    took: start.elapsed(),
                }));
            }
            if let Some(outcome) = outcome {
                for name in outcome.unconfirmed() {
                    answers.entry(name.clone()).or_default();
                }
                return Ok(answers);
            }
            std::thread::sleep((start.elapsed() / 20).max(Duration::from_micros(10)));
        }
    }
}

#[derive(Clone, Copy)]
struct Answer {
    hit: bool,
    took: Duration,
}

const ANSWER_WAIT: Duration = Duration::from_secs(5);
const MAX_TIMEOUTS: u32 = 3;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_hit_followed_by_a_miss_counts_as_a_time() {
        let answer = |hit, ms| {
            Some(Answer {
                hit,
                took: Duration::from_millis(ms),
            })
        };
        let mut node = Findings::default();
        (1..=100).for_each(|ms| node.note(answer(true, 0), answer(false, ms)));
        node.note(answer(true, 0), answer(true, 1));
        node.note(answer(false, 0), answer(false, 1));
        node.note(answer(true, 0), None);
        assert_eq!((node.stale, node.unplanted, node.unconfirmed), (1, 1, 1));
        assert_eq!(
            [50, 99, 100].map(|percent| node.percentile(percent).unwrap().as_millis()),
            [50, 99, 100]
        );
        assert_eq!(Findings::default().percentile(50), None);
    }
}
