use std::io::{BufRead, BufReader};
use std::process::Stdio;

use cachecore::{Error, internal};

use crate::site::{Running, Site};
use crate::{ADMIN, ROWS, compile, finish};

#[test]
fn creating_twice_fails_and_changes_nothing() {
    let site = Site::without_segment(ROWS);
    site.run(ADMIN, "-c", 0);
    site.cache("ROWS").put("a", "1").unwrap();
    assert!(site.run(ADMIN, "-c", 4).err.contains("exists already"));
    assert!(site.value("ROWS", "a").is_some());
}

#[test]
fn whatever_loses_records_asks_first() {
    let site = Site::new(ROWS);
    for flag in ["-i ROWS", "-r", "-d"] {
        site.cache("ROWS").put("a", "1").unwrap();
        for answer in ["", "\n", "n\n", "yellow\n"] {
            assert!(site.answer(ADMIN, flag, answer, 1).err.contains("[y/N]"));
            assert!(site.value("ROWS", "a").is_some(), "{flag} with {answer:?}");
        }
        site.answer(ADMIN, flag, "Y\r\n", 0);
        assert!(flag == "-d" || site.value("ROWS", "a").is_none());
    }
    assert!(matches!(
        internal::attach(&site.file),
        Err(Error::Missing { .. })
    ));
    site.answer(ADMIN, "-r", "y", 0);
    assert_eq!(site.value("ROWS", "a"), None);
}

#[test]
fn every_failure_exits_non_zero() {
    let site = Site::without_segment(&format!("AGENT_SVC=SPFMAGENT {ROWS}"));
    for flag in [
        "-d", "-s", "-S", "-C", "-R 1", "-u ROWS", "-U ALL", "-t", "-i ROWS",
    ] {
        assert!(
            site.answer(ADMIN, flag, "y\n", 4)
                .err
                .contains("no segment"),
            "{flag}"
        );
    }
    site.run(ADMIN, "-c", 0);
    for flag in [
        "", "-x", "-s -t", "-S 0", "-S soon", "-u", "-u NONE", "-U ROWS", "-i NONE",
    ] {
        site.answer(ADMIN, flag, "y\n", 2);
    }
    assert!(
        site.answer(ADMIN, "-i ROWS", "y\n", 3)
            .err
            .contains("not confirmed")
    );
    let unset = finish(
        site.command(ADMIN).arg("-s").env_remove("TCACHECONF"),
        "",
        2,
    );
    assert!(unset.err.contains("TCACHECONF"));
}

#[test]
fn the_statistics_have_their_layout_and_count_what_happened() {
    let site = Site::new(
        "SIZE_LOCAL=2 AGENT_SVC=SPFMAGENT|2 INVALIDATE_TYPE=1 STALE_LIMIT=0 \
         CACHE_NAME=PFM_SVC SIZE_MEM=6553 SIZE_HASH=1 SIZE_KEY=30 SIZE_REC=2048 INV_TIMEOUT=10",
    );
    let cache = site.cache("PFM_SVC");
    for key in ["a", "b", "c", "d", "a"] {
        cache.put(key, "1").unwrap();
    }
    cache.put("long", [0; 3000]).unwrap();
    cache.put("huge", vec![0; 7 << 20]).unwrap_err();
    cache.invalidate("d").unwrap();
    for key in ["a", "b", "d"] {
        cache.get(key).unwrap();
    }
    let slots = cache.stats().unwrap().slots;
    assert!(slots >= 2941);
    let expected = format!(
        "version = {}
# of cache object = 1
status = AVAILABLE
local cache size = 2048 bytes
Invalidate Type = 1
Tcache Agent Service = SPFMAGENT|2

CACHE_NAME = PFM_SVC
SIZE_MEM = 6710272 bytes
SIZE_HASH = 1 hash lists
SIZE_KEY = 30 digits
SIZE_REC = 2048 bytes per single record
INV_TIMEOUT = 10 sec.
USE HASH_FREE_LIST = 0
USE SEM LOCK = 0
Total # of slots = {slots} slots
Total # of used slots = 5 slots
Total # of free slots = {} slots
Total # of GET req. (hit, miss, lock-fail) = 3 (2, 1, 0) times
Total # of PUT req. (repl, out-mem, lock-fail) = 7 (1, 1, 0) times
Total # of INV req. (lock-fail) = 1 (0) times
Total # of null-list. = 0 lists(Avg List : 4.00)
",
        env!("CARGO_PKG_VERSION"),
        slots - 5
    );
    assert_eq!(site.run(ADMIN, "-s", 0).out, expected);

    site.run(ADMIN, "-t", 0);
    assert!(matches!(cache.get("a"), Err(Error::NoAccess)));
    assert_eq!(
        site.run(ADMIN, "-s", 0).out,
        expected.replace("AVAILABLE", "NO ACCESS")
    );
    site.run(ADMIN, "-t", 0);
    assert!(site.value("PFM_SVC", "a").is_some());
}

#[test]
fn repeated_statistics_end_with_their_reader() {
    let site = Site::new(ROWS);
    let mut admin = start(&site, "-S");
    let rounds = lines(&mut admin).filter(|line| line.ends_with("= 1024 lists(Avg List : 0.00)"));
    assert_eq!(rounds.take(2).count(), 2);
    assert!(admin.status().success());
}

#[test]
fn a_dead_writers_slot_is_found_and_freed() {
    let site = Site::new(ROWS);
    site.cache("ROWS").put("a", "1").unwrap();
    for flag in ["-u ROWS", "-U ALL"] {
        drop(halted_writer(&site));
        assert!(first_line(&site, "-C").ends_with("stuck locks = 1, 1 in ROWS"));
        assert_eq!(site.run(ADMIN, flag, 0).out, "ROWS: freed locks = 1\n");
        assert!(first_line(&site, "-R").ends_with("stuck locks = 0"));
    }
    assert!(site.value("ROWS", "a").is_some());

    drop(halted_writer(&site));
    let mut admin = start(&site, "-R");
    assert!(
        lines(&mut admin)
            .nth(1)
            .unwrap()
            .starts_with("Created the segment")
    );
    assert_eq!(site.value("ROWS", "a"), None);
}

#[test]
fn a_stopped_writer_keeps_its_slot() {
    let site = Site::new(ROWS);
    let mut writer = halted_writer(&site);
    assert!(first_line(&site, "-R").ends_with("stuck locks = 0"));
    assert_eq!(site.run(ADMIN, "-U ALL", 0).out, "ROWS: freed locks = 0\n");
    crate::site::eventually("the writer finishes", || {
        compile::succeed(
            site.command("sh")
                .arg("-c")
                .arg(format!("kill -CONT {}", writer.0.id())),
        );
        writer.0.try_wait().unwrap().is_some()
    });
    assert!(writer.status().success());
    assert_eq!(site.value("ROWS", "halting").unwrap(), [0; 56]);
}

/// A process that is stopped in the middle of a put, and is killed when this is dropped.
fn halted_writer(site: &Site) -> Running {
    let program = site.build("tests/c/halting_writer.c");
    let mut writer = Running(
        site.command(program)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    assert_eq!(lines(&mut writer).next().unwrap(), "halted");
    writer
}

fn start(site: &Site, flag: &str) -> Running {
    Running(
        site.command(ADMIN)
            .arg(flag)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    )
}

fn lines(program: &mut Running) -> impl Iterator<Item = String> + use<> {
    BufReader::new(program.0.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap)
}

fn first_line(site: &Site, flag: &str) -> String {
    let mut admin = start(site, flag);
    lines(&mut admin).next().unwrap()
}
