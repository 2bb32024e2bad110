//! Damaged frames in a running mesh. Nothing may panic, and only the wire that carried them may
//! be closed for a violation.

use fastrand::Rng;

use crate::plan::Plan;
use crate::world::World;

/// Damages frames on one wire at random, from the first greeting on. Returns how many were refused.
pub fn mutate(seed: u64) -> usize {
    let mut world = mesh(seed);
    let mut rng = Rng::with_seed(seed).fork();
    let (target, odds) = (rng.usize(..world.wires.len()), rng.u8(2..20));
    let mut earlier = Vec::new();
    world.tamper = Some(Box::new(move |wire, frame| {
        let original = frame.clone();
        if wire == target && rng.u8(..odds) == 0 {
            for _ in 0..rng.u8(1..4) {
                damage(&mut rng, frame, &earlier);
            }
        }
        if original.len() > earlier.len() / 2 {
            earlier = original;
        }
    }));
    exercise(&mut world, target, 10)
}

/// The entry point for a coverage-guided fuzzer. The first byte picks a wire; the rest are edits
/// of the frames on it: frames to pass over, an offset, bytes to remove, a length, and that many
/// bytes to insert. Returns how many frames were refused.
pub fn edit(input: &[u8]) -> usize {
    let mut world = mesh(0);
    let Some((&first, script)) = input.split_first() else {
        return 0;
    };
    let target = usize::from(first) % world.wires.len();
    let mut script = script.to_vec();
    world.tamper = Some(Box::new(move |wire, frame| {
        while wire == target && script.len() >= 4 {
            if script[0] % 8 > 0 {
                script[0] -= 1;
                return;
            }
            let [offset, remove, insert] = [1, 2, 3].map(|at| usize::from(script[at]));
            let start = offset.min(frame.len());
            let end = (4 + insert).min(script.len());
            frame.splice(
                start..(start + remove).min(frame.len()),
                script.drain(..end).skip(4),
            );
        }
    }));
    exercise(&mut world, target, 4)
}

fn mesh(seed: u64) -> World {
    let mut plan = Plan::chain(2, 1);
    plan.add(0, crate::Part::Node);
    plan.relay_buffer = 0;
    World::new(plan, seed, None)
}

fn exercise(world: &mut World, target: usize, rounds: usize) -> usize {
    world.start_all();
    for round in 0..rounds {
        world.run_for(120);
        world.invalidate(round % 2, 1);
    }
    world.run_for(20);
    for host in 0..world.hosts.len() {
        world.status(host);
    }
    let elsewhere = world.violations.iter().find(|&&wire| wire != target);
    assert_eq!(elsewhere, None, "damage on wire {target} closed another");
    world.violations.len()
}

fn damage(rng: &mut Rng, frame: &mut Vec<u8>, earlier: &[u8]) {
    let at = rng.usize(..=frame.len());
    let next = (at + 1).min(frame.len());
    match rng.u8(..7) {
        0 => frame.truncate(at),
        1 => _ = frame.splice(at..next, [rng.u8(..)]),
        2 => _ = frame.splice(at..next, [rng.u8(..12)]),
        3 => _ = frame.splice(at..next, LARGEST_VARINT),
        4 => _ = frame.drain(at..next),
        5 => frame.extend(earlier.iter().skip(1)),
        _ => frame[at..next]
            .iter_mut()
            .for_each(|byte| *byte ^= 1 << rng.u8(..8)),
    }
}

const LARGEST_VARINT: [u8; 10] = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1];
