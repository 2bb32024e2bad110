//! Hosts, the applications and drivers on them, and simulated time.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use tcmesh_mesh::protocol::{Event, Member, RetireError, Row, Status};

use crate::application::Load;
use crate::checker::{Checker, Failure, Promise};
use crate::clock::Clock;
use crate::network::Wire;
use crate::plan::{Part, Plan};
use crate::segment::{Sabotage, Shared};

/// A whole mesh. The checker watches every step, and keeps the first failure.
pub struct World {
    pub(crate) plan: Plan,
    seed: u64,
    pub(crate) rng: Rng,
    pub(crate) now: u64,
    pub(crate) hosts: Vec<Host>,
    pub(crate) wires: Vec<Wire>,
    agenda: BTreeMap<u64, Vec<Task>>,
    sabotage: Option<Sabotage>,
    pub(crate) checker: Checker,
    failure: Option<Failure>,
    pub(crate) frames: u64,
    /// The wire of each violation.
    pub(crate) violations: Vec<usize>,
    pub(crate) tamper: Option<Tamper>,
}

/// May change each frame, given with its wire, before it is handled.
pub(crate) type Tamper = Box<dyn FnMut(usize, &mut Vec<u8>)>;

pub(crate) struct Host {
    pub clock: Clock,
    pub segment: Shared,
    pub member: Option<Member>,
    /// The incarnation that the member was built on.
    attached_to: u64,
    /// The daemon is stopped.
    pub frozen: bool,
    /// The applications are stopped too.
    pub asleep: bool,
    /// The hosts that its files leave out.
    pub omitted: Vec<usize>,
    /// Retired, or not yet listed by all its cousins.
    pub uncovered: bool,
    /// Each with the side that this host is on.
    pub wires: Vec<(usize, usize)>,
    timer: u64,
    pub rows: Vec<Row>,
    roster_version: u64,
    /// Position, key and version of each invalidation that waits to be confirmed.
    pub waiting: VecDeque<(u64, usize, u32)>,
}

pub(crate) enum Task {
    Timer(usize),
    Dial(usize),
    Deliver(usize, usize),
    Store(Box<Load>),
    /// An invalidation has just become as old as some node's `STALE_LIMIT`.
    ReadAll,
}

/// Building and running.
impl World {
    /// No daemon runs yet.
    pub fn new(plan: Plan, seed: u64, sabotage: Option<Sabotage>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let new_host = |_| Host {
            clock: Clock::boot(0, &mut rng),
            segment: Shared::new(rng.u64(..), plan.log_capacity, sabotage),
            member: None,
            attached_to: 0,
            frozen: false,
            asleep: false,
            omitted: Vec::new(),
            uncovered: false,
            wires: Vec::new(),
            timer: u64::MAX,
            rows: Vec::new(),
            roster_version: 0,
            waiting: VecDeque::new(),
        };
        let mut hosts: Vec<_> = plan.hosts.iter().map(new_host).collect();
        let mut wires = Vec::new();
        for (a, b) in plan.pairs() {
            hosts[a].wires.push((wires.len(), 0));
            hosts[b].wires.push((wires.len(), 1));
            wires.push(Wire::new(a, b));
        }
        Self {
            plan,
            seed,
            rng,
            now: 0,
            hosts,
            wires,
            agenda: BTreeMap::new(),
            sabotage,
            checker: Checker::default(),
            failure: None,
            frames: 0,
            violations: Vec::new(),
            tamper: None,
        }
    }

    pub fn run_for(&mut self, duration: u64) {
        let (end, mut rounds) = (self.now + duration, 0);
        while let Some(due) = self.agenda.first_entry().filter(|due| *due.key() <= end) {
            let (time, tasks) = due.remove_entry();
            rounds = if time == self.now { rounds + 1 } else { 0 };
            self.now = time;
            if rounds > MAX_ROUNDS_AT_ONE_TIME {
                self.fail(Promise::Convergence, "frames circle without end".into());
                continue;
            }
            for task in tasks {
                self.perform(task);
            }
        }
        self.now = end;
    }

    /// Returns how long it took, or `None` if `limit` passed first.
    pub fn run_until(&mut self, limit: u64, done: impl Fn(&Self) -> bool) -> Option<u64> {
        let start = self.now;
        while !done(self) {
            if self.now - start >= limit {
                return None;
            }
            self.run_for(1 + (self.now - start) / 8);
        }
        Some(self.now - start)
    }

    /// The first broken promise.
    pub fn verdict(&self) -> Result<(), Failure> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    pub(crate) fn fail(&mut self, promise: Promise, detail: String) {
        self.failure.get_or_insert(Failure {
            seed: self.seed,
            time: self.now,
            promise,
            detail,
        });
    }

    pub(crate) fn after(&mut self, delay: u64, task: Task) {
        self.agenda.entry(self.now + delay).or_default().push(task);
    }

    fn perform(&mut self, task: Task) {
        match task {
            Task::Timer(host) if self.hosts[host].timer == self.now => {
                self.hosts[host].timer = u64::MAX;
                self.call(host, Member::handle_timeout);
            }
            Task::Timer(_) => {}
            Task::Dial(wire) => self.dial(wire),
            Task::Deliver(wire, side) => self.deliver(wire, side),
            Task::Store(load) => self.store(&load),
            Task::ReadAll => self.read_everywhere(),
        }
    }

    /// Calls the host's member if it runs, and then does what a driver does.
    pub(crate) fn call<T>(
        &mut self,
        host: usize,
        call: impl FnOnce(&mut Member, u64) -> T,
    ) -> Option<T> {
        let state = &mut self.hosts[host];
        let member = state.member.as_mut().filter(|_| !state.frozen)?;
        let result = call(member, state.clock.read(self.now));
        if state.segment.lock().fuse == Some(0) {
            self.kill(host);
        }
        while let Some(event) = self.hosts[host]
            .member
            .as_mut()
            .and_then(Member::poll_event)
        {
            let (Event::Transmit(link) | Event::Close(link, _)) = event;
            match (self.end_of(host, link), event) {
                (Some((wire, side)), Event::Transmit(_)) => self.pump(wire, side),
                (Some((wire, side)), Event::Close(..)) => self.hang_up(wire, side, true),
                (None, _) => {}
            }
        }
        let state = &mut self.hosts[host];
        if let Some(member) = &state.member {
            let due = state.clock.when(member.poll_timeout()).max(self.now + 1);
            if due < state.timer {
                state.timer = due;
                self.after(due - self.now, Task::Timer(host));
            }
        }
        if self.hosts[host].update_rows() {
            self.confirm(host);
        }
        self.read_all_keys(host);
        Some(result)
    }
}

/// Daemons and operators.
impl World {
    /// Starts the host's daemon, unless it runs.
    pub fn start(&mut self, host: usize) {
        let state = &mut self.hosts[host];
        if state.member.is_some() || state.frozen {
            return;
        }
        let settings = self.plan.settings(host, &state.omitted);
        let (now, seed) = (state.clock.read(self.now), self.rng.u64(..));
        let segment = || Box::new(state.segment.clone());
        let member = match self.plan.hosts[host].part {
            Part::Node | Part::ReadOnly => Member::node(now, seed, settings, segment(), segment()),
            Part::Gateway => Member::gateway(now, seed, settings),
            Part::Feed => Member::feed(now, seed, settings, segment()),
        };
        state.member = Some(member.expect("a plan gives valid settings"));
        state.attached_to = state.segment.lock().incarnation;
        for (wire, _) in state.wires.clone() {
            self.redial(wire);
        }
        self.call(host, |_, _| ());
    }

    pub fn start_all(&mut self) {
        (0..self.hosts.len()).for_each(|host| self.start(host));
    }

    /// Ends the daemon and closes its links.
    pub fn stop(&mut self, host: usize) {
        for (wire, side) in self.hosts[host].wires.clone() {
            self.hang_up(wire, side, true);
        }
        self.kill(host);
    }

    /// Ends the daemon without a word to its peers.
    pub fn kill(&mut self, host: usize) {
        let state = &mut self.hosts[host];
        (state.member, state.roster_version) = (None, 0);
        state.segment.lock().fuse = None;
        for (wire, side) in state.wires.clone() {
            self.hang_up(wire, side, false);
        }
    }

    /// Loses the segment, and starts the clock afresh.
    pub fn reboot(&mut self, host: usize) {
        self.kill(host);
        let state = &mut self.hosts[host];
        state.clock = Clock::boot(self.now, &mut self.rng);
        self.replace_segment(host);
    }

    /// Applications move to a new segment. A running agent keeps the old one until it restarts.
    pub fn replace_segment(&mut self, host: usize) {
        let state = &mut self.hosts[host];
        state.segment.lock().live = false;
        state.segment = Shared::new(self.rng.u64(..), self.plan.log_capacity, self.sabotage);
        state.waiting.clear();
    }

    /// Stops the daemon as SIGSTOP does; with `asleep`, the whole host.
    pub fn freeze(&mut self, host: usize, asleep: bool) {
        self.hosts[host].frozen = true;
        self.hosts[host].asleep |= asleep;
    }

    pub fn thaw(&mut self, host: usize) {
        let state = &mut self.hosts[host];
        (state.frozen, state.asleep) = (false, false);
        self.read_all_keys(host);
        for (wire, side) in self.hosts[host].wires.clone() {
            self.after(0, Task::Deliver(wire, side));
            self.after(0, Task::Deliver(wire, 1 - side));
        }
        self.call(host, Member::handle_append);
    }

    pub fn step_clock(&mut self, host: usize, by: u64) {
        self.hosts[host].clock.step(by);
        self.call(host, Member::handle_append);
    }

    /// Gives the host files that leave out `omitted`, and has its daemon read them.
    pub fn reload(&mut self, host: usize, omitted: &[usize]) {
        self.hosts[host].omitted = omitted.to_vec();
        let settings = self.plan.settings(host, omitted);
        let result = self.call(host, |member, now| member.reconfigure(now, settings));
        assert_eq!(result.unwrap_or(Ok(())), Ok(()));
    }

    /// `None` if the host's daemon does not run.
    pub fn retire(&mut self, host: usize, name: &str) -> Option<Result<String, RetireError>> {
        self.call(host, |member, now| member.retire(now, name))
    }

    /// Tells the checker that the promises do not cover the host, or do again.
    pub fn set_uncovered(&mut self, host: usize, uncovered: bool) {
        self.hosts[host].uncovered = uncovered;
        // Whatever still waits may now be confirmed without it.
        let commits = self.checker.history.iter_mut().flatten();
        for commit in commits.filter(|commit| uncovered && !commit.confirmed) {
            commit.excused.push(host);
        }
    }

    /// # Panics
    /// If the host's daemon does not run.
    pub fn status(&self, host: usize) -> Status {
        let state = &self.hosts[host];
        let member = state.member.as_ref().expect("the daemon runs");
        member.status(state.clock.read(self.now))
    }

    pub fn in_sync(&self, host: usize) -> bool {
        let young = |age| age < self.plan.hosts[host].stale_limit / 2;
        self.hosts[host]
            .member
            .as_ref()
            .is_some_and(Member::caught_up)
            && (!self.plan.hosts[host].part.caches()
                || self.status(host).frontier_age_ms.is_some_and(young))
    }

    /// Whether every daemon that runs is in sync.
    pub fn all_in_sync(&self) -> bool {
        (0..self.hosts.len()).all(|host| self.hosts[host].member.is_none() || self.in_sync(host))
    }

    /// The confirmation table, built from the changes that the member reported.
    pub fn rows(&self, host: usize) -> &[Row] {
        &self.hosts[host].rows
    }

    /// How often the host's present segment has been cleared, for any cause.
    pub fn clears(&self, host: usize) -> u64 {
        self.hosts[host].segment.lock().clears
    }
}

impl Host {
    /// Returns whether any row changed.
    fn update_rows(&mut self) -> bool {
        let Some(table) = self.member.as_mut().and_then(Member::poll_confirmations) else {
            return false;
        };
        if std::mem::replace(&mut self.roster_version, table.roster_version) != table.roster_version
        {
            self.rows = table.rows.to_vec();
        }
        for &index in table.changed {
            self.rows[index].clone_from(&table.rows[index]);
        }
        true
    }

    pub fn is_attached(&self) -> bool {
        self.attached_to == self.segment.lock().incarnation
    }
}

/// Links may have no delay, so a frame that circles would keep time from moving.
const MAX_ROUNDS_AT_ONE_TIME: u32 = 100_000;
