use std::fs;
use std::time::{Duration, SystemTime};

use cachecore::PutOptions;

use crate::site::{Site, eventually};
use crate::{BACKUP, RESTORE, ROWS};

#[test]
fn a_backup_of_format_1_is_read() {
    let site = with_fixture(ROWS);
    let said = site.run(RESTORE, "-d 20261220 -t ALL", 0);
    assert!(
        said.err
            .contains("old, and may hold rows that have changed since")
    );
    let counts =
        ["TOTAL CNT", "SUCCESS CNT", "FAIL CNT", "EXPIRED"].map(|label| said.counts(label));
    assert_eq!(counts, [[5], [4], [1], [1]]);
    assert_eq!(site.value("ROWS", "plain").unwrap(), b"one");
    assert_eq!(
        site.value("ROWS", [0, 255, 0, 1]).unwrap(),
        (0..200).collect::<Vec<u8>>()
    );
    assert_eq!(site.value("ROWS", "expired"), None);

    let cache = site.cache("ROWS");
    let expiring: Vec<_> = cache
        .iter()
        .unwrap()
        .filter_map(|record| record.unwrap().ttl())
        .collect();
    let year_2050 = Duration::from_secs(2_524_608_000);
    let expires = SystemTime::UNIX_EPOCH.elapsed().unwrap() + expiring[0];
    assert!(expiring.len() == 1 && expires.abs_diff(year_2050) < Duration::from_secs(60));

    assert_eq!(site.value("ROWS", "tagged").unwrap(), b"");
    cache.invalidate_tag("seoul").unwrap();
    assert_eq!(site.value("ROWS", "tagged"), None);
}

#[test]
fn expiry_times_and_tags_come_back() {
    let site = Site::new(ROWS);
    let (cache, hour) = (site.cache("ROWS"), Duration::from_secs(3600));
    cache
        .put_with("long", "1", PutOptions::new().ttl(hour).tag("gold"))
        .unwrap();
    cache
        .put_with("short", "2", PutOptions::new().ttl(Duration::from_secs(1)))
        .unwrap();
    let day = site.run(BACKUP, "-t ROWS", 0).day().to_owned();
    let left = || {
        cache
            .iter()
            .unwrap()
            .filter_map(|record| record.unwrap().ttl())
            .collect::<Vec<_>>()
    };
    eventually("a second has passed", || {
        left()
            .iter()
            .all(|&ttl| ttl > hour / 2 && ttl < hour - Duration::from_millis(1100))
    });
    cache.invalidate_all().unwrap();

    site.run(RESTORE, &format!("-d {day} -t ROWS"), 0);
    assert!(matches!(left()[..], [ttl] if ttl > hour / 2 && ttl < hour - Duration::from_secs(1)));
    cache.invalidate_tag("gold").unwrap();
    assert_eq!(left(), []);
}

#[test]
fn newer_records_stay_and_invalidated_keys_stay_away() {
    let site = with_fixture(&format!("{ROWS} INV_TIMEOUT=3600"));
    site.cache("ROWS").put("plain", "newer").unwrap();
    site.cache("ROWS").invalidate("tagged").unwrap();
    let said = site.run(RESTORE, "-d 20261220 -t ROWS", 0);
    let counts = ["SUCCESS CNT", "ALREADY CACHED", "INVALIDATED"].map(|label| said.counts(label));
    assert_eq!(counts, [[2], [1], [1]]);
    assert_eq!(site.value("ROWS", "plain").unwrap(), b"newer");
    assert_eq!(site.value("ROWS", "tagged"), None);
}

#[test]
fn a_newer_record_stays_even_while_it_is_hidden() {
    let site = with_fixture(&format!("AGENT_SVC=SPFMAGENT STALE_LIMIT=1 {ROWS}"));
    site.cache("ROWS").put("plain", "newer").unwrap();
    eventually("it is hidden", || site.value("ROWS", "plain").is_none());
    assert_eq!(
        site.run(RESTORE, "-d 20261220 -t ROWS", 0)
            .counts("ALREADY CACHED"),
        [1]
    );
    assert_eq!(site.value("ROWS", "plain"), None);
}

#[test]
fn a_smaller_cache_takes_what_fits_and_the_rest_is_counted() {
    let large = Site::new(ROWS);
    let cache = large.cache("ROWS");
    for number in 0..2000u64 {
        cache.put(number.to_le_bytes(), [1; 56]).unwrap();
    }
    let day = large.run(BACKUP, "-t ROWS", 0).day().to_owned();
    let small = Site::new("CACHE_NAME=ROWS SIZE_MEM=32 SIZE_KEY=8 SIZE_REC=32");
    fs::rename(large.path(&day), small.path(&day)).unwrap();
    small.cache("ROWS").put("mine", "newer").unwrap();

    let said = small.run(RESTORE, &format!("-d {day} -t ROWS"), 0);
    let stats = small.cache("ROWS").stats().unwrap();
    let fitted = stats.records - 1;
    assert!(stats.used_slots > stats.slots * 9 / 10);
    let counts =
        ["TOTAL CNT", "SUCCESS CNT", "FAIL CNT", "NO ROOM"].map(|label| said.counts(label));
    assert_eq!(counts, [[2000], [fitted], [2000 - fitted], [2000 - fitted]]);
    assert_eq!(small.value("ROWS", "mine").unwrap(), b"newer");
}

#[test]
fn one_bad_file_stops_the_restore_before_anything_changes() {
    let site = with_fixture(&format!("{} {ROWS}", ROWS.replace("ROWS", "EARLY")));
    site.cache("EARLY").put("a", "1").unwrap();
    let day = site.run(BACKUP, "-t EARLY", 0).day().to_owned();
    site.cache("EARLY").invalidate_all().unwrap();
    let changed = |at: usize| {
        let mut bytes = FORMAT_1.to_vec();
        bytes[at] ^= 3;
        bytes
    };
    for (bytes, words) in [
        (changed(FORMAT_1.len() - 40), "checksum"),
        (FORMAT_1[..FORMAT_1.len() - 21].to_vec(), "ends too early"),
        (changed(8), "format 2"),
        (b"some other program's file".to_vec(), "not written by"),
        (
            fs::read(site.path(&format!("{day}/EARLY"))).unwrap(),
            "a backup of the cache \"EARLY\"",
        ),
    ] {
        fs::write(site.path(&format!("{day}/ROWS")), bytes).unwrap();
        let said = site.run(RESTORE, &format!("-d {day} -t ALL"), 4);
        assert!(
            said.err.contains(words) && said.out.is_empty(),
            "{}",
            said.err
        );
        assert_eq!(site.value("EARLY", "a"), None);
        assert_eq!(site.cache("ROWS").stats().unwrap().puts, 0);
    }
}

#[test]
fn what_cannot_be_restored_is_an_error() {
    let site = with_fixture(&ROWS.replace("SIZE_KEY=8", "SIZE_KEY=9"));
    assert!(
        site.run(RESTORE, "-d 20261220 -t ROWS", 4)
            .err
            .contains("SIZE_KEY is 9")
    );
    for arguments in [
        "-d 19990101 -t ALL",
        "-d 20261220 -t NONE",
        "-d ../../x -t ALL",
        "-d 20261220 -t ../pfmtcache.cfg",
        "-t ALL",
    ] {
        site.run(RESTORE, arguments, 2);
    }
    let site = with_fixture(&ROWS.replace("ROWS", "OTHER"));
    assert!(
        site.run(RESTORE, "-d 20261220 -t ALL", 4)
            .err
            .contains("no cache named")
    );
}

fn with_fixture(settings: &str) -> Site {
    let site = Site::new(settings);
    fs::create_dir(site.path("20261220")).unwrap();
    fs::write(site.path("20261220/ROWS"), FORMAT_1).unwrap();
    site
}

/// Every release must read it. Never change it.
const FORMAT_1: &[u8] = include_bytes!("backups/20261220/ROWS");
