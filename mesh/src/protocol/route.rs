//! Which link leads to each member. Relays publish their links in their cards, and everyone takes
//! shortest paths over the same graph, so no loop outlasts the spread of a card.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use super::directory::Slot;
use super::identity::LinkId;
use super::member::Member;
use super::time::{LATEST, NEVER, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Route {
    pub link: LinkId,
    pub hops: u16,
    /// Some link on the way has gone quiet.
    pub quiet: bool,
}

/// Whether waiting for a member is of any use.
pub(super) struct Reach {
    /// While there is no route: when callers should stop waiting for one.
    give_up_at: Option<Time>,
    pub unreachable: bool,
    /// When it last appeared. We have caught up with it once applied up to this time.
    pub since: Time,
}

impl Reach {
    pub fn expect_news(&mut self, now: Time) {
        self.since = now;
    }
}

impl Default for Reach {
    fn default() -> Self {
        Self {
            give_up_at: None,
            unreachable: false,
            since: NEVER,
        }
    }
}

impl Member {
    pub(super) fn update_routes(&mut self) {
        let mut steps = self.search(None);
        // No gateway believes another domain about its own, so a path that leaves a member's
        // domain and comes back does not lead to that member.
        let slots = self.directory.slots();
        let reentered = slots.filter(|&slot| self.reenters(&steps, slot));
        let domains: BTreeSet<_> = reentered.map(|slot| self.directory[slot].domain).collect();
        for domain in domains {
            let inside = self.search(Some(domain));
            for (slot, _) in self.directory.members(domain) {
                steps[slot.index()] = inside[slot.index()];
            }
        }
        for (slot, step) in self.directory.slots().zip(steps) {
            let entry = &mut self.directory[slot];
            match (entry.route, step) {
                (None, Some(_)) => entry.reach.expect_news(self.now),
                (Some(_), None) => entry.reach.give_up_at = Some(self.now + REROUTE_GRACE),
                _ => {}
            }
            entry.route = step.map(|step| Route {
                link: step.link,
                hops: step.cost.hops,
                quiet: step.cost.quiet > 0,
            });
        }
    }

    /// Dijkstra's search from this member, on paths that never leave the domain `closed`.
    fn search(&self, closed: Option<usize>) -> Vec<Option<Step>> {
        let directory = &self.directory;
        let mut steps: Vec<Option<Step>> = vec![None; directory.len()];
        let mut queue = BinaryHeap::new();
        let mut offer = |queue: &mut BinaryHeap<_>, to: Slot, step: Step| {
            let from = directory[step.from].domain;
            let leaves = closed == Some(from) && directory[to].domain != from;
            let best = &mut steps[to.index()];
            if !leaves && to != self.me && best.is_none_or(|best| step.cost < best.cost) {
                *best = Some(step);
                if directory[to]
                    .card()
                    .is_some_and(|card| !card.links.is_empty())
                {
                    queue.push(Reverse((step.cost, to, step.link)));
                }
            }
        };
        let mut links: Vec<_> = self.links.iter().filter(|(_, l)| l.is_greeted()).collect();
        links.sort_unstable_by_key(|(_, link)| Reverse(link.serial));
        for (link, state) in links {
            let (from, cost) = (self.me, Cost::default().then(state.quiet));
            offer(&mut queue, state.slot, Step { cost, link, from });
        }
        while let Some(Reverse((cost, from, link))) = queue.pop() {
            for &(to, quiet) in directory[from].card().map_or(&[][..], |card| &card.links) {
                let cost = cost.then(quiet);
                offer(&mut queue, to, Step { cost, link, from });
            }
        }
        steps
    }

    fn reenters(&self, steps: &[Option<Step>], slot: Slot) -> bool {
        let domain = self.directory[slot].domain;
        let (mut at, mut outside) = (slot, false);
        while let Some(step) = steps[at.index()] {
            at = step.from;
            let inside = self.directory[at].domain == domain;
            if inside && outside {
                return true;
            }
            outside |= !inside;
        }
        false
    }

    /// Gives up on members that have had no route for their grace.
    pub(super) fn update_reach(&mut self) {
        self.table.next_give_up = LATEST;
        for slot in self.directory.slots() {
            let entry = &mut self.directory[slot];
            let reach = &mut entry.reach;
            let mut unreachable = false;
            if entry.route.is_some() || entry.kind.is_none() {
                reach.give_up_at = None;
            } else {
                let deadline = *reach.give_up_at.get_or_insert(self.now + START_GRACE);
                unreachable = self.now >= deadline;
                if !unreachable {
                    self.table.next_give_up = self.table.next_give_up.min(deadline);
                }
            }
            if std::mem::replace(&mut reach.unreachable, unreachable) != unreachable {
                self.table.touch(slot, entry);
            }
        }
        self.pace.wake_at(self.table.next_give_up);
    }
}

#[derive(Clone, Copy)]
struct Step {
    cost: Cost,
    /// The first link of the path.
    link: LinkId,
    from: Slot,
}

/// Any number of hops is better than one quiet link.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Cost {
    quiet: u16,
    hops: u16,
}

impl Cost {
    fn then(self, quiet: bool) -> Self {
        Self {
            quiet: self.quiet + u16::from(quiet),
            hops: self.hops + 1,
        }
    }
}

/// For a member that has only just been listed, as all are after a start.
const START_GRACE: Time = 2000;
/// For another path, or a quick restart, to show itself.
const REROUTE_GRACE: Time = 500;
