//! One binary for all of the simulator's tests.

mod membership;
mod paths;
mod random;

use tcmesh_sim::{Plan, World};

/// A running mesh, in sync, whose nodes all hold key 0.
fn synced(plan: Plan) -> World {
    let hosts = plan.hosts.len();
    let mut world = World::new(plan, 1, None);
    world.start_all();
    await_sync(&mut world, 2000);
    world.run_for(1000);
    (0..hosts).for_each(|host| world.load(host, 0, 0));
    world
}

#[track_caller]
fn await_sync(world: &mut World, limit: u64) {
    assert!(
        world.run_until(limit, World::all_in_sync).is_some(),
        "not in sync"
    );
    assert_eq!(world.verdict(), Ok(()));
}

/// Invalidates key 1, and returns how long confirmation took.
fn confirm(world: &mut World, host: usize, limit: u64) -> Option<u64> {
    world.invalidate(host, 1);
    let took = world.run_until(limit, |world| world.confirmed(host));
    assert_eq!(world.verdict(), Ok(()));
    took
}

fn row_names(world: &World, host: usize) -> Vec<&str> {
    let mut names: Vec<_> = world.rows(host).iter().map(|row| &*row.name).collect();
    names.sort_unstable();
    names
}
