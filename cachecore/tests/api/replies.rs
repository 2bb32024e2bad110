//! Callers and readers against the agent's side of the segment.

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use cachecore::Error;
use cachecore::internal::{self, Admin, Progress};

use crate::fixture::{Node, eventually};

#[test]
fn without_an_agent_nothing_is_confirmed() {
    let node = Node::meshed("");
    node.put("a", "1");
    let outcome = node.cache.invalidate("a").unwrap().wait();
    assert_eq!(
        outcome.unconfirmed(),
        ["(other nodes: this node's agent is not running)"]
    );
    assert!(!node.has("a"));
}

#[test]
fn the_outcome_names_who_confirmed_and_who_did_not() {
    let node = Node::meshed("");
    let port = node.port();
    port.set_roster(
        ["B", "C"]
            .into_iter()
            .map(|name| (name, Progress::default())),
    );
    let mut sent = node.cache.invalidate("a").unwrap();
    assert_eq!(sent.poll(), None);
    assert_eq!(
        sent.wait_timeout(Duration::from_millis(1)).unconfirmed(),
        ["B", "C"]
    );

    let applied = Progress {
        applied: port.head(),
        ..Progress::default()
    };
    port.set_progress(0, applied);
    port.conclude(0, port.head());
    let outcome = sent.poll().unwrap();
    assert_eq!(
        (outcome.confirmed(), outcome.unconfirmed()),
        (&["B".to_owned()][..], &["C".to_owned()][..])
    );

    port.set_progress(1, applied);
    port.conclude(port.head(), port.head());
    assert_eq!(sent.wait().to_string(), "confirmed by B, C");
}

#[test]
fn an_async_wait_yields_to_its_executor() {
    let node = Node::meshed("");
    let port = node.port();
    let yield_once = |_| {
        let mut yielded = false;
        std::future::poll_fn(move |_| {
            if std::mem::replace(&mut yielded, true) {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        })
    };
    let mut wait = pin!(node.cache.invalidate("a").unwrap().wait_async(yield_once));
    let mut context = Context::from_waker(Waker::noop());
    assert!(wait.as_mut().poll(&mut context).is_pending());
    port.conclude(port.head(), port.head());
    assert!(matches!(wait.poll(&mut context), Poll::Ready(outcome) if outcome.is_confirmed()));
}

#[test]
fn a_wait_follows_the_segment_to_its_successor() {
    let node = Node::meshed("");
    let mut sent = node.cache.invalidate("a").unwrap();
    node.recreate();
    let port = node.port();
    assert_eq!(sent.poll(), None);
    assert!(port.head() > 0);
    port.conclude(port.head(), port.head());
    assert!(sent.wait().is_confirmed());
}

#[test]
fn a_stopped_frontier_hides_records_until_it_moves() {
    let node = Node::meshed(
        "STALE_LIMIT=1\nCACHE_NAME=D SIZE_MEM=64 SIZE_KEY=4 SIZE_REC=8 SIZE_HASH=1 STALE_LIMIT=0",
    );
    let unbounded = node.segment.cache("D").unwrap();
    unbounded.put("old", "").unwrap();
    node.put("old", "1");
    let stored = Instant::now();
    eventually("it is hidden", || {
        let asked = stored.elapsed();
        let hit = node.has("old");
        assert!(!hit || asked < Duration::from_secs(1));
        !hit
    });
    node.put("fresh", "1");
    assert!(node.has("fresh") && unbounded.get("old").unwrap().hit().is_some());
    assert_eq!(node.cache.stats().unwrap().hidden_records, 1);
    node.port().set_frontier(internal::now());
    assert!(node.has("old"));
}

#[test]
fn a_read_only_node_refuses_to_invalidate() {
    let node = Node::meshed("");
    node.put("a", "1");
    node.port().set_rules(true, Duration::from_secs(1));
    assert!(matches!(node.cache.invalidate("a"), Err(Error::ReadOnly)));
    assert!(node.has("a"));
}

#[test]
fn a_request_is_answered_once() {
    let node = Node::meshed("");
    let mut port = node.port();
    let admin = Admin::new(&node.segment).unwrap();
    let mut served = 0;
    std::thread::scope(|scope| {
        let asker = scope.spawn(|| admin.ask_agent(b"ping", Duration::from_secs(30)));
        eventually("the answer", || {
            port.pulse();
            if let Some(letter) = port.take_request() {
                served += 1;
                port.reply(&letter, &letter.text().to_ascii_uppercase());
            }
            asker.is_finished()
        });
        assert_eq!(asker.join().unwrap().unwrap(), b"PING");
    });
    drop(port);
    assert!(node.port().take_request().is_none());
    assert_eq!(served, 1);
}

#[test]
fn a_request_that_got_no_answer_is_never_carried_out() {
    let node = Node::meshed("");
    let admin = Admin::new(&node.segment).unwrap();
    let ask = || admin.ask_agent(b"retire", Duration::from_secs(30));
    assert_eq!(ask(), None);
    let mut port = node.port();
    assert!(port.take_request().is_none());

    // This agent ends with the request in its mailbox.
    let bell = port.bell();
    std::thread::scope(|scope| {
        let asker = scope.spawn(ask);
        eventually("the ring", || {
            port.pulse();
            bell.wait(bell.head(), false, Duration::from_millis(100))
        });
        drop(port);
        assert_eq!(asker.join().unwrap(), None);
    });
    assert!(node.port().take_request().is_none());
}
