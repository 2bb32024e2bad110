//! What the manual tells a new operator to do: install the package, and walk through two domains.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use tcmesh_cli::exit::Exit;

use super::host::Host;
use super::site::{assert_holds, source};
use crate::harness::{TCMESH, expect};

/// Runs each `sh` block on the hosts that the line before it names, and compares the `text` block after it.
#[test]
#[ignore = "needs root, iproute2 and curl; tests/run runs it"]
fn the_walk_through_two_domains_works_command_by_command() {
    let root = tempfile::tempdir().unwrap();
    let mut switch = Host::new(root.path(), "switch");
    let names = ["east1", "east2", "west1", "west2", "desk"];
    let table = (1..)
        .zip(names)
        .map(|(number, name)| format!("10.1.0.{number} {name}.example.com {name}\n"));
    let table = String::from_iter(table);
    let mut hosts = BTreeMap::new();
    for (number, name) in (1..).zip(names) {
        let mut host = Host::new(root.path(), name);
        switch.plug_in(&mut host, &format!("10.1.0.{number}"));
        host.replace("/etc/hosts", &table);
        // The one stand-in: these hosts run no SSH server, and their homes are side by side.
        host.run(r#"scp() { cp "$1" "$HOME/../${2/:/\/}"; }"#);
        hosts.insert(name, host);
    }

    let page = fs::read_to_string(source("docs/two-domains.md")).unwrap();
    let pieces: Vec<_> = page.split("```").collect();
    let (mut printed, mut ran, mut compared) = (Vec::<String>::new(), 0, 0);
    for pair in pieces.chunks_exact(2) {
        match pair[1].split_once('\n').unwrap() {
            ("sh", script) => {
                let heading = pair[0].trim_end().rsplit_once("On `").unwrap().1;
                let chosen = heading.split('`').filter(|word| names.contains(word));
                printed = chosen
                    .map(|name| hosts.get_mut(name).unwrap().run(script))
                    .collect();
                assert!(!printed.is_empty(), "no host for:\n{script}");
                ran += 1;
            }
            ("text", shown) => {
                printed
                    .iter()
                    .for_each(|text| assert_holds(text, &Vec::from_iter(shown.lines())));
                compared += 1;
            }
            ("", _) => {}
            (other, _) => panic!("a block of {other} is neither run nor compared"),
        }
    }
    assert!(
        ran >= 10 && compared >= 5,
        "{ran} blocks ran, and {compared} were compared"
    );
}

/// The package is made of this build, since a release build would take minutes. `tests/release` checks that.
#[test]
#[ignore = "needs root, dpkg-dev, pkgconf and systemd; tests/run runs it"]
fn the_package_installs_and_works() {
    let out = tempfile::tempdir().unwrap();
    let mut package = Command::new(source("deploy/package"));
    package
        .env("BUILD_DIR", Path::new(TCMESH).parent().unwrap())
        .env("LIB_DIR", env::current_exe().unwrap().parent().unwrap())
        .env("OUT_DIR", out.path());
    let mut check = Command::new(source("tests/check-package"));
    check.arg(expect(Exit::Done, package).stdout.trim());
    assert_holds(&expect(Exit::Done, check).stdout, &["The package works."]);
}
