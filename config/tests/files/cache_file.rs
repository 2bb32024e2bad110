use tcmesh_config::CacheFile;
use tcmesh_config::limits::{MAX_CACHES, MAX_FILE_BYTES};

use crate::{GATEWAY_CACHE, cache, edit, refused};

const SMALL: &str = "SHMKEY=7\nCACHE_NAME=A\nSIZE_MEM=64\nSIZE_KEY=8\nSIZE_REC=32\n";

#[test]
fn the_manuals_file_is_read() {
    let file = cache(GATEWAY_CACHE).unwrap();
    assert_eq!(
        (
            file.shm_key,
            file.ipc_perm,
            file.size_local,
            file.invalidate_type
        ),
        (0x78016, 0o777, 1024, 1)
    );
    let service = file.agent_svc.unwrap();
    assert_eq!(service.to_string(), "SPFMAGENT|2");
    assert_eq!(service.services(), ["SPFMAGENT01", "SPFMAGENT02"]);
    let [spec] = &file.caches[..] else {
        panic!("{:?}", file.caches)
    };
    assert_eq!(spec.name, "PFM_SVC");
    assert_eq!(
        (
            spec.size_mem,
            spec.size_hash,
            spec.size_key,
            spec.size_rec,
            spec.inv_timeout
        ),
        (1024, 1024, 30, 1024, 10)
    );
    assert!(
        matches!(&file.warnings[..], [warning] if warning.starts_with("c.cfg:2: IPCPERM 0777"))
    );
}

#[test]
fn absent_keys_have_their_defaults() {
    let file = cache(SMALL).unwrap();
    assert_eq!(
        (
            file.ipc_perm,
            file.size_local,
            file.size_log,
            file.invalidate_type
        ),
        (0o600, 0, 16384, 0)
    );
    assert_eq!((file.agent_svc, file.warnings.len()), (None, 0));
    let spec = &file.caches[0];
    assert_eq!(
        (spec.size_hash, spec.inv_timeout, spec.stale_limit, spec.ttl),
        (1024, 0, 10, 0)
    );
    assert_eq!(spec.callback_name, None);
}

#[test]
fn a_cache_takes_the_files_stale_limit_and_nothing_from_its_neighbour() {
    let second = "CACHE_NAME=B\nSIZE_MEM=64\nSIZE_KEY=8\nSIZE_REC=32\n";
    let file = cache(format!(
        "STALE_LIMIT=3\n{SMALL}STALE_LIMIT=0\nTTL=5\nCALLBACK_NAME=load_a\n{second}"
    ))
    .unwrap();
    let read: Vec<_> = file
        .caches
        .iter()
        .map(|c| (c.stale_limit, c.ttl, c.callback_name.as_deref()))
        .collect();
    assert_eq!(read, [(0, 5, Some("load_a")), (3, 0, None)]);
}

#[test]
fn keys_and_modes_are_read_in_their_own_bases() {
    for (text, key) in [
        ("0x70099", 0x70099),
        ("0XfF", 255),
        ("070099", 70099),
        ("0xFFFFFFFE", -2),
        ("-2", -2),
    ] {
        assert_eq!(
            cache(edit(SMALL, "=7", &format!("={text}")))
                .unwrap()
                .shm_key,
            key
        );
    }
    for line in ["IPCPERM=0660", "IPCPERM=660", "IPCPREM=0660"] {
        assert_eq!(cache(format!("{line}\n{SMALL}")).unwrap().ipc_perm, 0o660);
    }
}

#[test]
fn an_error_gives_cause_place_and_remedy() {
    assert_eq!(
        cache(edit(SMALL, "SIZE_KEY=8", "SIZE_KEY=64"))
            .unwrap_err()
            .to_string(),
        "SIZE_KEY (64) is larger than SIZE_REC (32)\n  --> c.cfg:4\n  \
         help: a record begins with its key, so raise SIZE_REC to at least 64"
    );
}

#[test]
fn wrong_values_are_refused_at_their_line() {
    for (from, to, line, words) in [
        ("SHMKEY=7", "SHMKEY=0", 1, "no other process"),
        ("SHMKEY=7", "SHMKEY=0x100000000", 1, "out of range"),
        ("SHMKEY=7", "SHMKEY=7a", 1, "not a number"),
        ("SHMKEY=7", "", 0, "no SHMKEY"),
        ("=A", "=", 2, "has no value"),
        ("=A", "=tcmesh.own", 2, "reserved"),
        ("=A", "=A the rates", 2, "not one word"),
        ("CACHE_NAME=A", "", 3, "before any CACHE_NAME"),
        ("=64", "=64MB", 3, "not a whole number"),
        ("=64", "=1,024", 3, "not a whole number"),
        ("=64", "=-1", 3, "out of range"),
        (
            "=64",
            "=999999999999999999999999999999999999999999",
            3,
            "out of range",
        ),
        ("=64", "=1", 3, "at least 2"),
        ("=8", "=0", 4, "from 1 to 1024"),
        ("SIZE_REC=32", "", 2, "cache A has no SIZE_REC"),
        ("SIZE_REC=32", "SIZE_REC 32", 5, "expected KEY=value"),
        ("SIZE_REC=32", "SIZE_REC=32, TTL=1", 5, "more than one `=`"),
    ] {
        refused(cache(edit(SMALL, from, to)), line, words);
    }
    for (added, words) in [
        ("INV_TIMOUT=3", "did you mean INV_TIMEOUT?"),
        ("SIZE_KEY=9", "set twice, to 8 and to 9"),
        ("SHMKEY=8", "the one at c.cfg:1"),
        ("CACHE_NAME=A", "defined twice"),
        ("IPCPERM=0888", "not an octal mode"),
        ("IPCPERM=0400", "owner"),
        ("INVALIDATE_TYPE=2", "from 0 to 1"),
        ("AGENT_SVC=S|0", "not a service"),
        ("AGENT_SVC=S|100", "not a service"),
        ("AGENT_SVC=|2", "not a service"),
        ("CALLBACK_NAME=../x", "C function"),
        ("STALE_LIMIT=0.5", "not a whole number"),
        ("TABLE=rates", "has no TABLE_KEY"),
    ] {
        refused(cache(format!("{SMALL}{added}")), 6, words);
    }
    refused(cache("SHMKEY=7"), 0, "defines no cache");
    refused(cache("*DOMAIN"), 1, "--domain");
}

#[test]
fn each_limit_is_allowed_and_one_more_is_not() {
    let big = "SHMKEY=7\nCACHE_NAME=A\nSIZE_MEM=1073741824\nSIZE_KEY=1024\nSIZE_REC=67108864\n\
               SIZE_HASH=65536\nSIZE_LOG=4194304\nTTL=315619200\n";
    cache(big).unwrap();
    for (index, line) in big.lines().enumerate().skip(2) {
        let (key, value) = line.split_once('=').unwrap();
        let over = format!("{key}={}", value.parse::<u64>().unwrap() + 1);
        refused(cache(edit(big, line, &over)), index + 1, "out of range");
    }
    refused(cache(format!("SIZE_LOG=15\n{SMALL}")), 1, "from 16");

    let named = |length| cache(edit(SMALL, "=A", &format!("={}", "n".repeat(length))));
    named(63).unwrap();
    refused(named(64), 2, "too long");
    let served = |length| cache(format!("AGENT_SVC={}\n{SMALL}", "S".repeat(length)));
    served(127).unwrap();
    refused(served(128), 1, "too long");

    let block = |n| format!("CACHE_NAME=C{n}\nSIZE_MEM=64\nSIZE_KEY=8\nSIZE_REC=32\n");
    let many = |count| {
        cache(format!(
            "SHMKEY=7\n{}",
            (0..count).map(block).collect::<String>()
        ))
    };
    assert_eq!(many(MAX_CACHES).unwrap().caches.len(), MAX_CACHES);
    refused(
        many(MAX_CACHES + 1),
        4 * MAX_CACHES + 2,
        "more than 1024 caches",
    );
    refused(
        cache(vec![b'#'; MAX_FILE_BYTES + 1]),
        0,
        "larger than 16 MiB",
    );
}

#[test]
fn doubtful_settings_are_warnings() {
    let file = cache(format!("VENDOR_EXTRA=1\nINVALIDATE_TYPE=1\n{SMALL}")).unwrap();
    assert_eq!(file.warnings.len(), 2);
    assert_eq!(
        file.warnings[0],
        "c.cfg:1: unknown key VENDOR_EXTRA is ignored"
    );
    assert!(file.warnings[1].contains("no AGENT_SVC"));
}

#[test]
fn an_unreadable_file_is_told_from_a_wrong_one() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pfmtcache.cfg");
    assert!(CacheFile::load(&path).unwrap_err().is_unreadable());
    assert!(CacheFile::load(folder.path()).unwrap_err().is_unreadable());
    std::fs::write(&path, "SHMKEY").unwrap();
    let error = CacheFile::load(&path).unwrap_err();
    assert_eq!(
        (error.is_unreadable(), error.file()),
        (false, path.to_str())
    );
}

#[test]
fn a_files_text_cannot_drive_the_terminal() {
    let error = cache(format!("\x1b[2J{}", "x".repeat(10_000)))
        .unwrap_err()
        .to_string();
    assert!(!error.contains('\x1b') && error.len() < 300, "{error}");
}
