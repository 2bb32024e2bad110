//! What all commands share: where settings come from, exit codes and output.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use serde_json::{Value, json};
use tcmesh_cli::exit::Exit;

use crate::deploy::DEPLOY;
use crate::harness::{TCMESH, expect};

/// `tcmesh` in the examples' folder, with only these variables.
fn tcmesh(line: &str, variables: &[(&str, &str)]) -> Command {
    let mut command = Command::new(TCMESH);
    command
        .current_dir(DEPLOY)
        .env_clear()
        .envs(variables.iter().copied())
        .args(line.split_whitespace());
    command
}

#[track_caller]
fn checked(command: Command) -> Value {
    serde_json::from_str(&expect(Exit::Done, command).stdout).unwrap()
}

#[test]
fn check_prints_the_documented_json() {
    let line = "check --json --config two-domains/tmaxh6.cfg --domain two-domains/tmaxh6.m";
    let mut result = checked(tcmesh(line, &[]));
    assert!(
        result["warnings"].take()[0]
            .as_str()
            .unwrap()
            .contains("IPCPERM 0777")
    );
    let expected = json!({
        "caches": [{"name": "PFM_SVC", "size_mem": 1024, "size_hash": 1024, "size_key": 30, "size_rec": 1024,
                    "inv_timeout": 10, "stale_limit": 10, "ttl": 0, "table": null, "table_key": null}],
        "domain": {
            "name": "tmax1",
            "nodes": [{"name": "tmaxh6", "host": "tmaxh6", "port": 9030, "agent": true,
                       "address": "127.0.0.22:9030", "read_only": false}],
            "gateways": [{"name": "TGW01", "node": "tmaxh6", "type": "TMAXNONTX", "port": 9301,
                          "remote": "127.0.0.21:9302", "backup": null, "nats": null}],
        },
        "warnings": null,
    });
    assert_eq!(result, expected);
}

#[test]
fn results_and_warnings_go_to_different_streams() {
    let ran = expect(
        Exit::Done,
        tcmesh(
            "check --config cousins/BCS01.cfg --domain cousins/domain.m",
            &[],
        ),
    );
    assert!(
        ran.stdout.contains("PFM_SVC") && ran.stdout.contains("127.0.0.12:8890"),
        "{ran}"
    );
    assert!(
        ran.stderr.starts_with("warning: cousins/BCS01.cfg:2: ") && !ran.stdout.contains("warning"),
        "{ran}"
    );
}

#[test]
fn a_flag_on_either_side_beats_the_environment() {
    let variables = [
        ("TCACHECONF", "minimal/pfmtcache.cfg"),
        ("TCMESH_DOMAIN", "minimal/east.m"),
        ("TCMESH_NODE", ""),
    ];
    for (line, cache, domain) in [
        ("check --json", "RATES", "east"),
        ("--domain minimal/west.m check --json", "RATES", "west"),
        ("check --json --config cousins/BCS01.cfg", "PFM_SVC", "east"),
        (
            "--config nowhere check --json --config cousins/BCS01.cfg",
            "PFM_SVC",
            "east",
        ),
    ] {
        let result = checked(tcmesh(line, &variables));
        assert_eq!(
            (&result["caches"][0]["name"], &result["domain"]["name"]),
            (&json!(cache), &json!(domain)),
            "{line}"
        );
    }
    let ran = expect(
        Exit::Usage,
        tcmesh("check --domain minimal/east.m", &[("TCMESH_NODE", "007")]),
    );
    assert!(ran.stderr.contains("has no node 007"), "{ran}");
}

#[test]
fn domain_files_add_up_in_their_order_whatever_their_names() {
    let folder = tempfile::tempdir().unwrap();
    let ours = folder
        .path()
        .join(OsStr::from_bytes(b"\xBC\xB3\xC1\xA4 [2].m"));
    fs::write(&ours, "*DOMAIN\neast TPORTNO = 7").unwrap();

    let mut flags = tcmesh("--domain minimal/east.m check --json --domain", &[]);
    flags.arg(&ours);
    let mut variable = tcmesh("check --json", &[]);
    variable.env(
        "TCMESH_DOMAIN",
        std::env::join_paths(["minimal/east.m".as_ref(), ours.as_path()]).unwrap(),
    );
    for command in [flags, variable] {
        assert_eq!(checked(command)["domain"]["nodes"][1]["port"], 7);
    }
}

#[test]
fn bad_usage_and_bad_settings_exit_with_2() {
    for (line, words) in [
        ("", "Usage:"),
        ("chek", "check"),
        (
            "check",
            "error: there is no file to check\n  help: pass --config",
        ),
        (
            "check --config absent.cfg",
            "cannot read the cache file absent.cfg",
        ),
        ("check --config /dev/zero", "larger than 16 MiB"),
        (
            "check --json --config minimal/east.m",
            "\n  --> minimal/east.m:1\n  help: ",
        ),
    ] {
        let ran = expect(Exit::Usage, tcmesh(line, &[]));
        assert!(ran.stderr.contains(words) && ran.stdout.is_empty(), "{ran}");
    }
    assert!(
        expect(Exit::Done, tcmesh("--version", &[]))
            .stdout
            .starts_with("tcmesh ")
    );
}

#[test]
fn a_closed_pipe_changes_no_exit_code_but_a_full_disk_does() {
    for (line, exit) in [
        ("--help", 0),
        ("check --config cousins/BCS01.cfg", 0),
        ("check", 2),
    ] {
        let (_, writer) = std::io::pipe().unwrap();
        let status = tcmesh(line, &[])
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .status()
            .unwrap();
        assert_eq!(status.code(), Some(exit), "{line}");
    }
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = tcmesh("check --domain minimal/east.m", &[])
        .stdout(full)
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(4));
    assert!(
        output
            .stderr
            .starts_with(b"error: cannot write to standard output")
    );
}
