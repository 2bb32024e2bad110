//! One process on the node loads, and the others wait for it.

use crate::compile::{build, cc};
use crate::programs::CACHES;
use crate::site::{Running, Site, eventually};

#[test]
fn sixteen_processes_ask_for_one_key_and_the_loader_runs_once() {
    let (site, mut callers) = crowd();
    std::fs::write(site.path("gate"), "").unwrap();
    assert!(callers.iter_mut().all(|caller| caller.status().success()));
    assert_eq!(loaders(&site).len(), 1);
}

#[test]
fn another_process_takes_over_from_a_killed_loader() {
    let (site, mut callers) = crowd();
    let first = loaders(&site)[0];
    callers.retain(|caller| caller.0.id() != first);
    assert_eq!(callers.len(), CALLERS - 1);
    eventually("another loads", || loaders(&site).len() > 1);
    std::fs::write(site.path("gate"), "").unwrap();
    assert!(callers.iter_mut().all(|caller| caller.status().success()));
    assert_eq!(loaders(&site).len(), 2);
}

/// Callers that have all missed, with one of them in the loader until the file `gate` exists.
fn crowd() -> (Site, Vec<Running>) {
    let site = Site::new(CACHES);
    build(
        cc().args(["-shared", "-fPIC"]),
        "tests/c/loader.c",
        site.path("libloadRow.so"),
    );
    let program = site.build("tests/c/item.c");
    let start = |_| {
        Running(
            site.command(&program)
                .stdin(std::process::Stdio::piped())
                .spawn()
                .unwrap(),
        )
    };
    let mut callers: Vec<_> = (0..CALLERS).map(start).collect();
    // They set off together, since each waits only five seconds for a loader.
    callers
        .iter_mut()
        .for_each(|caller| drop(caller.0.stdin.take()));
    let cache = site.cache("ROWS");
    eventually("all have missed, and one loads", || {
        cache.stats().unwrap().misses == CALLERS as u64 && !loaders(&site).is_empty()
    });
    (site, callers)
}

/// The processes in which the loader has run.
fn loaders(site: &Site) -> Vec<u32> {
    let log = std::fs::read_to_string(site.path("loaders")).unwrap_or_default();
    log.lines().map(|line| line.parse().unwrap()).collect()
}

const CALLERS: usize = 16;
