//! Who is waited for: retirement, read-only nodes, joining and leaving.

use tcmesh_mesh::protocol::RetireError;
use tcmesh_sim::{Part, Plan, World};

use crate::{await_sync, confirm, row_names, synced};

#[test]
fn retirement_spreads_survives_restarts_and_ends_when_the_node_is_heard() {
    let mut world = synced(Plan::chain(2, 2));
    world.stop(1);
    world.invalidate(1, 0);
    world.freeze(1, true);
    world.set_uncovered(1, true);
    world.run_for(100);
    assert_eq!(world.retire(2, "n1@d0"), Some(Ok("n1@d0".into())));
    await_sync(&mut world, 1000);
    assert_eq!([0, 2, 3].map(|node| world.read(node, 0)), [None; 3]);

    world.load(0, 0, 0);
    [0, 2, 3, 4, 5]
        .into_iter()
        .for_each(|host| world.kill(host));
    world.start_all();
    await_sync(&mut world, 2000);
    assert!(confirm(&mut world, 0, 100).is_some() && world.read(0, 0).is_some());

    world.thaw(1);
    world.start(1);
    await_sync(&mut world, 2000);
    world.stop(1);
    assert_eq!(confirm(&mut world, 3, 3000), None);
    assert_eq!(world.status(3).held_by, ["n1@d0"]);
}

#[test]
fn a_late_retirement_does_not_silence_a_node_heard_since() {
    let mut world = synced(Plan::chain(1, 3));
    world.stop(2);
    world.isolate(0, true);
    world.run_for(5000);
    assert_eq!(world.retire(0, "n2"), Some(Ok("n2".into())));
    world.run_for(1000);
    world.start(2);
    world.run_for(1000);
    world.stop(2);
    world.kill(1);
    world.start(1);
    world.isolate(0, false);
    world.run_for(6000);
    assert_eq!(world.status(1).held_by, ["n2"]);
}

#[test]
fn a_node_that_returns_for_only_a_moment_is_no_longer_retired() {
    let mut world = synced(Plan::chain(1, 2));
    world.cut(0, 1, true);
    world.run_for(3000);
    assert_eq!(world.retire(0, "n1"), Some(Ok("n1".into())));
    world.cut(0, 1, false);
    let heard = world.run_until(100, |world| world.rows(0).len() == 1);
    assert!(heard.is_some());
    world.stop(1);
    world.kill(0);
    world.start(0);
    assert_eq!(confirm(&mut world, 0, 3000), None);
}

#[test]
fn retire_says_why_not() {
    let mut plan = Plan::chain(3, 1);
    plan.add(1, Part::Node);
    plan.add(2, Part::Node);
    plan.same_names = true;
    let mut world = synced(plan);
    let candidates = vec!["n1@d0#02000000".to_owned(), "n1@d0#03000000".to_owned()];
    let name = "n1".to_owned();
    for (name, expected) in [
        ("g0", RetireError::Unknown("g0".into())),
        ("n0", RetireError::Itself("n0".into())),
        (
            "n1@d0#02000000",
            RetireError::StillHeard(candidates[0].clone()),
        ),
        ("n1", RetireError::Ambiguous { name, candidates }),
    ] {
        assert_eq!(world.retire(0, name), Some(Err(expected)));
    }
}

#[test]
fn a_silent_read_only_node_holds_confirmation_but_not_the_frontier() {
    let mut plan = Plan::chain(2, 1);
    let reader = plan.add(1, Part::ReadOnly);
    let mut world = synced(plan);
    world.kill(reader);
    assert_eq!(confirm(&mut world, 0, 15_000), None);
    assert!(world.all_in_sync() && world.read(0, 0).is_some());
}

#[test]
fn what_has_not_been_heard_holds_frontier_and_confirmation() {
    for (blind, absent, name) in [
        (false, 3, "domain #02000000 (not heard yet)"),
        (true, 2, "gateway g0 (not heard yet)"),
    ] {
        let mut plan = Plan::chain(2, 1);
        plan.blind = blind;
        let mut world = World::new(plan, 1, None);
        (0..4)
            .filter(|&host| host != absent)
            .for_each(|host| world.start(host));
        assert_eq!(confirm(&mut world, 0, 1000), None);
        assert_eq!(row_names(&world, 0), [name]);
        assert!(!world.rows(0)[0].unreachable);
        world.run_for(2000);
        assert!(world.rows(0)[0].unreachable);
        assert_eq!(world.status(0).frontier_age_ms, None);
        world.start(absent);
        await_sync(&mut world, 2000);
        assert!(world.confirmed(0));
    }
}

#[test]
fn a_new_node_is_not_confirmed_until_all_its_cousins_list_it() {
    let mut world = World::new(Plan::chain(1, 3), 1, None);
    world.reload(1, &[2]);
    world.start_all();
    world.run_for(1000);
    assert_eq!(confirm(&mut world, 2, 2000), None);
    assert_eq!(row_names(&world, 2), ["n0", "n1 (does not list n2 yet)"]);
    assert_eq!(world.status(0).disagreeing, ["n1"]);
    world.reload(1, &[]);
    assert!(world.run_until(100, |world| world.confirmed(2)).is_some());
}

#[test]
fn removing_a_node_clears_once_everywhere() {
    let mut world = synced(Plan::chain(2, 3));
    let others = [0, 1, 3, 4, 5];
    let expected = others.map(|node| world.clears(node) + 1);
    world.kill(2);
    world.invalidate(2, 0);
    world.set_uncovered(2, true);
    for host in [0, 1, 6] {
        world.reload(host, &[2]);
        world.run_for(700);
    }
    await_sync(&mut world, 1000);
    assert_eq!(others.map(|node| world.clears(node)), expected);
    assert!(confirm(&mut world, 5, 100).is_some());
}

#[test]
fn a_node_that_missed_the_whole_life_of_an_origin_clears() {
    let mut world = World::new(Plan::chain(2, 2), 1, None);
    let list = |world: &mut World, omitted: &[usize]| {
        world.reload(0, omitted);
        world.reload(4, omitted);
    };
    list(&mut world, &[1]);
    [0, 2, 3, 4, 5]
        .into_iter()
        .for_each(|host| world.start(host));
    await_sync(&mut world, 2000);
    world.load(2, 0, 0);
    world.cut(4, 5, true);
    world.run_for(5000);

    list(&mut world, &[]);
    world.start(1);
    world.invalidate(1, 0);
    world.run_for(1000);
    world.reboot(1);
    list(&mut world, &[1]);
    world.run_for(10_000);
    world.cut(4, 5, false);
    await_sync(&mut world, 2000);
    assert_eq!(world.read(2, 0), None);
}

#[test]
fn a_first_agent_does_not_revive_what_a_removed_origin_invalidated() {
    let mut world = synced(Plan::chain(1, 2));
    world.stop(0);
    world.replace_segment(0);
    world.load(0, 0, 0);
    world.invalidate(1, 0);
    world.reboot(1);
    world.reload(0, &[1]);
    world.run_for(20_000);
    world.start(0);
    await_sync(&mut world, 2000);
    assert_eq!(world.read(0, 0), None);

    world.load(0, 0, 0);
    world.stop(0);
    world.start(0);
    await_sync(&mut world, 2000);
    assert_eq!(world.read(0, 0), Some(1));
}

#[test]
fn a_domain_that_is_no_longer_trusted_leaves_as_a_gap() {
    let mut world = synced(Plan::chain(3, 1));
    world.stop(5);
    world.stop(2);
    world.invalidate(2, 0);
    world.set_uncovered(2, true);
    world.reload(1, &[5]);
    world.reload(4, &[5]);
    await_sync(&mut world, 2000);
    assert_eq!(row_names(&world, 0), ["n0@d1"]);
    assert_eq!((world.read(0, 0), world.read(1, 0)), (None, None));
}

#[test]
fn a_restart_does_not_forget_what_lies_behind_a_dead_gateway() {
    let mut plan = Plan::chain(3, 1);
    plan.blind = true;
    let mut world = synced(plan);
    for host in [0, 3, 4] {
        world.kill(host);
    }
    world.start(0);
    world.start(3);
    world.run_for(5000);
    assert_eq!(world.rows(0).len(), 2);
    assert_eq!(world.status(0).held_by.len(), 2);
}

#[test]
fn a_feed_is_an_origin_that_nobody_confirms_to() {
    let mut plan = Plan::chain(2, 1);
    let feed = plan.add(0, Part::Feed);
    let mut world = synced(plan);
    world.load(1, 1, 0);
    assert!(confirm(&mut world, feed, 100).is_some());
    assert_eq!(world.read(1, 1), None);
    world.kill(feed);
    assert!(confirm(&mut world, 0, 100).is_some());
    world.run_for(10_000);
    assert_eq!(world.status(1).held_by, ["f0@d0"]);
    assert_eq!(world.read(1, 0), None);
}
