//! Real processes, killed and stopped in the middle of their calls.

mod bank;
#[allow(dead_code)]
#[path = "../api/fixture.rs"]
mod fixture;
mod process;

use std::collections::HashSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bank::{Bank, PHASES};
use cachecore::Segment;
use cachecore::internal::{self, Admin, Change, Cursor, Origin};
use fixture::{Node, eventually};
use process::{Child, End, begin_segment, shared_words, signal_in};

#[test]
fn ten_thousand_kills_tear_revive_and_leak_nothing() {
    let kills = kill_workers(10_000, |work| Child::fork(work));
    println!("kills in {PHASES:?}: {kills:?}");
    assert!(kills.iter().all(|&count| count >= 20), "{kills:?}");
}

#[test]
#[ignore = "needs root; tests/run runs it"]
fn deaths_are_seen_across_pid_namespaces() {
    let kills = kill_workers(600, |work| Child::fork_in_namespace(work));
    assert!(kills[1] + kills[2] >= 20, "{kills:?}");
}

/// Runs two workers at a time, and counts their deaths by what they were doing.
fn kill_workers(count: u64, start: impl Fn(&mut dyn FnMut()) -> Child) -> [usize; 5] {
    let bank = Bank::new();
    let mut kills = [0; 5];
    for round in 0..count / 2 {
        let workers = [0, 1].map(|worker| start(&mut || work(&bank, worker, round)));
        for (worker, mut child) in workers.into_iter().enumerate() {
            assert_eq!(child.wait(), End::Killed, "round {round}");
            kills[bank.phase_of(worker)] += 1;
        }
        bank.check_all();
    }
    bank.check_nothing_was_lost();
    kills
}

#[test]
fn a_stopped_writer_blocks_nobody_and_revives_nothing() {
    let bank = Bank::new();
    let mut in_a_put = 0;
    for round in 0..500 {
        let mut child = Child::fork(|| {
            let mut rng = fastrand::Rng::with_seed(round);
            warm_up(&bank, 0, &mut rng);
            signal_in(libc::SIGSTOP, Duration::from_micros(rng.u64(5..100)));
            (0..1000).for_each(|_| bank.step(0, &mut rng));
        });
        let mut end = child.wait();
        if end == End::Stopped {
            in_a_put += usize::from([1, 2].contains(&bank.phase_of(0)));
            bank.change_and_refill_all();
            child.signal(libc::SIGCONT);
            end = child.wait();
        }
        assert_eq!(end, End::Done, "round {round}");
        bank.check_all();
    }
    assert!(in_a_put >= 20, "only {in_a_put} stops came in a put");
    bank.check_nothing_was_lost();
}

fn work(bank: &Bank, worker: usize, round: u64) {
    let mut rng = fastrand::Rng::with_seed(round * 2 + worker as u64);
    warm_up(bank, worker, &mut rng);
    signal_in(libc::SIGKILL, Duration::from_micros(rng.u64(5..150)));
    loop {
        bank.step(worker, &mut rng);
    }
}

/// Gets a new process's page faults over with, or most signals would land in them.
fn warm_up(bank: &Bank, worker: usize, rng: &mut fastrand::Rng) {
    (0..40).for_each(|_| bank.step(worker, rng));
}

#[test]
fn a_death_in_an_append_is_reported_and_hides_no_other_entry() {
    let node = Node::with("AGENT_SVC=SPFMAGENT", "SIZE_KEY=8 STALE_LIMIT=1");
    let mut port = node.port();
    let [accepted] = shared_words::<1>();
    let (mut at, mut gaps) = (0, 0);
    for round in 0.. {
        assert!(round < 5000, "no kill came in an append");
        let first = accepted.load(SeqCst);
        let mut child = Child::fork(|| {
            node.cache.invalidate("warm").unwrap();
            signal_in(libc::SIGKILL, Duration::from_micros(20 + round % 50));
            for number in first.. {
                node.cache.invalidate(number.to_le_bytes()).unwrap();
                accepted.store(number + 1, SeqCst);
            }
        });
        assert_eq!(child.wait(), End::Killed);
        let (mut seen, mut lost) = (HashSet::new(), false);
        eventually("the log is read to its head", || {
            let visit = |_: &_, change: Change<'_>| {
                match change {
                    Change::Keys(key) => seen.extend([u64::from_le_bytes(key.try_into().unwrap())]),
                    _ => lost = true,
                }
                1
            };
            at = port.read(at, usize::MAX, visit).unwrap_or(at);
            at == port.head()
        });
        assert!((first..accepted.load(SeqCst)).all(|number| seen.contains(&number)));
        gaps += usize::from(lost);
        if gaps == 3 {
            break;
        }
    }
}

#[test]
fn an_agent_killed_while_it_saves_a_cursor_keeps_the_cursor_and_the_records() {
    let node = Node::meshed("STALE_LIMIT=0");
    let origin = Origin {
        domain: [7; 16],
        name: "a".into(),
    };
    let cursor = |number| Cursor {
        incarnation: number,
        position: number,
        notes: [number; 2],
    };
    node.put("a", "warm");
    let [saved] = shared_words::<1>();
    for round in 0..50 {
        let mut agent = Child::fork(|| {
            let mut port = node.port();
            for number in 0.. {
                assert!(port.save_cursor(&origin, cursor(number)));
                saved.store(number, SeqCst);
                if number == 10 {
                    signal_in(libc::SIGKILL, Duration::from_micros(50 + round));
                }
            }
        });
        assert_eq!(agent.wait(), End::Killed);
        let (found, saved) = (node.port().cursors(), saved.load(SeqCst));
        let is = |number| found == [(origin.clone(), cursor(number))];
        assert!(is(saved) || is(saved + 1), "{found:?} after {saved}");
        assert!(node.has("a"), "round {round}");
    }
}

#[test]
fn thirty_two_creators_make_one_segment_though_some_die() {
    let node = Node::new("");
    let size = Admin::new(&node.segment).unwrap().size();
    for round in 0..10 {
        internal::delete(&node.file).unwrap();
        if round % 2 == 0 {
            assert_eq!(
                Child::fork(|| begin_segment(node.file.shm_key, size)).wait(),
                End::Done
            );
        }
        let [go] = shared_words::<1>();
        let create = |number: u8| {
            Child::fork(|| {
                while go.load(SeqCst) == 0 {
                    std::thread::yield_now();
                }
                if number.is_multiple_of(2) {
                    signal_in(
                        libc::SIGKILL,
                        Duration::from_micros(10 + u64::from(number) * 10 + round),
                    );
                }
                let segment = internal::attach_or_create(&node.file).unwrap();
                segment.cache("C").unwrap().put([number], "here").unwrap();
            })
        };
        let mut children: Vec<_> = (0..32).map(|number| (number, create(number))).collect();
        go.store(1, SeqCst);
        let mut survivors = Vec::new();
        eventually("all have ended", || {
            children.retain_mut(|(number, child)| {
                let end = child.poll();
                assert_ne!(end, Some(End::Panicked), "round {round}");
                survivors.extend((end == Some(End::Done)).then_some(*number));
                end.is_none()
            });
            children.is_empty()
        });
        let cache = Segment::open(&node.path).unwrap().cache("C").unwrap();
        assert!(survivors.len() >= 16);
        assert!(
            survivors
                .iter()
                .all(|&number| cache.get([number]).unwrap().hit().is_some())
        );
    }
}

#[test]
fn a_forked_child_takes_over_from_its_killed_parent() {
    let node = Node::new("");
    let [loading, child_loaded] = shared_words::<2>();
    let mut parent = Child::fork(|| {
        let _ = node
            .cache
            .get_or_load("a", |_| -> Result<_, cachecore::Error> {
                // The forked child must not pass for its parent, whose lease it waits on.
                let _child = Child::fork(|| {
                    let waited = std::time::Instant::now();
                    let value = node
                        .cache
                        .get_or_load("a", |_| Ok::<_, cachecore::Error>(b"child".to_vec()));
                    assert_eq!(value.unwrap(), b"child");
                    child_loaded.store(1 + waited.elapsed().as_secs(), SeqCst);
                });
                loading.store(1, SeqCst);
                std::thread::sleep(Duration::from_secs(60));
                unreachable!("it is killed first")
            });
    });
    eventually("both have missed", || {
        loading.load(SeqCst) == 1 && node.cache.stats().unwrap().misses == 2
    });
    assert_eq!(child_loaded.load(SeqCst), 0);
    parent.signal(libc::SIGKILL);
    assert_eq!(parent.wait(), End::Killed);
    eventually("the child has loaded", || child_loaded.load(SeqCst) > 0);
    assert!(
        child_loaded.load(SeqCst) <= 5,
        "it waited out the limit instead of seeing the death"
    );
    assert_eq!(node.get("a").unwrap(), b"child");
}
