//! The examples that the manual points to.

use std::process::Command;

use crate::compile::{self, source, succeed};
use crate::site::Site;

#[test]
fn the_c_example_runs() {
    let site = site();
    check(&site, &mut site.command(site.build("examples/accounts.c")));
}

#[test]
#[ignore = "needs gnucobol; tests/run runs it"]
fn the_cobol_example_runs() {
    let site = site();
    let mut cobc = site.command("cobc");
    cobc.args(["-x", "-Wall", "-Werror", "-fstatic-call", "-o", "accounts"])
        .arg(source("examples/accounts.cob"));
    succeed(cobc.arg("-L").arg(compile::libraries()).arg("-lpfmTCache"));
    check(&site, &mut site.command(site.path("accounts")));
}

#[test]
#[ignore = "needs python3; tests/run runs it"]
fn the_python_example_runs() {
    let site = site();
    check(
        &site,
        site.command("python3").arg(source("examples/accounts.py")),
    );
}

pub fn site() -> Site {
    let text = std::fs::read_to_string(source("examples/pfmtcache.cfg")).unwrap();
    let lines = text
        .lines()
        .filter(|line| !line.starts_with('#') && !line.starts_with("SHMKEY"));
    Site::new(&lines.collect::<Vec<_>>().join(" "))
}

#[track_caller]
pub fn check(site: &Site, example: &mut Command) {
    assert_eq!(
        succeed(example),
        "from the database: 100\nfrom the cache: 100\nfrom the database: 250\n"
    );
    let stored = site.cache("ACCOUNT").get("1234567890123456").unwrap().hit();
    assert_eq!(stored.unwrap(), 250i64.to_ne_bytes());
}
