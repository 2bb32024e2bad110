//! The header, the exported names, and what `install` leaves.

use std::path::Path;
use std::process::Command;

use crate::compile::{self, cc, source, succeed};
use crate::examples;
use crate::site::Site;

#[test]
fn the_header_is_what_the_source_generates() {
    let config = cbindgen::Config::from_file(source("cbindgen.toml")).unwrap();
    let bindings = cbindgen::Builder::new()
        .with_config(config)
        .with_src(source("src/lib.rs"))
        .generate();
    let mut generated = Vec::new();
    bindings.unwrap().write(&mut generated);
    let path = source("include/pfmTCache.h");
    if std::env::var_os("UPDATE_HEADER").is_some() {
        std::fs::write(&path, &generated).unwrap();
    }
    assert!(
        std::fs::read(&path).unwrap() == generated,
        "run `UPDATE_HEADER=1 cargo test -p tcmesh-capi header`, and commit the header"
    );
}

#[test]
fn the_header_suits_old_compilers_and_callers_with_their_own_codes() {
    let mut compiler = cc();
    compiler.args([
        "-std=gnu89",
        "-Wno-variadic-macros",
        "-DRC_NRM=(0)",
        "-DRC_NFD=1403",
        "-fsyntax-only",
    ]);
    succeed(compiler.arg(source("include/pfmTCache.h")));
}

#[test]
fn the_shared_library_has_its_name_and_exports_only_its_calls() {
    let library = compile::libraries().join("libpfmTCache.so");
    assert_eq!(exported(&library, "--dynamic"), CALLS);
    let dynamic = succeed(Command::new("readelf").arg("--dynamic").arg(&library));
    assert!(
        dynamic
            .lines()
            .any(|line| line.contains("(SONAME)") && line.contains("[libpfmTCache.so]"))
    );
}

#[test]
fn the_installed_static_library_links_and_exports_only_its_calls() {
    let site = installed();
    let archive = site.path("usr/lib/libpfmTCache.a");
    assert_eq!(exported(&archive, "--extern-only"), CALLS);
    let mut compiler = cc();
    compiler
        .arg("-I")
        .arg(site.path("usr/include"))
        .arg(source("examples/accounts.c"))
        .arg(archive);
    succeed(
        compiler
            .args(["-ldl", "-lm", "-lrt", "-o"])
            .arg(site.path("accounts")),
    );
    examples::check(
        &site,
        site.command(site.path("accounts"))
            .env_remove("LD_LIBRARY_PATH"),
    );
}

#[test]
#[ignore = "needs pkgconf; tests/run runs it"]
fn pkg_config_gives_flags_that_build_a_program() {
    let site = installed();
    let ask = |options: &[&str]| {
        let mut command = Command::new("pkg-config");
        succeed(
            command
                .env("PKG_CONFIG_PATH", site.path("usr/lib/pkgconfig"))
                .args(options)
                .arg("pfmTCache"),
        )
    };
    assert_eq!(ask(&["--modversion"]).trim(), env!("CARGO_PKG_VERSION"));
    let flags = ask(&["--cflags", "--libs"]);
    succeed(
        cc().arg(source("examples/accounts.c"))
            .args(flags.split_whitespace())
            .arg("-o")
            .arg(site.path("accounts")),
    );
    examples::check(
        &site,
        site.command(site.path("accounts"))
            .env("LD_LIBRARY_PATH", site.path("usr/lib")),
    );
}

fn installed() -> Site {
    let site = examples::site();
    let mut install = Command::new(source("install"));
    install
        .env("BUILD_DIR", compile::libraries())
        .env_remove("DESTDIR")
        .env_remove("LIBDIR");
    succeed(install.arg(site.path("usr")));
    site
}

fn exported(library: &Path, table: &str) -> Vec<String> {
    let listing = succeed(
        Command::new("nm")
            .args([table, "--defined-only"])
            .arg(library),
    );
    let names = listing
        .lines()
        .filter_map(|line| line.split_whitespace().nth(2));
    let mut names: Vec<_> = names.map(str::to_owned).collect();
    names.sort();
    names
}

/// A released name stays for ever.
const CALLS: [&str; 16] = [
    "pfmTCacheFreeReply",
    "pfmTCacheGet",
    "pfmTCacheGetAll",
    "pfmTCacheGetAllItems",
    "pfmTCacheGetReply",
    "pfmTCacheInvalidate",
    "pfmTCacheInvalidateAll",
    "pfmTCacheInvalidateAsync",
    "pfmTCacheInvalidatePrefix",
    "pfmTCacheInvalidateTag",
    "pfmTCacheItem",
    "pfmTCacheItemTag",
    "pfmTCacheLastError",
    "pfmTCachePut",
    "pfmTCachePutWith",
    "pfmTCacheReplace",
];
