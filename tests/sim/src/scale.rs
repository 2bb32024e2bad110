//! What a large, healthy mesh sends.

use crate::plan::{Part, Plan};
use crate::world::World;

/// Bytes are those of frames, without the transport's own.
#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    pub sync_ms: u64,
    /// What one gateway sends and receives while everything starts at once.
    pub start_gateway_bytes: f64,
    pub frames_per_invalidation: f64,
    pub bytes_per_invalidation: f64,
    /// Sent and received together, by the average node.
    pub node_bytes_per_invalidation: f64,
    pub confirmation_ms: u64,
    /// Sent and received together, per second.
    pub idle_node_bytes: f64,
    pub idle_node_frames: f64,
    pub idle_gateway_bytes: f64,
    pub worst_frontier_age_ms: u64,
}

/// Which domains are linked.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// A ring, with chords of about the square root of its length.
    Ring,
    /// Each to every other.
    All,
    /// Each to the first two.
    Hubs,
}

impl Shape {
    fn neighbours(self, domain: usize, domains: usize) -> Vec<usize> {
        match self {
            Self::Ring => [1, domains.isqrt()]
                .map(|step| (domain + step) % domains)
                .into(),
            Self::All => (0..domain).collect(),
            Self::Hubs => (0..domain.min(2)).collect(),
        }
    }
}

/// [`measure_in`] a ring.
pub fn measure(nodes: usize, domains: usize) -> Traffic {
    measure_in(Shape::Ring, nodes, domains)
}

/// Spreads `nodes` over `domains` with one gateway each. Every link takes a millisecond.
///
/// # Panics
/// If the mesh does not come into sync, or breaks a promise.
pub fn measure_in(shape: Shape, nodes: usize, domains: usize) -> Traffic {
    let mut plan = Plan::default();
    for node in 0..nodes {
        plan.add(node % domains, Part::Node);
    }
    for domain in 0..domains {
        plan.add(domain, Part::Gateway);
        for other in shape.neighbours(domain, domains) {
            let pair = (nodes + domain.min(other), nodes + domain.max(other));
            if domain != other && !plan.bridges.contains(&pair) {
                plan.bridges.push(pair);
            }
        }
    }
    let mut world = World::new(plan, 1, None);
    world.start_all();
    let sync_ms = world
        .run_until(SPELL, World::all_in_sync)
        .expect("the mesh comes into sync");
    world.run_for(SPELL / 4);

    let totals = |world: &World, hosts: std::ops::Range<usize>| {
        hosts
            .map(|host| world.status(host).counters)
            .fold([0.0; 2], |[frames, bytes], c| {
                [
                    frames + (c.frames_sent + c.frames_received) as f64,
                    bytes + (c.bytes_sent + c.bytes_received) as f64,
                ]
            })
    };
    let snapshot = |world: &World| {
        [
            totals(world, 0..nodes),
            totals(world, nodes..nodes + domains),
        ]
    };
    let spent = |before: [[f64; 2]; 2], after: [[f64; 2]; 2]| {
        [0, 1].map(|group| [0, 1].map(|unit| after[group][unit] - before[group][unit]))
    };
    let start = snapshot(&world);
    world.run_for(SPELL);
    let middle = snapshot(&world);
    let ages = (0..nodes).map(|host| world.status(host).frontier_age_ms.unwrap_or(u64::MAX));
    let worst_frontier_age_ms = ages.max().unwrap_or(0);

    // The same length of time again, so that the difference is what the invalidations cost.
    let mut confirmation_ms = 0;
    for round in 0..INVALIDATIONS {
        let host = (round as usize * 37) % nodes;
        world.invalidate(host, 1);
        let took = world.run_until(SPELL / INVALIDATIONS / 2, |world| world.confirmed(host));
        let took = took.expect("a healthy mesh confirms at once");
        confirmation_ms = confirmation_ms.max(took);
        world.run_for(SPELL / INVALIDATIONS - took);
    }
    assert_eq!(world.verdict(), Ok(()));
    let (idle, busy) = (spent(start, middle), spent(middle, snapshot(&world)));
    // Each frame was counted at both its ends.
    let extra = |unit: usize| {
        let total = |spent: [[f64; 2]; 2]| spent[0][unit] + spent[1][unit];
        (total(busy) - total(idle)) / 2.0 / INVALIDATIONS as f64
    };
    let seconds = SPELL as f64 / 1000.0;
    Traffic {
        sync_ms,
        start_gateway_bytes: start[1][1] / domains as f64,
        frames_per_invalidation: extra(0),
        bytes_per_invalidation: extra(1),
        node_bytes_per_invalidation: (busy[0][1] - idle[0][1])
            / (nodes as u64 * INVALIDATIONS) as f64,
        confirmation_ms,
        idle_node_bytes: idle[0][1] / nodes as f64 / seconds,
        idle_node_frames: idle[0][0] / nodes as f64 / seconds,
        idle_gateway_bytes: idle[1][1] / domains as f64 / seconds,
        worst_frontier_age_ms,
    }
}

const SPELL: u64 = 10_000;
const INVALIDATIONS: u64 = 100;
