//! Gives types to the entries that concern the cache, and checks them against one another.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::document::{Document, Entry};
use super::nats;
use super::routes::Routes;
use super::section::Section;
use crate::error::{Error, nearest, shown};
use crate::item::Item;
use crate::limits::{MAX_GATEWAYS, MAX_NAME_BYTES, MAX_NODES, MAX_SECONDS};
use crate::{Address, CacheFile, Feed, Gateway, GatewayType, Node, Timing, Topology};

pub(super) fn topology(document: &Document, cache: Option<&CacheFile>) -> Result<Topology, Error> {
    let domain = domain(document)?;
    let default_port = domain
        .item("TPORTNO")
        .map_or(Ok(DEFAULT_PORT), Item::port)?;

    let node_entries = at_most(MAX_NODES, document.section(Section::Node))?;
    if node_entries.is_empty() {
        return Err(document.file.error(
            "the domain file has no node",
            "list each host's name under *NODE",
        ));
    }
    let mut nodes = node_entries
        .iter()
        .map(|entry| node(document.sole(entry)?, default_port))
        .collect::<Result<Vec<_>, _>>()?;

    let Routes {
        cousins,
        gateways: used,
        service_times,
        mut warnings,
    } = Routes::find(document, cache)?;
    let mut claims = Claims::default();
    for (node, entry) in nodes.iter_mut().zip(node_entries) {
        node.is_cousin = cousins.contains(node.name.as_str());
        claims.name(entry)?;
        if node.is_cousin {
            claims.address(entry, &node.reach, "TPORTNO")?;
        } else {
            warnings.push(entry.place.warning(format_args!(
                "node {} has no agent, so a cache there would never be invalidated",
                node.name
            )));
        }
    }

    let mut gateways = Vec::new();
    let is_used = |entry: &&Entry| used.contains(entry.name.as_str());
    for entry in at_most(
        MAX_GATEWAYS,
        document.section(Section::Gateway).filter(is_used),
    )? {
        let gateway = gateway(document, document.sole(entry)?, &nodes)?;
        claims.name(entry)?;
        claims.address(entry, &gateway.reach, "PORTNO")?;
        if gateway.remote.is_none() && gateway.feed.is_none() && gateway.nats.is_none() {
            warnings.push(entry.place.warning(format_args!(
                "gateway {} has no RGWADDR, so it waits for the other domain to dial",
                gateway.name
            )));
        }
        gateways.push(gateway);
    }

    let timing = timing(domain, &service_times)?;
    Ok(Topology {
        name: name(domain)?,
        nodes,
        gateways,
        timing,
        warnings,
    })
}

fn domain(document: &Document) -> Result<&Entry, Error> {
    let mut entries = document.section(Section::Domain);
    let first = entries
        .next()
        .ok_or_else(|| {
            document.file.error(
                "the domain file names no domain",
                "add *DOMAIN, and its name on the next line",
            )
        })?
        .checked()?;
    match entries.next() {
        Some(second) => Err(second.place.error(
            format!("a second domain, {}, follows {}", shown(&second.name), shown(&first.name)),
            "give each domain a file of its own; a file laid over another repeats its domain's name",
        )),
        None => Ok(first),
    }
}

fn node(entry: &Entry, default_port: u16) -> Result<Node, Error> {
    let name = name(entry)?;
    let host = entry.item("HOSTNAME").map_or(Ok(name.clone()), host)?;
    let port = entry.item("TPORTNO").map_or(Ok(default_port), Item::port)?;
    let ip = entry
        .item("IP")
        .map_or(Ok(Ipv4Addr::UNSPECIFIED.into()), |item| {
            ip(&item.value).ok_or_else(|| {
                item.error(
                    "is not an IP address",
                    "write one such as 192.0.2.7, or remove IP and rely on HOSTNAME",
                )
            })
        })?;
    Ok(Node {
        listen: SocketAddr::new(ip, port),
        reach: Address {
            host: if ip.is_unspecified() {
                host.clone()
            } else {
                ip.to_string()
            },
            port,
        },
        is_cousin: false,
        read_only: entry.item("READ_ONLY").map_or(Ok(false), Item::yes_or_no)?,
        name,
        host,
        port,
    })
}

fn gateway(document: &Document, entry: &Entry, nodes: &[Node]) -> Result<Gateway, Error> {
    let name = name(entry)?;
    let kind = entry
        .item("GWTYPE")
        .map_or(Ok(GatewayType::TmaxNonTx), gateway_type)?;
    let node_name = entry.required("NODENAME", "the node that it runs on")?;
    let node = nodes
        .iter()
        .find(|node| node.name == node_name.value)
        .ok_or_else(|| document.undefined(node_name, &node_name.value, &[Section::Node]))?;
    let port = entry
        .required("PORTNO", "the UDP port that it listens on")?
        .port()?;

    let nats = match kind {
        GatewayType::Nats => Some(nats::read(entry)?),
        _ => nats::refuse_keys(entry).map(|()| None)?,
    };

    let has = |keys: [&str; 2]| keys.iter().any(|key| entry.item(key).is_some());
    let has_backup = has(["BACKUP_RGWADDR", "BACKUP_RGWPORTNO"]);
    let (mut remote, mut backup) = (None, None);
    if has_backup || has(["RGWADDR", "RGWPORTNO"]) {
        let first = Address {
            host: host(entry.required("RGWADDR", "the address of the other domain's gateway")?)?,
            port: entry
                .required("RGWPORTNO", "the port of the other domain's gateway")?
                .port()?,
        };
        let second = Address {
            host: entry
                .item("BACKUP_RGWADDR")
                .map_or(Ok(first.host.clone()), host)?,
            port: entry
                .item("BACKUP_RGWPORTNO")
                .map_or(Ok(first.port), Item::port)?,
        };
        backup = (second != first).then_some(second);
        remote = Some(first);
    }
    Ok(Gateway {
        name,
        node: node.name.clone(),
        kind,
        port,
        listen: SocketAddr::new(node.listen.ip(), port),
        reach: Address {
            host: node.reach.host.clone(),
            port,
        },
        remote,
        backup,
        feed: feed(entry, kind)?,
        nats,
    })
}

fn feed(entry: &Entry, kind: GatewayType) -> Result<Option<Feed>, Error> {
    let refuse = |keys: &[&str], help: &str| match keys.iter().find_map(|key| entry.item(key)) {
        Some(item) => {
            let message = format!("{} does not go with GWTYPE={kind}", item.key);
            Err(item.place.error(message, help))
        }
        None => Ok(()),
    };
    if kind != GatewayType::Postgres {
        let help = "write GWTYPE=POSTGRES for a feed from a database";
        return refuse(&["DSN", "SIZE_WAL", "REPLICA_DELAY_MS"], help).map(|()| None);
    }
    let help = "a feed links to no other domain; give that job to a second gateway";
    refuse(&["RGWADDR"], help)?;
    let dsn = entry.required("DSN", "a libpq connection string, in double quotes")?;
    Feed::read(dsn, entry.item("SIZE_WAL"), entry.item("REPLICA_DELAY_MS")).map(Some)
}

fn gateway_type(item: &Item) -> Result<GatewayType, Error> {
    match item.value.to_ascii_uppercase().as_str() {
        "TMAXNONTX" => Ok(GatewayType::TmaxNonTx),
        "TMAX" => Ok(GatewayType::Tmax),
        "POSTGRES" => Ok(GatewayType::Postgres),
        "NATS" => Ok(GatewayType::Nats),
        other => Err(item.error(
            "is not a type of gateway that tcmesh offers",
            match nearest(other, ["TMAXNONTX", "TMAX", "NATS", "POSTGRES"]) {
                Some(near) => format!("did you mean {near}?"),
                None => {
                    "use TMAXNONTX or TMAX for QUIC to another domain, NATS or POSTGRES".to_owned()
                }
            },
        )),
    }
}

fn timing(domain: &Entry, service_times: &[&Item]) -> Result<Timing, Error> {
    let block_time = least(domain.item("BLOCKTIME"))?.unwrap_or(DEFAULT_BLOCKTIME);
    let service_time = least(service_times.iter().copied())?;
    Ok(Timing {
        reply_wait: service_time.map_or(block_time, |time| time.min(block_time)),
        check_limit: least(
            domain
                .item("NLIVEINQ")
                .into_iter()
                .chain(domain.item("NCLHCHKTIME")),
        )?,
        redial_limit: least(domain.item("GWCHKINT"))?,
        connect_limit: least(domain.item("GWCONNECT_TIMEOUT"))?,
    })
}

/// The shortest of some times in seconds. 0 and -1 set no limit.
fn least<'a>(items: impl IntoIterator<Item = &'a Item>) -> Result<Option<Duration>, Error> {
    let mut least = None;
    for item in items {
        let seconds = item.number(-1..=i64::from(MAX_SECONDS), "seconds")?;
        let time = (seconds > 0).then(|| Duration::from_secs(seconds.unsigned_abs()));
        least = least.into_iter().chain(time).min();
    }
    Ok(least)
}

/// Names go into certificates, file names and messages to other domains, so they are kept plain.
fn name(entry: &Entry) -> Result<String, Error> {
    let name = &entry.name;
    if name.len() > MAX_NAME_BYTES || !is_plain(name) {
        return Err(entry.place.error(
            format!("`{}` cannot be a name in {}", shown(name), entry.section),
            format!("use 1 to {MAX_NAME_BYTES} ASCII letters, digits, `_`, `-` and `.`, beginning with neither `-` nor `.`"),
        ));
    }
    Ok(name.clone())
}

fn host(item: &Item) -> Result<String, Error> {
    host_name(&item.value).ok_or_else(|| {
        item.error(
            "is neither a host name nor an IP address",
            "give one of them, without a port",
        )
    })
}

pub(super) fn host_name(text: &str) -> Option<String> {
    // A resolver would read 010.0.0.1 as octal and 10.1 as 10.0.0.1.
    let is_numeric = text.contains('.') && text.chars().all(|c| c.is_ascii_digit() || c == '.');
    match ip(text) {
        Some(ip) => Some(ip.to_string()),
        None if text.len() <= MAX_HOST_BYTES && is_plain(text) && !is_numeric => Some(text.into()),
        None => None,
    }
}

fn ip(text: &str) -> Option<IpAddr> {
    text.strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
        .unwrap_or(text)
        .parse()
        .ok()
}

fn is_plain(name: &str) -> bool {
    name.starts_with(|c| !"-.".contains(c))
        && name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
}

fn at_most<'a>(
    limit: usize,
    entries: impl Iterator<Item = &'a Entry>,
) -> Result<Vec<&'a Entry>, Error> {
    let entries: Vec<_> = entries.collect();
    match entries.get(limit) {
        Some(entry) => Err(entry.place.error(
            format!("{} has more than {limit} entries", entry.section),
            "split the domain, and join the parts with gateways",
        )),
        None => Ok(entries),
    }
}

/// Names and addresses that only one node or gateway may have.
#[derive(Default)]
struct Claims<'a> {
    names: BTreeMap<String, &'a Entry>,
    addresses: BTreeMap<String, &'a Entry>,
}

impl<'a> Claims<'a> {
    fn name(&mut self, entry: &'a Entry) -> Result<(), Error> {
        match self.names.insert(entry.name.to_ascii_lowercase(), entry) {
            Some(first) => Err(entry.place.error(
                format!(
                    "{} has the name of {} entry {} ({})",
                    entry.name, first.section, first.name, first.place
                ),
                "rename one: a certificate names one node or gateway, whatever the letter case",
            )),
            None => Ok(()),
        }
    }

    fn address(&mut self, entry: &'a Entry, address: &Address, key: &str) -> Result<(), Error> {
        match self
            .addresses
            .insert(address.to_string().to_ascii_lowercase(), entry)
        {
            Some(first) => Err(entry.place.error(
                format!(
                    "{} and {} would both listen at {address}",
                    first.name, entry.name
                ),
                format!("give {} another {key}", entry.name),
            )),
            None => Ok(()),
        }
    }
}

const DEFAULT_PORT: u16 = 8888;
const DEFAULT_BLOCKTIME: Duration = Duration::from_secs(60);
const MAX_HOST_BYTES: usize = 253;
