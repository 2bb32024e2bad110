//! Wires: reliable, ordered links over a network that delays, loses and cuts.

use std::collections::VecDeque;

use tcmesh_mesh::protocol::{LinkId, MAX_FRAME};

use crate::checker::Promise;
use crate::world::{Task, World};

/// The path between two hosts, and the connection that is on it. Side 0 dials.
pub(crate) struct Wire {
    pub hosts: [usize; 2],
    pub connection: u64,
    /// Which sides hold the connection.
    pub open: [bool; 2],
    /// By sender.
    pub lanes: [Lane; 2],
    pub delay: u64,
    pub loss_percent: u8,
    dialling: bool,
}

#[derive(Default)]
pub(crate) struct Lane {
    /// Each with its time of arrival. `None` says that the sender has closed.
    flights: VecDeque<(u64, Option<Vec<u8>>)>,
    pub cut: bool,
    /// The sender has more, and waits for room.
    blocked: bool,
}

impl Wire {
    pub fn new(a: usize, b: usize) -> Self {
        Self {
            hosts: [a, b],
            connection: 0,
            open: [false; 2],
            lanes: Default::default(),
            delay: 1,
            loss_percent: 0,
            dialling: false,
        }
    }

    /// Nothing is on its way that will arrive after `time`.
    pub fn is_clear_by(&self, time: u64) -> bool {
        let mut flights = self.lanes.iter().flat_map(|lane| &lane.flights);
        flights.all(|(due, _)| *due <= time)
    }
}

impl World {
    /// Drops all packets from `from` to `to`, or lets them pass again.
    pub fn cut_one_way(&mut self, from: usize, to: usize, cut: bool) {
        for (wire, side) in self.hosts[from].wires.clone() {
            if self.wires[wire].hosts[1 - side] == to {
                self.wires[wire].lanes[side].cut = cut;
                self.after(0, Task::Deliver(wire, side));
            }
        }
    }

    pub fn cut(&mut self, a: usize, b: usize, cut: bool) {
        self.cut_one_way(a, b, cut);
        self.cut_one_way(b, a, cut);
    }

    /// Cuts or heals every wire of `host`.
    pub fn isolate(&mut self, host: usize, cut: bool) {
        for (wire, side) in self.hosts[host].wires.clone() {
            self.cut(host, self.wires[wire].hosts[1 - side], cut);
        }
    }

    pub(crate) fn link_id(&self, wire: usize) -> LinkId {
        LinkId(self.wires[wire].connection << 32 | wire as u64)
    }

    /// The wire and side of `host`'s link, unless a newer connection has replaced it.
    pub(crate) fn end_of(&self, host: usize, link: LinkId) -> Option<(usize, usize)> {
        let wire = link.0 as u32 as usize;
        let side = usize::from(self.wires[wire].hosts[1] == host);
        (self.link_id(wire) == link && self.wires[wire].open[side]).then_some((wire, side))
    }

    pub(crate) fn redial(&mut self, wire: usize) {
        if !std::mem::replace(&mut self.wires[wire].dialling, true) {
            let pause = self.rng.u64(REDIAL);
            self.after(pause, Task::Dial(wire));
        }
    }

    pub(crate) fn dial(&mut self, wire: usize) {
        let state = &mut self.wires[wire];
        state.dialling = false;
        let hosts = state.hosts;
        if state.open[0] || hosts.iter().any(|&host| self.hosts[host].member.is_none()) {
            return;
        }
        let cut = state.lanes.iter().any(|lane| lane.cut);
        if cut || hosts.iter().any(|&host| self.hosts[host].frozen) {
            return self.redial(wire);
        }
        // The other side may notice that its old connection is dead, or keep both for a while.
        let old = self.link_id(wire);
        if self.wires[wire].open[1] && self.rng.bool() {
            self.call(hosts[1], |member, now| member.link_down(now, old));
        }
        let state = &mut self.wires[wire];
        (state.connection, state.lanes) = (state.connection + 1, Default::default());
        state.open = [true; 2];
        let link = self.link_id(wire);
        for side in 0..2 {
            let peer = self.plan.peer(hosts[1 - side]);
            let admitted = self.call(hosts[side], |member, now| member.link_up(now, link, peer));
            if admitted != Some(Ok(())) {
                self.hang_up(wire, side, true);
            }
        }
    }

    pub(crate) fn hang_up(&mut self, wire: usize, side: usize, tell_peer: bool) {
        if std::mem::take(&mut self.wires[wire].open[side]) && tell_peer {
            self.send(wire, side, None);
        }
        self.redial(wire);
    }

    /// Takes frames from one side while its lane has room.
    pub(crate) fn pump(&mut self, wire: usize, side: usize) {
        let (host, link) = (self.wires[wire].hosts[side], self.link_id(wire));
        let now = self.hosts[host].clock.read(self.now);
        loop {
            let lane = &mut self.wires[wire].lanes[side];
            lane.blocked = lane.flights.len() >= WINDOW;
            let member = self.hosts[host].member.as_mut().filter(|_| !lane.blocked);
            let Some(frame) = member.and_then(|member| member.poll_transmit(now, link)) else {
                return;
            };
            assert!(frame.len() <= MAX_FRAME, "a frame of {} bytes", frame.len());
            self.frames += 1;
            self.send(wire, side, Some(frame));
        }
    }

    fn send(&mut self, wire: usize, side: usize, packet: Option<Vec<u8>>) {
        let state = &mut self.wires[wire];
        let mut delay = state.delay + self.rng.u64(..=state.delay / 2);
        // A lost packet is sent again after a doubling pause, and holds up all behind it.
        let mut pause = 2 * state.delay + FIRST_RETRY;
        while state.loss_percent > 0 && self.rng.u8(..100) < state.loss_percent {
            delay += pause;
            pause = (2 * pause).min(LONGEST_RETRY);
        }
        state.lanes[side]
            .flights
            .push_back((self.now + delay, packet));
        self.after(delay, Task::Deliver(wire, side));
    }

    pub(crate) fn deliver(&mut self, wire: usize, side: usize) {
        let hosts = self.wires[wire].hosts;
        let (sender, receiver) = (hosts[side], hosts[1 - side]);
        while let lane = &mut self.wires[wire].lanes[side]
            && !lane.cut
            && !self.hosts[receiver].frozen
            && let Some((_, packet)) = lane.flights.pop_front_if(|(due, _)| *due <= self.now)
        {
            let link = self.link_id(wire);
            match packet {
                // A restarted process answers a stray packet with a reset.
                Some(_) if !self.wires[wire].open[1 - side] => {
                    if self.hosts[receiver].member.is_some() {
                        self.send(wire, 1 - side, None);
                    }
                }
                Some(mut frame) => {
                    if let Some(tamper) = &mut self.tamper {
                        tamper(wire, &mut frame);
                    }
                    self.hand_over(wire, 1 - side, &frame);
                }
                None => {
                    self.hang_up(wire, 1 - side, false);
                    self.call(receiver, |member, now| member.link_down(now, link));
                }
            }
        }
        let state = &self.wires[wire];
        if state.lanes[side].blocked && state.open[side] && !self.hosts[sender].frozen {
            self.pump(wire, side);
            self.call(sender, |_, _| ());
        }
    }

    pub(crate) fn hand_over(&mut self, wire: usize, side: usize, frame: &[u8]) {
        let (host, link) = (self.wires[wire].hosts[side], self.link_id(wire));
        let result = self.call(host, |member, now| member.handle_frame(now, link, frame));
        if let Some(Err(violation)) = result {
            self.hang_up(wire, side, true);
            self.violations.push(wire);
            let detail = format!("host {host} on wire {wire}: {violation}");
            self.fail(Promise::GoodManners, detail);
        }
    }
}

/// Frames that a lane takes before its sender has to wait.
const WINDOW: usize = 16;
const REDIAL: std::ops::Range<u64> = 5..250;
const FIRST_RETRY: u64 = 20;
const LONGEST_RETRY: u64 = 1000;
