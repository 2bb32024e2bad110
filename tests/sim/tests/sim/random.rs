//! Seeded schedules, and proof that the checker can fail.

use tcmesh_sim::schedule::{self, Tally};
use tcmesh_sim::{Promise, Sabotage, fuzz, scale};

#[test]
fn random_schedules_keep_every_promise() {
    let mut total = Tally::default();
    for seed in (0..SCHEDULES).chain(ONCE_FAILED) {
        total += schedule::run(seed, None, None).unwrap_or_else(|failure| {
            panic!("{failure}\nreplay: cargo run -p tcmesh-sim --example simulate -- replay {seed}")
        });
    }
    assert!(total.gentle > 0 && total.retirements > 0, "{total:?}");
    assert!(
        total.confirmed > total.invalidations / 2 && total.hits > total.confirmed,
        "{total:?}"
    );
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(schedule::run(7, None, None), schedule::run(7, None, None));
}

#[test]
fn without_tickets_the_checker_finds_a_late_fill() {
    assert_breaks(Sabotage::Ticket, Promise::NoLateFill);
}

#[test]
fn without_the_frontier_the_checker_finds_an_unbounded_read() {
    assert_breaks(Sabotage::Frontier, Promise::Bounded);
}

#[test]
fn without_gap_detection_the_checker_finds_stale_reads() {
    assert_breaks(Sabotage::GapDetection, Promise::Confirmed);
    assert_breaks(Sabotage::GapDetection, Promise::Bounded);
}

#[test]
fn damaged_frames_cause_no_panic_and_close_only_their_link() {
    let refused: usize = (0..200).map(fuzz::mutate).sum();
    assert!(refused > 200, "only {refused} frames were refused");
    assert_eq!(fuzz::edit(&[0]), 0);
    // The version byte of the first frame on the first wire becomes 9.
    assert_eq!(fuzz::edit(&[0, 0, 0, 1, 1, 9]), 1);
}

#[test]
fn a_healthy_mesh_sends_little() {
    let traffic = scale::measure(32, 4);
    assert!(traffic.idle_node_bytes < 500.0, "{traffic:?}");
    assert!(traffic.frames_per_invalidation < 4.0 * 32.0, "{traffic:?}");
}

#[track_caller]
fn assert_breaks(sabotage: Sabotage, promise: Promise) {
    let mut failures =
        (0..SCHEDULES).filter_map(|seed| schedule::run(seed, Some(sabotage), None).err());
    assert!(failures.any(|failure| failure.promise == promise));
}

const SCHEDULES: u64 = 150;
const ONCE_FAILED: [u64; 5] = [16746, 22489, 24269, 71884, 75305];
