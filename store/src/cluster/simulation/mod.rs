//! Seeded schedules of faults, with every read checked against the rule as it happens.
//!
//! `STORE_SEEDS=FIRST..LAST` runs other seeds.

mod world;

use std::ops::Range;

use self::world::World;
use super::wire::Phase;
use super::{Receipt, Value};
use crate::clock::{MS, SECOND, Time};
use crate::key;

#[test]
fn no_read_goes_back_in_time() {
    for seed in seeds(0..12) {
        let mut run = Run::new(seed);
        for _ in 0..25 {
            run.fault();
            let pause = run
                .world
                .random
                .u64(..[100 * MS, SECOND, 4 * SECOND][seed as usize % 3]);
            run.work_for(pause);
        }
        run.heal();
        run.check_agreement();
        assert!(run.hits > 100, "seed {seed} had only {} hits", run.hits);
    }
}

#[test]
fn joins_planned_stops_and_broken_links_lose_nothing() {
    for seed in seeds(0..6) {
        let mut run = Run::new(seed);
        run.may_lose = false;
        for _ in 0..12 {
            let host = run.world.random.usize(..HOSTS);
            match run.world.hosts[host].node.is_some() {
                true if run.up().len() > 1 => run.stop(host),
                true => {}
                false => run.join(host),
            }
            let pause = run.world.random.u64(..SECOND);
            run.work_for(pause);
        }
        run.heal();
        for _ in 0..5 {
            run.world.break_a_link();
            run.work_for(500 * MS);
        }
        run.heal();
        run.check_agreement();
    }
}

#[test]
fn a_join_or_a_stop_moves_only_its_share() {
    let mut run = Run::new(1);
    let owners = |run: &mut Run| run.world.running(0).unwrap().owners;
    let moved = |run: &mut Run, change: fn(&mut Run)| {
        let before = owners(run);
        change(run);
        run.settle();
        before
            .iter()
            .zip(owners(run))
            .filter(|(old, new)| **old != *new)
            .count()
    };
    assert_eq!(moved(&mut run, |run| run.join(3)), 16);
    assert_eq!(moved(&mut run, |run| run.stop(1)), 16);
}

#[test]
fn records_outlive_a_restart_of_one_node_or_of_all() {
    let mut run = Run::new(2);
    run.may_lose = false;
    run.work_for(SECOND);
    for hosts in [1..2, 0..3] {
        run.finish_writes();
        hosts.clone().for_each(|host| run.world.kill(host));
        run.idle_for(5 * SECOND);
        hosts.for_each(|host| run.world.start(host));
        run.idle_for(5 * SECOND);
        run.check_agreement();
    }
}

#[test]
fn a_brief_stall_of_all_during_a_ghost_time_drops_nothing() {
    let mut run = Run::new(3);
    run.work_for(SECOND);
    run.world.kill(2);
    run.idle_for(3 * SECOND);
    let all = |run: &mut Run| (0..KEYS).map(|key| run.read(0, key)).collect::<Vec<_>>();
    let before = all(&mut run);
    assert!(before.iter().any(|answer| matches!(answer, Some(Some(_)))));
    for host in 0..2 {
        run.world.hosts[host].stalled_until = run.world.now + 1500 * MS;
    }
    run.idle_for(6 * SECOND);
    assert_eq!(all(&mut run), before);
}

#[test]
fn a_node_that_wakes_after_all_others_have_died_shows_nothing_old() {
    let mut run = Run::new(4);
    run.work_for(SECOND);
    run.world.hosts[0].stalled_until = run.world.now + 5 * SECOND;
    run.work_for(4 * SECOND);
    (1..3).for_each(|host| run.world.kill(host));
    run.idle_for(6 * SECOND);
    assert!((0..KEYS).all(|key| run.read(0, key) == Some(None)));
}

struct Run {
    seed: u64,
    world: World,
    /// By key. A value is its place in here.
    writes: Vec<Vec<Write>>,
    pending: Vec<Pending>,
    /// From each cut until all is settled again.
    splits: Vec<Range<Time>>,
    may_lose: bool,
    hits: u64,
    fillers: u64,
    story: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
struct Write {
    began: Time,
    /// When it was acknowledged, or its node died.
    ended: Time,
    is_acknowledged: bool,
    is_delete: bool,
}

struct Pending {
    host: usize,
    run: u32,
    key: usize,
    number: usize,
    receipt: Receipt,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut run = Self {
            seed,
            world: World::new(seed, HOSTS),
            writes: vec![Vec::new(); KEYS],
            pending: Vec::new(),
            splits: Vec::new(),
            may_lose: true,
            hits: 0,
            fillers: 0,
            story: Vec::new(),
        };
        (0..3).for_each(|host| run.world.start(host));
        run.idle_for(4 * SECOND);
        run.settle();
        run
    }

    fn fault(&mut self) {
        let (host, now) = (self.world.random.usize(..HOSTS), self.world.now);
        let is_split = !self.world.cuts.is_empty();
        let is_up = self.world.hosts[host].node.is_some();
        match self.world.random.u8(..20) {
            _ if !is_up && self.world.hosts[host].has_segment => {
                self.tell(format!("restart {host}"));
                self.world.start(host);
            }
            _ if !is_up => self.join(host),
            0..=3 => {
                self.tell(format!("kill {host}"));
                self.world.kill(host);
            }
            // A side of a split that is lost for good takes the knowledge of its writes with it.
            4 if !is_split && self.up().len() > 1 => {
                self.tell(format!("wipe {host}"));
                self.world.wipe(host);
            }
            5..=9 => {
                let length = self.world.random.u64(..4 * SECOND);
                self.tell(format!("stall {host} for {} ms", length / MS));
                let until = &mut self.world.hosts[host].stalled_until;
                *until = (now + length).max(*until);
            }
            10 if !is_split => self.stop(host),
            11 | 12 => {
                self.tell("break a link".into());
                self.world.break_a_link();
            }
            13 => self.flood(host, 16),
            14 => self.flood(host, 4000),
            15..=17 if !is_split => self.split(),
            15.. if is_split => self.heal(),
            _ => {}
        }
    }

    /// In two sides, or with some links left between them.
    fn split(&mut self) {
        let (sides, is_partial) = (self.world.random.u8(1..31), self.world.random.bool());
        for one in 0..HOSTS {
            for other in one + 1..HOSTS {
                let is_across = (sides >> one ^ sides >> other) & 1 == 1;
                if is_across && (!is_partial || self.world.random.bool()) {
                    self.world.cuts.insert((one, other));
                }
            }
        }
        if !self.world.cuts.is_empty() {
            self.tell(format!("cut {:?}", self.world.cuts));
            self.splits.push(self.world.now..Time::MAX);
        }
    }

    /// Brings back every node that has a segment.
    fn heal(&mut self) {
        self.tell("heal".into());
        self.world.cuts.clear();
        for host in 0..HOSTS {
            if self.world.hosts[host].node.is_none() && self.world.hosts[host].has_segment {
                self.world.start(host);
            }
        }
        self.work_for(2 * SECOND);
        self.settle();
        let now = self.world.now;
        self.splits
            .iter_mut()
            .for_each(|split| split.end = split.end.min(now));
    }

    /// A node that knows nothing and finds nobody would begin a side of its own.
    fn join(&mut self, host: usize) {
        let is_active = |node: &mut super::Node| node.phase == Phase::Active;
        let finds_one = (0..HOSTS).any(|other| self.world.running(other).is_some_and(is_active));
        if finds_one && self.world.cuts.is_empty() {
            self.tell(format!("join {host}"));
            self.world.start(host);
            self.work_until(|run| run.world.running(host).is_some_and(is_active));
        }
    }

    fn stop(&mut self, host: usize) {
        let now = self.world.now;
        let Some(node) = self.world.running(host) else {
            return;
        };
        node.leave(now);
        self.tell(format!("stop {host}"));
        let mut handed_over = None;
        self.work_until(|run| {
            let now = run.world.now;
            handed_over = run.world.running(host).and_then(|node| node.try_to_go(now));
            handed_over.is_some()
        });
        self.work_for(100 * MS);
        match handed_over {
            Some(true) => self.world.wipe(host),
            _ => self.world.kill(host),
        }
    }

    /// Small values use up the marks, and large ones evict.
    fn flood(&mut self, host: usize, len: usize) {
        self.tell(format!("flood {host} with values of {len} bytes"));
        for _ in 0..40 {
            for _ in 0..40 {
                self.fillers += 1;
                let (key, now) = (self.fillers.to_le_bytes(), self.world.now);
                let value = Value {
                    bytes: &vec![0; len],
                    replicated: self.fillers.is_multiple_of(4),
                    expires: None,
                };
                let shard = key::shard(&key);
                if let Some(node) = self.world.running(host)
                    && node.serves(shard, now)
                {
                    node.write(shard, &key, Some(value), now);
                }
            }
            self.work_for(MS);
        }
    }

    /// Until all that are up serve an even share each.
    fn settle(&mut self) {
        self.work_until(|run| {
            let (up, now) = (run.up(), run.world.now);
            up.iter().all(|&host| {
                run.world.running(host).is_some_and(|node| {
                    let share = node.owned().len();
                    node.is_ready(now)
                        && node.sessions.len() == up.len() - 1
                        && node
                            .sessions
                            .values()
                            .all(|peer| peer.phase() == Phase::Active)
                        && node.is_filled()
                        && (64 / up.len()..=64usize.div_ceil(up.len())).contains(&share)
                })
            })
        });
    }

    /// Every key is served by one node, and no other has anything else.
    fn check_agreement(&mut self) {
        self.finish_writes();
        self.idle_for(500 * MS);
        for key in 0..KEYS {
            let answers: Vec<_> = (0..HOSTS).filter_map(|host| self.read(host, key)).collect();
            let mut values: Vec<_> = answers.iter().flatten().collect();
            values.dedup();
            if answers.is_empty() || values.len() > 1 {
                self.fail(format!("key {key} reads as {answers:?}"));
            }
        }
    }

    fn finish_writes(&mut self) {
        while !self.pending.is_empty() {
            self.idle_for(MS);
        }
    }

    fn work_until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) {
        let deadline = self.world.now + 30 * SECOND;
        while !is_done(self) {
            if self.world.now > deadline {
                self.fail("the cluster does not settle".into());
            }
            self.work_for(MS);
        }
    }

    fn work_for(&mut self, length: Time) {
        let end = self.world.now + length;
        while self.world.now < end {
            self.idle_for(MS);
            for _ in 0..4 {
                let (host, key) = (
                    self.world.random.usize(..HOSTS),
                    self.world.random.usize(..KEYS),
                );
                self.read(host, key);
            }
            // Some keys are written far more often than others.
            let key = self
                .world
                .random
                .usize(..KEYS)
                .min(self.world.random.usize(..KEYS));
            let host = self.world.random.usize(..HOSTS);
            self.write(host, key);
        }
    }

    fn idle_for(&mut self, length: Time) {
        let end = self.world.now + length;
        while self.world.now < end {
            // Requests that waited out a stall may be read before any tick or packet.
            for host in self.world.advance() {
                (0..KEYS).for_each(|key| _ = self.read(host, key));
            }
            self.world.step();
            self.acknowledge();
        }
    }

    fn acknowledge(&mut self) {
        let (world, writes) = (&mut self.world, &mut self.writes);
        self.pending.retain(|pending| {
            let host = &world.hosts[pending.host];
            let is_dead = host.node.is_none() || host.run != pending.run;
            let write = &mut writes[pending.key][pending.number];
            write.is_acknowledged = !is_dead
                && (world.running(pending.host))
                    .is_some_and(|node| node.is_stable(pending.receipt));
            if is_dead || write.is_acknowledged {
                write.ended = world.now;
            }
            write.ended == Time::MAX
        });
    }

    fn write(&mut self, host: usize, key: usize) {
        let (name, number, now) = (key.to_string(), self.writes[key].len(), self.world.now);
        let (shard, kind) = (key::shard(name.as_bytes()), self.world.random.u8(..10));
        let bytes = &number.to_le_bytes();
        let value = (kind > 1).then_some(Value {
            bytes,
            replicated: [kind > 5, true, false][key % 3],
            expires: None,
        });
        let Some(node) = self.world.running(host) else {
            return;
        };
        if node.serves(shard, now) {
            let receipt = node.write(shard, name.as_bytes(), value, now);
            self.writes[key].push(Write {
                began: now,
                ended: Time::MAX,
                is_acknowledged: false,
                is_delete: value.is_none(),
            });
            self.pending.push(Pending {
                host,
                run: self.world.hosts[host].run,
                key,
                number,
                receipt,
            });
            self.acknowledge();
        }
    }

    /// `None` if this host would not answer.
    fn read(&mut self, host: usize, key: usize) -> Option<Option<usize>> {
        let (name, now) = (key.to_string(), self.world.now);
        let node = self.world.running(host)?;
        let is_owner = node.serves(key::shard(name.as_bytes()), now);
        let serves_replicas = node.serves_replicas(now);
        let record = node.records.get(name.as_bytes(), now);
        if !(is_owner || serves_replicas && record.is_some_and(|record| record.replicated)) {
            return None;
        }
        let found = record.map(|record| usize::from_le_bytes(record.value.try_into().unwrap()));
        let writes = &self.writes[key];
        let Some(number) = found else {
            if !self.may_lose && writes.last().is_some_and(|last| !last.is_delete) {
                self.fail(format!("{host} has lost key {key}"));
            }
            return Some(None);
        };
        self.hits += 1;
        let seen = writes[number];
        let is_excused = |later: &Write| {
            let touches = |split: &Range<Time>, write: &Write| {
                write.began < split.end && write.ended >= split.start
            };
            (self.splits.iter())
                .any(|split| touches(split, later) && (touches(split, &seen) || split.end > now))
        };
        let hides = |later: &&Write| later.is_acknowledged && later.began > seen.ended;
        if let Some(later) = writes[number..]
            .iter()
            .filter(hides)
            .find(|later| !is_excused(later))
        {
            self.fail(format!(
                "{host} shows key {key} as of {seen:?}, after {later:?}"
            ));
        }
        Some(found)
    }

    fn up(&self) -> Vec<usize> {
        (0..HOSTS)
            .filter(|&host| self.world.hosts[host].node.is_some())
            .collect()
    }

    fn tell(&mut self, event: String) {
        self.story.push(format!("{} {event}", self.world.now));
    }

    fn fail(&self, why: String) -> ! {
        let (story, now) = (self.story.join("\n"), self.world.now);
        panic!("seed {}:\n{story}\n{now} {why}", self.seed);
    }
}

fn seeds(usual: Range<u64>) -> Range<u64> {
    std::env::var("STORE_SEEDS").map_or(usual, |text| {
        let (first, last) = text.split_once("..").expect("STORE_SEEDS is FIRST..LAST");
        first.parse().unwrap()..last.parse::<u64>().unwrap() + 1
    })
}

const HOSTS: usize = 5;
const KEYS: usize = 300;
