//! A segment may hold anything. Whatever it holds, calls return.
#![allow(unsafe_code)]

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cachecore::internal::{self, Port};
use cachecore::{Error, PutOptions, Segment};

use crate::fixture::Node;

#[test]
fn scribbling_gives_misses_and_errors() {
    for seed in 0..60 {
        let node = Node::meshed("SIZE_MEM=8");
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut port = node.port();
        port.set_roster([("peer", Default::default())].into_iter());
        let exercise = |rng: &mut fastrand::Rng, port: &mut Port| {
            for _ in 0..60 {
                let key = [rng.u8(..40)];
                let _ =
                    node.cache
                        .put_with(key, vec![1; rng.usize(..200)], PutOptions::new().tag(key));
                let _ = node.cache.get([rng.u8(..40)]);
                let _ = internal::patch(&node.cache, &[rng.u8(..40)], 3, b"x");
                let _ = node
                    .cache
                    .invalidate([rng.u8(..40)])
                    .map(|mut sent| sent.wait_timeout(Duration::ZERO));
            }
            let _ = node.cache.invalidate_prefix([1]);
            let _ = node.cache.stats();
            let _ = node.cache.iter().map(Iterator::count);
            port.read(rng.u64(..200), 1000, |_, _| 1);
        };
        exercise(&mut rng, &mut port);
        with_words(&node, |words| {
            // Past the first four words, which say whose segment it is.
            let used: Vec<_> = words[4..]
                .iter()
                .filter(|word| word.load(SeqCst) != 0)
                .collect();
            for _ in 0..rng.usize(1..300) {
                let word = used[rng.usize(..used.len())];
                let flipped = word.load(SeqCst) ^ 1 << rng.u32(..64);
                word.store(
                    [rng.u64(..), u64::MAX, rng.u64(..100), flipped][rng.usize(..4)],
                    SeqCst,
                );
            }
        });
        exercise(&mut rng, &mut port);
        assert!(
            matches!(
                Segment::open(&node.path),
                Ok(_) | Err(Error::Damaged { .. })
            ),
            "seed {seed}"
        );
        Segment::delete(&node.path).unwrap();
    }
}

#[test]
fn another_layout_is_refused_and_can_be_deleted() {
    let node = Node::new("");
    with_words(&node, |words| words[1].store(2, SeqCst));
    assert!(matches!(
        Segment::open(&node.path),
        Err(Error::Version { found: 2, .. })
    ));
    Segment::delete(&node.path).unwrap();
}

#[test]
fn another_programs_segment_is_left_alone() {
    let node = Node::new("");
    Segment::delete(&node.path).unwrap();
    let flags = libc::IPC_CREAT | libc::IPC_EXCL | 0o600;
    // SAFETY: takes no pointer.
    let id = unsafe { libc::shmget(node.file.shm_key, 8192, flags) };
    assert!(id >= 0);
    let answers = [
        Segment::open_or_create(&node.path).err(),
        internal::create(&node.file).err(),
        Segment::delete(&node.path).err(),
    ];
    node.ipcrm();
    assert!(
        answers
            .iter()
            .all(|error| matches!(error, Some(Error::Foreign { .. }))),
        "{answers:?}"
    );
}

#[test]
fn a_creator_that_stopped_halfway_is_taken_over() {
    let node = Node::new("");
    with_words(&node, |words| words[2].store(0, SeqCst));
    assert!(matches!(Segment::open(&node.path), Err(Error::Unavailable)));
    Segment::open_or_create(&node.path).unwrap();
    node.put("a", "1");
}

#[test]
fn a_remover_that_stopped_halfway_spares_the_next_segments_semaphores() {
    let node = Node::new("");
    // SAFETY: takes no pointer.
    let semaphores = unsafe { libc::semget(node.file.shm_key, 0, 0) };
    assert!(semaphores >= 0);
    // The remover seals the segment, and takes its next step only once there is a new one.
    with_words(&node, |words| words[2].store(3, SeqCst));
    let next = Segment::open_or_create(&node.path).unwrap();
    // SAFETY: `IPC_RMID` takes no pointer.
    unsafe { libc::semctl(semaphores, 0, libc::IPC_RMID) };
    assert!(internal::Admin::new(&next).unwrap().sees_deaths());
}

pub fn with_words(node: &Node, work: impl FnOnce(&[AtomicU64])) {
    let size = internal::Admin::new(&node.segment).unwrap().size();
    // SAFETY: the mapping has `size` bytes, is seen as atomics only, and outlives the slice.
    unsafe {
        let base = libc::shmat(libc::shmget(node.file.shm_key, 0, 0), std::ptr::null(), 0);
        assert_ne!(base as isize, -1);
        work(std::slice::from_raw_parts(base.cast(), size / 8));
        libc::shmdt(base);
    }
}
