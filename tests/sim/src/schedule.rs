//! One random schedule: a mesh, a spell of faults under load, and then healing.

use std::ops::AddAssign;

use fastrand::Rng;

use crate::checker::{Failure, Promise};
use crate::plan::{Part, random_plan};
use crate::segment::{KEYS, Sabotage};
use crate::world::World;

/// What schedules did, to show that they were not idle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub schedules: u64,
    /// Schedules without any gap, in which Warm is checked.
    pub gentle: u64,
    pub simulated_ms: u64,
    pub faults: u64,
    pub retirements: u64,
    pub frames: u64,
    pub invalidations: u64,
    pub confirmed: u64,
    pub hits: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.schedules += other.schedules;
        self.gentle += other.gentle;
        self.simulated_ms += other.simulated_ms;
        self.faults += other.faults;
        self.retirements += other.retirements;
        self.frames += other.frames;
        self.invalidations += other.invalidations;
        self.confirmed += other.confirmed;
        self.hits += other.hits;
    }
}

/// Runs the schedule of `seed`. `trace` is told each step.
pub fn run(
    seed: u64,
    sabotage: Option<Sabotage>,
    trace: Option<fn(String)>,
) -> Result<Tally, Failure> {
    let mut rng = Rng::with_seed(seed).fork();
    let gentle = rng.u8(..3) == 0;
    let mut plan = random_plan(&mut rng, gentle);
    let newcomer = (!gentle && rng.u8(..3) == 0).then(|| {
        let domain = plan.hosts[rng.usize(..plan.hosts.len())].domain;
        let host = plan.add(domain, Part::Node);
        plan.hosts[host].stale_limit = plan.hosts[0].stale_limit;
        host
    });
    if let Some(trace) = trace {
        plan.hosts
            .iter()
            .enumerate()
            .for_each(|(index, host)| trace(format!("host {index}: {host:?}")));
        trace(format!(
            "bridges {:?}, blind: {}, gentle: {gentle}",
            plan.bridges, plan.blind
        ));
    }
    let mut schedule = Schedule {
        world: World::new(plan, seed, sabotage),
        rng,
        gentle,
        newcomer,
        leaving: false,
        down: Vec::new(),
        repairs: Vec::new(),
        trace,
        tally: Tally::default(),
    };
    let clears = schedule.begin();
    schedule.storm();
    schedule.heal();
    schedule.converge();
    if gentle {
        schedule.check_warm(&clears);
    }
    let world = &schedule.world;
    world.verdict()?;
    let commits = || world.checker.history.iter().flatten();
    Ok(Tally {
        schedules: 1,
        gentle: gentle.into(),
        simulated_ms: world.now,
        frames: world.frames,
        invalidations: commits().count() as u64,
        confirmed: commits().filter(|commit| commit.confirmed).count() as u64,
        hits: world.checker.reads,
        ..schedule.tally
    })
}

struct Schedule {
    world: World,
    rng: Rng,
    /// Only faults that leave no gap, so that nothing may be cleared.
    gentle: bool,
    /// A node that joins during the storm, one reload at a time, and may leave again.
    newcomer: Option<usize>,
    leaving: bool,
    /// Hosts that are switched off, or asleep, so that they may be retired.
    down: Vec<usize>,
    repairs: Vec<(u64, Action)>,
    trace: Option<fn(String)>,
    tally: Tally,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Invalidate {
        host: usize,
        key: usize,
    },
    Load {
        host: usize,
        key: usize,
        duration: u64,
    },
    Cut {
        from: usize,
        to: usize,
        both_ways: bool,
        cut: bool,
    },
    Isolate {
        host: usize,
        cut: bool,
    },
    Degrade {
        wire: usize,
        delay: u64,
        loss_percent: u8,
    },
    Stop(usize),
    Kill(usize),
    KillAfterWrites(usize, u32),
    Start(usize),
    Freeze {
        host: usize,
        asleep: bool,
    },
    Thaw(usize),
    StepClock(usize, u64),
    StallAppend(usize, bool),
    Reboot(usize),
    ReplaceSegment(usize),
    /// Puts a node down, so that it can be retired.
    Down {
        host: usize,
        reboot: bool,
    },
    Up(usize),
    Retire {
        at: usize,
        node: usize,
    },
    Reload(usize),
    Leave,
}

impl Schedule {
    /// Returns each host's clears so far.
    fn begin(&mut self) -> Vec<u64> {
        let world = &mut self.world;
        let everyone = 0..world.hosts.len();
        for host in everyone.clone() {
            world.hosts[host].segment.lock().batch_limit = self.rng.usize(..3);
            if let Some(newcomer) = self.newcomer.filter(|&newcomer| newcomer != host) {
                world.hosts[host].omitted = vec![newcomer];
                world.set_uncovered(newcomer, true);
            }
        }
        for host in everyone.clone().filter(|&host| Some(host) != self.newcomer) {
            world.start(host);
        }
        // The others meet their faults while they are still getting to know each other.
        if self.gentle || self.rng.u8(..4) > 0 {
            self.await_state("the first sync", |world| {
                let heard = |host| world.rows(host).iter().all(|row| row.position.is_some());
                world.all_in_sync() && (0..world.hosts.len()).all(heard)
            });
        }
        for host in everyone.clone() {
            (0..KEYS).for_each(|key| self.world.load(host, key, 0));
        }
        everyone.map(|host| self.world.clears(host)).collect()
    }

    fn storm(&mut self) {
        let limit = self.world.plan.hosts[0].stale_limit;
        let end = self.world.now + self.rng.u64(limit..2 * limit + 2000);
        let fault_percent = self.rng.u8(4..25);
        while self.world.now < end {
            self.world.run_for(self.rng.u64(..100));
            let now = self.world.now;
            let due: Vec<_> = self.repairs.extract_if(.., |(at, _)| *at <= now).collect();
            due.into_iter().for_each(|(_, repair)| self.act(repair));
            let host = self.rng.usize(..self.world.hosts.len());
            let key = self.rng.usize(UNTOUCHED + 1..KEYS);
            if self.rng.u8(..100) < fault_percent {
                self.fault(host, limit);
            } else if self.rng.bool() {
                (0..self.rng.usize(1..3)).for_each(|_| self.act(Action::Invalidate { host, key }));
            } else {
                for key in UNTOUCHED + 1..=key {
                    let duration = self.duration(limit) * self.rng.u64(..2);
                    self.act(Action::Load {
                        host,
                        key,
                        duration,
                    });
                }
            }
            if let Some(newcomer) = self.newcomer {
                self.reshape(host, newcomer);
            }
        }
    }

    fn duration(&mut self, limit: u64) -> u64 {
        let longest = [50, limit / 2, 3 * limit][self.rng.usize(..3)];
        self.rng.u64(..longest)
    }

    fn fault(&mut self, host: usize, limit: u64) {
        use Action::*;
        let wire = self.rng.usize(..self.world.wires.len());
        let side = self.rng.usize(..2);
        let [from, to] = [side, 1 - side].map(|side| self.world.wires[wire].hosts[side]);
        let (both_ways, flag) = (self.rng.bool(), self.rng.bool());
        let cut = |cut| Cut {
            from,
            to,
            both_ways,
            cut,
        };
        let degrade = |delay, loss_percent| Degrade {
            wire,
            delay,
            loss_percent,
        };
        let (fault, repair) = match self.rng.u8(..if self.gentle { 10 } else { 14 }) {
            0 | 1 => (cut(true), cut(false)),
            2 => (Isolate { host, cut: true }, Isolate { host, cut: false }),
            3 => (degrade(self.duration(limit / 2), 0), degrade(1, 0)),
            4 => (
                degrade(self.rng.u64(..40), self.rng.u8(5..50)),
                degrade(1, 0),
            ),
            5 => (if flag { Stop(host) } else { Kill(host) }, Start(host)),
            6 => (KillAfterWrites(host, self.rng.u32(1..12)), Start(host)),
            7 => (Freeze { host, asleep: flag }, Thaw(host)),
            8 => (StepClock(host, 2000 << self.rng.u8(..26)), Start(host)),
            9 => (StallAppend(host, true), StallAppend(host, false)),
            10 => (Reboot(host), Start(host)),
            11 => (ReplaceSegment(host), Start(host)),
            _ => (Down { host, reboot: flag }, Up(host)),
        };
        self.tally.faults += 1;
        self.act(fault);
        let mut at = self.world.now + self.duration(limit);
        if let Down { .. } = fault {
            let operator = self.rng.usize(..self.world.hosts.len());
            self.repairs.push((
                at,
                Retire {
                    at: operator,
                    node: host,
                },
            ));
            at += self.duration(limit);
        }
        self.repairs.push((at, repair));
    }

    fn reshape(&mut self, host: usize, newcomer: usize) {
        if host != newcomer {
            self.act(Action::Reload(host));
        } else if self.world.hosts[host].uncovered || self.rng.u8(..3) > 0 {
            self.act(Action::Start(host));
        } else {
            self.act(Action::Leave);
        }
    }

    fn act(&mut self, action: Action) {
        if let Some(trace) = self.trace {
            trace(format!("{:>6} ms  {action:?}", self.world.now));
        }
        let world = &mut self.world;
        let gone = self.newcomer.filter(|_| self.leaving);
        let off = |host| self.down.contains(&host) || Some(host) == gone;
        let idle = |world: &World, host: usize| off(host) || world.hosts[host].asleep;
        match action {
            Action::Invalidate { host, key } => {
                if world.plan.hosts[host].part.writes() && !idle(world, host) {
                    world.invalidate(host, key);
                }
            }
            Action::Load {
                host,
                key,
                duration,
            } => {
                if !idle(world, host) {
                    world.load(host, key, duration);
                }
            }
            Action::Cut {
                from,
                to,
                both_ways: true,
                cut,
            } => world.cut(from, to, cut),
            Action::Cut { from, to, cut, .. } => world.cut_one_way(from, to, cut),
            Action::Isolate { host, cut } => world.isolate(host, cut),
            Action::Degrade {
                wire,
                delay,
                loss_percent,
            } => {
                (world.wires[wire].delay, world.wires[wire].loss_percent) = (delay, loss_percent);
            }
            Action::Stop(host) => world.stop(host),
            Action::Kill(host) => world.kill(host),
            Action::KillAfterWrites(host, writes) => {
                world.hosts[host].segment.lock().fuse = Some(writes)
            }
            Action::Start(host) | Action::Thaw(host) if off(host) => {}
            Action::Start(host) => {
                if !world.hosts[host].is_attached() {
                    world.stop(host);
                }
                world.start(host);
            }
            Action::Freeze { host, asleep } => world.freeze(host, asleep),
            Action::Thaw(host) => world.thaw(host),
            Action::StepClock(host, by) => world.step_clock(host, by),
            Action::StallAppend(host, stall) => {
                let mut segment = world.hosts[host].segment.lock();
                segment.stalled_at = stall.then_some(segment.head);
            }
            Action::Reboot(host) => world.reboot(host),
            Action::ReplaceSegment(host) => world.replace_segment(host),
            Action::Down { host, reboot } => {
                // The newcomer is covered through its cousins, so its domain is left alone.
                let plan = &world.plan.hosts;
                let joined = self
                    .newcomer
                    .is_some_and(|new| plan[new].domain == plan[host].domain);
                if plan[host].part != Part::Gateway && !joined && !off(host) {
                    world.stop(host);
                    if reboot {
                        world.reboot(host);
                    }
                    world.freeze(host, true);
                    self.down.push(host);
                }
            }
            Action::Up(host) => {
                self.down.retain(|&other| other != host);
                self.act(Action::Thaw(host));
                self.act(Action::Start(host));
            }
            Action::Retire { at, node } => _ = self.retire(at, node),
            Action::Reload(host) => self.reload(host),
            Action::Leave => {
                if let Some(host) = self.newcomer {
                    world.reboot(host);
                    self.leaving = true;
                }
            }
        }
    }

    fn retire(&mut self, at: usize, node: usize) -> bool {
        let world = &mut self.world;
        if !self.down.contains(&node) || world.hosts[at].member.is_none() {
            return false;
        }
        let peer = world.plan.peer(node);
        let mut origins = world.status(at).origins.into_iter();
        let found =
            origins.find(|o| (o.origin.domain, &o.origin.name) == (peer.domain, &peer.name));
        world.set_uncovered(node, true);
        let retired = found.is_some_and(|o| matches!(world.retire(at, &o.name), Some(Ok(_))));
        self.tally.retirements += u64::from(retired);
        retired
    }

    fn reload(&mut self, host: usize) {
        let world = &mut self.world;
        let Some(newcomer) = self.newcomer.filter(|_| !world.hosts[host].frozen) else {
            return;
        };
        world.reload(host, self.newcomer.filter(|_| self.leaving).as_slice());
        let domain = world.plan.hosts[newcomer].domain;
        let mut hosts = world.plan.hosts.iter().zip(&world.hosts);
        let unlisted = hosts.any(|(plan, state)| {
            plan.domain == domain && plan.part.caches() && !state.omitted.is_empty()
        });
        world.set_uncovered(newcomer, unlisted);
    }

    /// Mends everything, except that one node may stay down for good.
    fn heal(&mut self) {
        let stays_down = self.down.first().copied().filter(|_| self.rng.bool());
        for (_, repair) in std::mem::take(&mut self.repairs) {
            if !matches!(repair, Action::Up(host) if Some(host) == stays_down) {
                self.act(repair);
            }
        }
        let gone = self.newcomer.filter(|_| self.leaving);
        for host in (0..self.world.hosts.len()).filter(|&host| Some(host) != gone) {
            self.world.hosts[host].segment.lock().fuse = None;
            self.act(Action::Reload(host));
            self.act(Action::Start(host));
        }
        let Some(node) = stays_down else {
            return;
        };
        // The operator waits for the links to come back, and then retires it in one place.
        self.await_state("the links", |world| {
            let running = |host: &usize| world.hosts[*host].member.is_some();
            let wires = world
                .wires
                .iter()
                .filter(|wire| wire.hosts.iter().all(running));
            wires
                .into_iter()
                .all(|wire| wire.open == [true; 2] && wire.is_clear_by(world.now + 1))
        });
        let mut hosts = 0..self.world.hosts.len();
        let at = hosts.find(|&host| self.world.hosts[host].member.is_some());
        for _ in 0..CONVERGENCE_LIMIT / 200 {
            self.world.run_for(200);
            if at.is_none_or(|at| self.retire(at, node)) {
                break;
            }
        }
    }

    fn converge(&mut self) {
        let running: Vec<_> = (0..self.world.hosts.len())
            .filter(|&host| self.world.hosts[host].member.is_some())
            .collect();
        let settled = |world: &World| {
            let complete = |host: usize| {
                let others = running
                    .iter()
                    .filter(|&&other| other != host && world.plan.hosts[other].part.caches());
                world.plan.hosts[host].part == Part::Gateway
                    || world.rows(host).len() == others.count()
            };
            running
                .iter()
                .all(|&host| world.confirmed(host) && complete(host))
                && world.all_in_sync()
        };
        self.await_state("healing", settled);
        for &host in &running {
            self.world.set_uncovered(host, false);
        }
        for &host in &running {
            let key = UNTOUCHED + 1 + host % (KEYS - 1);
            running.iter().for_each(|&host| {
                self.act(Action::Load {
                    host,
                    key,
                    duration: 0,
                })
            });
            self.act(Action::Invalidate { host, key });
        }
        self.await_state("the last invalidations", settled);
    }

    fn await_state(&mut self, what: &str, done: impl Fn(&World) -> bool) {
        let world = &mut self.world;
        if world.run_until(CONVERGENCE_LIMIT, done).is_some() {
            return;
        }
        let mut detail = format!("waited in vain for {what}");
        for host in (0..world.hosts.len()).filter(|&host| world.hosts[host].member.is_some()) {
            let (held_by, rows) = (world.status(host).held_by, world.rows(host));
            let head = world.hosts[host].segment.lock().head;
            let rows: Vec<_> = rows.iter().map(|row| (&row.name, row.position)).collect();
            detail += &format!("\n  host {host}: held by {held_by:?}, head {head}, rows {rows:?}");
        }
        world.fail(Promise::Convergence, detail);
    }

    fn check_warm(&mut self, clears_before: &[u64]) {
        let world = &mut self.world;
        for (host, &before) in clears_before.iter().enumerate() {
            let kept = world.clears(host) == before && world.read(host, UNTOUCHED).is_some();
            if world.plan.hosts[host].part.caches() && !kept {
                let detail = format!("host {host} lost a record that nobody invalidated");
                world.fail(Promise::Warm, detail);
            }
        }
    }
}

/// The key that is loaded once and never invalidated.
const UNTOUCHED: usize = 0;
/// Longer than a delayed frame, a silent link and a redial together.
const CONVERGENCE_LIMIT: u64 = 15_000;
