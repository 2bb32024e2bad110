//! Streams and heartbeats across gateways: speed, failover and replay.

use tcmesh_sim::{Part, Plan, World};

use crate::{await_sync, confirm, synced};

#[test]
fn confirmation_takes_one_frame_each_way_on_each_hop() {
    for (plan, hops) in [(Plan::chain(1, 2), 1), (Plan::chain(2, 1), 3)] {
        let mut world = synced(plan);
        assert_eq!(confirm(&mut world, 0, 100), Some(2 * hops));
        assert_eq!(world.rows(0)[0].witness, Some(1));
    }
}

#[test]
fn a_node_three_domains_away_stays_in_sync_with_a_limit_of_one_second() {
    // Transit domains have a gateway on each side, and only the far node has the small limit.
    let mut plan = Plan::default();
    let nodes = [0, 1, 2, 3].map(|domain| plan.add(domain, Part::Node));
    for domain in 0..3 {
        let bridge = (
            plan.add(domain, Part::Gateway),
            plan.add(domain + 1, Part::Gateway),
        );
        plan.bridges.push(bridge);
    }
    plan.hosts[nodes[3]].stale_limit = 1000;
    let mut world = synced(plan);
    assert_eq!(world.run_until(10_000, |world| !world.all_in_sync()), None);
    for _ in 0..300 {
        world.run_for(7);
        assert!(world.status(nodes[3]).frontier_age_ms < Some(400));
    }
}

#[test]
fn losing_one_of_two_paths_costs_no_invalidation_and_no_trust() {
    let mut twins = Plan::chain(2, 1);
    let bridge = (twins.add(0, Part::Gateway), twins.add(1, Part::Gateway));
    twins.bridges.push(bridge);
    let mut ring = Plan::chain(3, 1);
    ring.bridges.push((3, 5));
    for (mut plan, cuts) in [(twins, [(2, 3), (4, 5)]), (ring, [(3, 4), (3, 5)])] {
        plan.hosts
            .iter_mut()
            .for_each(|host| host.stale_limit = 1000);
        for (a, b) in cuts {
            let mut world = synced(plan.clone());
            world.cut(a, b, true);
            for _ in 0..60 {
                world.invalidate(0, 1);
                world.run_for(100);
                assert!(world.read(1, 0).is_some(), "an untouched record was hidden");
                assert!(world.rows(0).iter().all(|row| !row.unreachable));
            }
            assert!(world.confirmed(0));
            await_sync(&mut world, 0);
        }
    }
}

#[test]
fn a_killed_daemon_is_back_in_sync_within_two_seconds_and_nothing_is_cleared() {
    for victim in 0..9 {
        let mut world = synced(Plan::chain(3, 2));
        world.kill(victim);
        world.invalidate(0, 2);
        world.run_for(300);
        world.start(victim);
        let back = |world: &World| world.all_in_sync() && world.confirmed(0);
        assert!(world.run_until(2000, back).is_some(), "host {victim}");
        assert!((0..6).all(|node| world.read(node, 0).is_some()));
        assert_eq!(world.verdict(), Ok(()));
    }
}

#[test]
fn a_receiver_behind_the_gateways_buffers_is_served_from_the_origin() {
    let mut plan = Plan::chain(2, 2);
    plan.relay_buffer = 500;
    let mut world = synced(plan);
    world.load(3, 2, 0);
    world.stop(3);
    for key in std::iter::once(2).chain([1; 100]) {
        world.invalidate(0, key);
        world.run_for(5);
    }
    world.start(3);
    assert!(world.run_until(1000, |world| world.confirmed(0)).is_some());
    assert_eq!((world.read(3, 0), world.read(3, 2)), (Some(0), None));
    assert!(world.status(4).counters.fetches > 0);
}

#[test]
fn an_overrun_clears_only_the_node_that_was_away_too_long() {
    let mut plan = Plan::chain(2, 2);
    (plan.log_capacity, plan.relay_buffer) = (10, 0);
    let mut world = synced(plan);
    for (node, missed) in [(2, 20), (3, 5)] {
        world.stop(node);
        for _ in 0..missed {
            world.invalidate(0, 1);
            world.run_for(10);
        }
    }
    world.start_all();
    assert!(world.run_until(1000, |world| world.confirmed(0)).is_some());
    assert_eq!((world.read(2, 0), world.read(3, 0)), (None, Some(0)));
}

#[test]
fn a_partition_hides_old_records_until_it_heals_and_names_who_is_missing() {
    let mut world = synced(Plan::chain(2, 1));
    world.cut_one_way(2, 3, true);
    assert_eq!(confirm(&mut world, 0, 11_000), None);
    assert!(world.rows(0)[0].unreachable);
    assert_eq!(world.status(1).held_by, ["n0@d0"]);
    world.load(1, 2, 0);
    assert_eq!((world.read(1, 0), world.read(1, 2)), (None, Some(0)));
    world.cut_one_way(2, 3, false);
    await_sync(&mut world, 2000);
    assert!(world.confirmed(0) && world.read(1, 0).is_some());
}

#[test]
fn a_new_segment_clears_the_others_once() {
    let mut world = synced(Plan::chain(2, 2));
    let before = [1, 2, 3].map(|node| world.clears(node) + 1);
    world.reboot(0);
    world.start(0);
    world.run_for(10_000);
    assert_eq!([1, 2, 3].map(|node| world.clears(node)), before);
}
