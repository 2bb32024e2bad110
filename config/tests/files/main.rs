//! Both file formats, through the crate's public interface.

mod cache_file;
mod domain_file;
mod feed;
mod mutation;
mod nats;
mod routes;
mod saved_forms;

use tcmesh_config::{CacheFile, Error, Topology};

const COUSINS_CACHE: &str = include_str!("../../../deploy/cousins/BCS01.cfg");
const COUSINS_DOMAIN: &str = include_str!("../../../deploy/cousins/domain.m");
const GATEWAY_CACHE: &str = include_str!("../../../deploy/two-domains/tmaxh6.cfg");
const GATEWAY_DOMAIN: &str = include_str!("../../../deploy/two-domains/tmaxh6.m");
const MINIMAL_CACHE: &str = include_str!("../../../deploy/minimal/pfmtcache.cfg");
const MINIMAL_DOMAIN: &str = include_str!("../../../deploy/minimal/east.m");

fn cache(text: impl AsRef<[u8]>) -> Result<CacheFile, Error> {
    CacheFile::parse("c.cfg", text.as_ref())
}

fn domain(text: impl AsRef<[u8]>, cache: Option<&CacheFile>) -> Result<Topology, Error> {
    Topology::parse(&[("d.m", text.as_ref())], cache)
}

fn cousins(topology: &Topology) -> Vec<&str> {
    topology.cousins().map(|node| node.name.as_str()).collect()
}

fn gateways(topology: &Topology) -> Vec<&str> {
    topology
        .gateways
        .iter()
        .map(|gateway| gateway.name.as_str())
        .collect()
}

/// `text` with its one `from` changed to `to`.
#[track_caller]
fn edit(text: &str, from: &str, to: &str) -> String {
    assert_eq!(text.matches(from).count(), 1, "`{from}` must occur once");
    text.replace(from, to)
}

/// Asserts a refusal at `line` (0 for none) whose cause or remedy holds `words`.
#[track_caller]
fn refused<T: std::fmt::Debug>(result: Result<T, Error>, line: usize, words: &str) {
    let error = result.expect_err(words);
    assert!(
        error.to_string().contains(words),
        "no `{words}` in: {error}"
    );
    assert_eq!(error.line().unwrap_or(0), line, "{error}");
    assert!(!error.is_unreadable());
}
