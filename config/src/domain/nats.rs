//! The keys of a gateway with `GWTYPE=NATS`.

use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};

use super::document::Entry;
use crate::Nats;
use crate::error::Error;
use crate::item::Item;

pub(super) fn read(entry: &Entry) -> Result<Nats, Error> {
    if let Some(item) = QUIC_KEYS.iter().find_map(|key| entry.item(key)) {
        return Err(item.error(
            "has no meaning with GWTYPE=NATS",
            "name the servers in URL; a QUIC link needs a gateway entry of its own",
        ));
    }
    let file = |key| entry.item(key).map(path).transpose();
    let tls_identity = match entry.item("TLS_CERT").or(entry.item("TLS_KEY")) {
        Some(_) => Some((
            path(entry.required("TLS_CERT", "the certificate that goes with TLS_KEY")?)?,
            path(entry.required("TLS_KEY", "the key that goes with TLS_CERT")?)?,
        )),
        None => None,
    };
    let replicas = entry.item("REPLICAS");
    let replicas = replicas.map(|item| item.number(1..=MAX_REPLICAS, "a number of servers"));
    Ok(Nats {
        urls: urls(entry.required("URL", "the NATS servers, as \"nats://a, nats://b\"")?)?,
        stream: entry
            .item("STREAM")
            .map_or(Ok(DEFAULT_STREAM.into()), stream)?,
        replicas: replicas.transpose()?,
        credentials: file("CREDENTIALS")?,
        tls_ca: file("TLS_CA")?,
        tls_identity,
    })
}

/// For any other gateway, which would otherwise pass over them in silence.
pub(super) fn refuse_keys(entry: &Entry) -> Result<(), Error> {
    match KEYS.iter().find_map(|key| entry.item(key)) {
        Some(item) => Err(item.place.error(
            format!("{} is only for a NATS gateway", item.key),
            "set GWTYPE = NATS, or remove it",
        )),
        None => Ok(()),
    }
}

fn urls(item: &Item) -> Result<Vec<String>, Error> {
    if item.value.contains('@') {
        return Err(item.place.error(
            "URL holds a user or a password, and every host of the domain reads this file",
            "put them into a file of their own, and name it in CREDENTIALS",
        ));
    }
    let texts = item.value.split([',', ' ']).filter(|text| !text.is_empty());
    let urls: Option<Vec<_>> = texts.map(url).collect();
    urls.filter(|urls| (1..=MAX_URLS).contains(&urls.len()))
        .ok_or_else(|| {
            item.error(
                "is not a list of NATS servers",
                format!("give 1 to {MAX_URLS} of nats://HOST:PORT or tls://HOST:PORT, in quotes"),
            )
        })
}

/// The same with its scheme and port spelt out.
fn url(text: &str) -> Option<String> {
    let text = text.to_ascii_lowercase();
    let (scheme, rest) = text.split_once("://").unwrap_or(("nats", &text));
    let rest = rest.strip_suffix('/').unwrap_or(rest);
    let (host, port) = match rest.rsplit_once(':') {
        Some((host, port)) if !rest.ends_with(']') => (host, port.parse().ok()?),
        _ => (rest, DEFAULT_PORT),
    };
    let is_host = match host.strip_prefix('[').and_then(|ip| ip.strip_suffix(']')) {
        Some(ip) => ip.parse::<Ipv6Addr>().is_ok(),
        None => !host.contains(':') && super::build::host_name(host).is_some(),
    };
    (is_host && port != 0 && ["nats", "tls"].contains(&scheme))
        .then(|| format!("{scheme}://{host}:{port}"))
}

/// It becomes one token of a subject.
fn stream(item: &Item) -> Result<String, Error> {
    let name = &item.value;
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-".contains(c);
    match (1..=MAX_STREAM_BYTES).contains(&name.len()) && name.chars().all(is_plain) {
        true => Ok(name.clone()),
        false => Err(item.error(
            "cannot name a stream",
            format!("use 1 to {MAX_STREAM_BYTES} ASCII letters, digits, `_` and `-`"),
        )),
    }
}

/// A relative path starts at the folder of the file that gives it.
fn path(item: &Item) -> Result<PathBuf, Error> {
    if item.value.is_empty() {
        return Err(item.error("names no file", "give a path, or remove the key"));
    }
    Ok(Path::new(item.place.file_name()).with_file_name(&item.value))
}

const KEYS: [&str; 7] = [
    "URL",
    "STREAM",
    "REPLICAS",
    "CREDENTIALS",
    "TLS_CA",
    "TLS_CERT",
    "TLS_KEY",
];
const QUIC_KEYS: [&str; 4] = ["RGWADDR", "RGWPORTNO", "BACKUP_RGWADDR", "BACKUP_RGWPORTNO"];
const DEFAULT_STREAM: &str = "TCMESH";
const DEFAULT_PORT: u16 = 4222;
const MAX_URLS: usize = 32;
/// JetStream's own limit.
const MAX_REPLICAS: u8 = 5;
const MAX_STREAM_BYTES: usize = 32;
