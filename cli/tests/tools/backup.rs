use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::site::Site;
use crate::{BACKUP, RESTORE, ROWS, finish};

#[test]
fn each_matching_cache_gets_a_private_file_in_the_days_folder() {
    let names = ["PFM_A", "PFM_B", "OTHER", "../escape", ".."];
    let caches = names.map(|name| ROWS.replace("ROWS", name)).join(" ");
    let site = Site::new(&caches);
    for name in names {
        site.cache(name).put("key", name).unwrap();
    }
    assert_eq!(site.run(BACKUP, "-t PFM*", 0).counts("TOTAL CNT"), [1, 1]);
    assert_eq!(site.run(BACKUP, "-t OTHER", 0).counts("SUCCESS CNT"), [1]);
    assert!(
        site.run(BACKUP, "-t PFM", 2)
            .err
            .contains("no cache matches")
    );

    let said = site.run(BACKUP, "-t ALL", 0);
    assert_eq!(said.out.matches("Successfully Finished\n").count(), 5);
    assert_eq!(
        (said.counts("FAIL CNT"), said.err.as_str()),
        (vec![0; 5], "")
    );
    let day = said.day();
    assert_eq!(
        files(&site, day),
        ["%2E.", "%2E.%2Fescape", "OTHER", "PFM_A", "PFM_B"]
    );
    assert!(!site.path("escape").exists());
    let mode = |path: &str| fs::metadata(site.path(path)).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(day), mode(&format!("{day}/OTHER"))), (0o700, 0o600));

    for name in names {
        site.cache(name).invalidate_all().unwrap();
    }
    assert_eq!(
        site.run(RESTORE, &format!("-d {day} -t PFM*"), 0)
            .counts("SUCCESS CNT"),
        [1, 1]
    );
    assert_eq!(site.value("OTHER", "key"), None);
    site.run(RESTORE, &format!("-d {day} -t ALL"), 0);
    for name in names {
        assert_eq!(site.value(name, "key").unwrap(), name.as_bytes());
    }
}

#[test]
fn the_day_is_the_local_one() {
    let site = Site::new(ROWS);
    let day = |zone| {
        finish(
            site.command(BACKUP).args(["-t", "ALL"]).env("TZ", zone),
            "",
            0,
        )
        .day()
        .to_owned()
    };
    assert!(day("WEST+12") < day("EAST-13"));
}

#[test]
fn a_backup_that_is_killed_or_runs_out_of_room_spoils_no_earlier_one() {
    let site = Site::new(ROWS);
    site.cache("ROWS").put("a", "1").unwrap();
    let day = site.run(BACKUP, "-t ROWS", 0).day().to_owned();
    let read = || fs::read(site.path(&format!("{day}/ROWS"))).unwrap();
    let earlier = read();
    site.cache("ROWS").put("large", vec![7; 100_000]).unwrap();

    // A limit on the size of files kills the writer, or fails its write if the signal is ignored.
    let limited = |script: &str| {
        let mut shell = site.command("sh");
        shell
            .arg("-c")
            .arg(format!(
                "ulimit -c 0; ulimit -f 8; {script}; exec \"$0\" -t ROWS"
            ))
            .arg(BACKUP);
        shell
    };
    assert!(
        finish(&mut limited("trap '' XFSZ"), "", 4)
            .err
            .contains("cannot write")
    );
    assert_eq!((read(), files(&site, &day).len()), (earlier.clone(), 1));
    assert_eq!(limited("true").status().unwrap().code(), None);
    assert_eq!((read(), files(&site, &day).len()), (earlier, 2));

    assert_eq!(
        site.run(RESTORE, &format!("-d {day} -t ALL"), 0)
            .counts("TOTAL CNT"),
        [1]
    );
    site.run(BACKUP, "-t ROWS", 0);
    assert_eq!(files(&site, &day), ["ROWS"]);
}

#[test]
fn a_backup_of_a_busy_cache_holds_only_whole_records() {
    let site = Site::new(ROWS);
    let cache = site.cache("ROWS");
    let value = |fill: u8| vec![fill; usize::from(fill) * 3 + 1];
    let write = |round: u64| drop(cache.put((round % 251).to_le_bytes(), value(round as u8)));
    (0..251).for_each(write);
    let day = std::thread::scope(|scope| {
        let backup = scope.spawn(|| site.run(BACKUP, "-t ROWS", 0).day().to_owned());
        (251..)
            .take_while(|_| !backup.is_finished())
            .for_each(write);
        backup.join().unwrap()
    });
    cache.invalidate_all().unwrap();
    site.run(RESTORE, &format!("-d {day} -t ROWS"), 0);
    let records: Vec<_> = cache.iter().unwrap().map(Result::unwrap).collect();
    assert!(records.len() > 50, "only {}", records.len());
    assert!(
        records
            .iter()
            .all(|record| record.value() == value(record.value()[0]))
    );
}

#[test]
#[ignore = "needs bsdutils; tests/run runs it"]
fn a_terminal_shows_progress() {
    let site = Site::new(ROWS);
    site.cache("ROWS").put("a", "1").unwrap();
    let on_terminal = |line: String| {
        finish(
            site.command("script").args(["-qec", &line, "/dev/null"]),
            "",
            0,
        )
    };
    let backup = on_terminal(format!("'{BACKUP}' -t ALL"));
    assert!(
        backup.out.contains("\rBacking up ROWS: 1 of 1 records"),
        "{}",
        backup.out
    );
    let restore = on_terminal(format!("'{RESTORE}' -d {} -t ALL", backup.day()));
    assert!(
        restore.out.contains("\rRestoring ROWS: 1 of 1 records"),
        "{}",
        restore.out
    );
}

fn files(site: &Site, day: &str) -> Vec<String> {
    let entries = fs::read_dir(site.path(day)).unwrap();
    let mut names: Vec<_> = entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}
