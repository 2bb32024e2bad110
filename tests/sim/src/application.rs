//! What applications do on the hosts: commit, invalidate, load and read.

use tcmesh_mesh::protocol::Member;

use crate::checker::{Commit, Promise};
use crate::segment::{KEYS, Ticket};
use crate::world::{Task, World};

impl World {
    /// Commits a new version of `key`, invalidates it and begins to wait for confirmation.
    pub fn invalidate(&mut self, host: usize, key: usize) {
        let uncovered = (0..self.hosts.len()).filter(|&host| self.hosts[host].uncovered);
        self.checker.history[key].push(Commit {
            origin: host,
            accepted: self.now,
            bounded: !self.hosts[host].uncovered,
            confirmed: false,
            excused: uncovered.collect(),
        });
        let (version, words) = (self.checker.version(key), self.rng.u64(1..9));
        let state = &mut self.hosts[host];
        let position = state.segment.lock().invalidate(key, version, words);
        state.waiting.push_back((position, key, version));
        self.call(host, Member::handle_append);
        self.confirm(host);
        let mut limits: Vec<_> = self.plan.hosts.iter().map(|h| h.stale_limit).collect();
        limits.sort_unstable();
        limits.dedup();
        for limit in limits {
            self.after(limit + 1, Task::ReadAll);
        }
    }

    /// Whether every invalidation in the host's present log has been confirmed.
    pub fn confirmed(&self, host: usize) -> bool {
        self.hosts[host].waiting.is_empty()
    }

    /// Reads `key` from the database now, and stores it after `duration`.
    pub fn load(&mut self, host: usize, key: usize, duration: u64) {
        let state = &self.hosts[host];
        let segment = state.segment.lock();
        let load = Load {
            host,
            incarnation: segment.incarnation,
            key,
            version: self.checker.version(key),
            ticket: segment.ticket(state.clock.read(self.now)),
        };
        drop(segment);
        match duration {
            0 => self.store(&load),
            _ => self.after(duration, Task::Store(Box::new(load))),
        }
    }

    /// The version that a reader on the host gets.
    pub fn read(&self, host: usize, key: usize) -> Option<u32> {
        let state = &self.hosts[host];
        let limit = self.plan.hosts[host].stale_limit;
        let now = state.clock.read(self.now);
        state.segment.lock().read(key, now, limit)
    }

    pub(crate) fn store(&mut self, load: &Load) {
        let (host, key, version) = (load.host, load.key, load.version);
        let mut segment = self.hosts[host].segment.lock();
        let stored =
            segment.incarnation == load.incarnation && segment.store(key, version, load.ticket);
        let late = stored && version < segment.passed[key];
        drop(segment);
        if late {
            let detail = format!("host {host} stored version {version} of key {key} too late");
            self.fail(Promise::NoLateFill, detail);
        }
        self.read_all_keys(host);
    }

    pub(crate) fn confirm(&mut self, host: usize) {
        let state = &mut self.hosts[host];
        // An agent that is down, or still on a replaced segment, confirms nothing.
        if state.member.is_none() || state.frozen || !state.is_attached() {
            return;
        }
        let mut any = false;
        while let Some((_, key, version)) = (state.waiting)
            .pop_front_if(|(at, ..)| state.rows.iter().all(|row| row.position >= Some(*at)))
        {
            self.checker.history[key][version as usize - 1].confirmed = true;
            any = true;
        }
        if any {
            self.read_everywhere();
        }
    }

    pub(crate) fn read_everywhere(&mut self) {
        (0..self.hosts.len()).for_each(|host| self.read_all_keys(host));
    }

    pub(crate) fn read_all_keys(&mut self, host: usize) {
        let (state, plan) = (&self.hosts[host], &self.plan.hosts[host]);
        if state.asleep || !plan.part.caches() {
            return;
        }
        let (segment, now) = (state.segment.lock(), state.clock.read(self.now));
        let result = (0..KEYS).try_for_each(|key| match segment.read(key, now, plan.stale_limit) {
            Some(version) => (self.checker).served(self.now, host, plan.stale_limit, key, version),
            None => Ok(()),
        });
        drop(segment);
        if let Err((promise, detail)) = result {
            self.fail(promise, detail);
        }
    }
}

/// A read of the database whose result is not stored yet.
pub(crate) struct Load {
    host: usize,
    incarnation: u64,
    key: usize,
    version: u32,
    ticket: Ticket,
}
