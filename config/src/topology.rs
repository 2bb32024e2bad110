//! What a domain file means for the cache: who takes part, and where they are.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, fs, io};

use crate::error::{Error, nearest, shown};
use crate::{CacheFile, Feed, domain, text};

/// One domain: its nodes and the gateways that carry invalidations.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Topology {
    /// The domain's name. It is for people only: two domains may share one.
    pub name: String,
    /// Every node in the file's order, cousin or not. At least one is a cousin.
    pub nodes: Vec<Node>,
    /// The used gateways, in the file's order.
    pub gateways: Vec<Gateway>,
    /// The file's limits on waiting.
    pub timing: Timing,
    /// What is allowed but probably not meant, one line each.
    pub warnings: Vec<String>,
}

impl Topology {
    /// Reads domain files, each laid over those before it.
    ///
    /// `cache` says which services lead to cousins and gateways. Without it they are those of `TPFMAGENT`.
    pub fn load(paths: &[impl AsRef<Path>], cache: Option<&CacheFile>) -> Result<Self, Error> {
        let mut files = Vec::new();
        for path in paths.iter().map(AsRef::as_ref) {
            files.push((
                path.to_string_lossy(),
                text::read(path, "domain file", "TCMESH_DOMAIN or --domain")?,
            ));
        }
        let files: Vec<_> = files
            .iter()
            .map(|(name, bytes)| (name.as_ref(), bytes.as_slice()))
            .collect();
        Self::parse(&files, cache)
    }

    /// As [`Topology::load`], from each file's name and content.
    pub fn parse(files: &[(&str, &[u8])], cache: Option<&CacheFile>) -> Result<Self, Error> {
        domain::read(files, cache)
    }

    /// The nodes that run an agent.
    pub fn cousins(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_cousin)
    }

    /// The node with this name.
    pub fn node(&self, name: &str) -> Result<&Node, Error> {
        self.nodes
            .iter()
            .find(|node| node.name == name)
            .ok_or_else(|| {
                Error::new(
                    format!("domain {} has no node {}", self.name, shown(name)),
                    suggest(name, self.nodes.iter().map(|node| node.name.as_str())),
                )
            })
    }

    /// The used gateway with this name.
    pub fn gateway(&self, name: &str) -> Result<&Gateway, Error> {
        self.gateways.iter().find(|gateway| gateway.name == name).ok_or_else(|| {
            let help = match self.gateways.is_empty() {
                true => "it needs a *GATEWAY entry; in a file with services, also INVALIDATE_TYPE=1 \
                         and one of AGENT_SVC's services routed to it"
                    .to_owned(),
                false => suggest(name, self.gateways.iter().map(|gateway| gateway.name.as_str())),
            };
            Error::new(format!("domain {} has no gateway {} that carries invalidations", self.name, shown(name)), help)
        })
    }

    /// This node: the one named by `--node`, or else the one that matches this host's name.
    pub fn this_node(&self, named: Option<&str>) -> Result<&Node, Error> {
        if let Some(name) = named {
            return self.node(name);
        }
        let host = fs::read_to_string("/proc/sys/kernel/hostname").map_err(|cause| {
            Error::new(
                format!("cannot read this host's name: {cause}"),
                "pass --node or set TCMESH_NODE",
            )
        })?;
        self.node_on_host(host.trim())
    }

    /// The one node whose `HOSTNAME` is `host`. If either has no domain part, the other's is ignored.
    pub fn node_on_host(&self, host: &str) -> Result<&Node, Error> {
        let short = |name: &str| name.split('.').next().unwrap_or_default().to_owned();
        let mut found: Vec<_> = self
            .nodes
            .iter()
            .filter(|node| node.host.eq_ignore_ascii_case(host))
            .collect();
        if found.is_empty() {
            found.extend(self.nodes.iter().filter(|node| {
                short(&node.host).eq_ignore_ascii_case(host)
                    || node.host.eq_ignore_ascii_case(&short(host))
            }));
        }
        let (problem, choice) = match found[..] {
            [node] => return Ok(node),
            [] => ("no node", self.nodes.iter().collect()),
            _ => ("more than one node", found),
        };
        Err(Error::new(
            format!(
                "{problem} of domain {} has this host's name, {}",
                self.name,
                shown(host)
            ),
            format!(
                "pass --node or set TCMESH_NODE to one of: {}",
                list(choice.iter().map(|node| node.name.as_str()))
            ),
        ))
    }
}

/// One `*NODE` entry.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Node {
    /// Up to 63 ASCII letters, digits, `_`, `-` and `.`; unique among nodes and gateways in any letter case.
    pub name: String,
    /// `HOSTNAME`, or the name.
    pub host: String,
    /// `TPORTNO`: the agent's UDP port.
    pub port: u16,
    /// Where the agent listens: `IP`, or else every address.
    pub listen: SocketAddr,
    /// Where the agent is reached: `IP`, or else the host.
    pub reach: Address,
    /// Whether it runs an agent.
    pub is_cousin: bool,
    /// `READ_ONLY`: it never invalidates.
    pub read_only: bool,
}

/// One used `*GATEWAY` entry.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gateway {
    /// Formed like a node's name.
    pub name: String,
    /// `NODENAME`: the node whose host it runs on. That node need not be a cousin.
    pub node: String,
    /// `GWTYPE`.
    pub kind: GatewayType,
    /// `PORTNO`: its UDP port.
    pub port: u16,
    /// Where it listens: its node's `IP`, or else every address.
    pub listen: SocketAddr,
    /// Where it is reached: its node's `IP`, or else its node's host.
    pub reach: Address,
    /// `RGWADDR` and `RGWPORTNO`. Without them it only answers.
    pub remote: Option<Address>,
    /// `BACKUP_RGWADDR` and `BACKUP_RGWPORTNO`. Only with `remote`.
    pub backup: Option<Address>,
    /// The database, with `GWTYPE=POSTGRES` and only then.
    pub feed: Option<Feed>,
    /// With `GWTYPE=NATS`, and then there is no `remote`.
    pub nats: Option<Nats>,
}

/// How a gateway reaches its NATS backbone. It holds no secret, only the paths to them.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Nats {
    /// `URL`: at least one, each `nats://HOST:PORT` or `tls://HOST:PORT`.
    pub urls: Vec<String>,
    /// `STREAM`.
    pub stream: String,
    /// `REPLICAS`, for a stream that the gateway creates.
    pub replicas: Option<u8>,
    /// `CREDENTIALS`.
    pub credentials: Option<PathBuf>,
    /// `TLS_CA`.
    pub tls_ca: Option<PathBuf>,
    /// `TLS_CERT` and `TLS_KEY`.
    pub tls_identity: Option<(PathBuf, PathBuf)>,
}

/// A `GWTYPE` that tcmesh offers. `Display` gives its spelling in the file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum GatewayType {
    /// `TMAXNONTX`: QUIC to another domain's gateway.
    TmaxNonTx,
    /// `TMAX`: the same.
    Tmax,
    /// `POSTGRES`: a feed from a database.
    Postgres,
    /// `NATS`: a JetStream stream that the gateways of many domains share.
    Nats,
}

impl fmt::Display for GatewayType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::TmaxNonTx => "TMAXNONTX",
            Self::Tmax => "TMAX",
            Self::Postgres => "POSTGRES",
            Self::Nats => "NATS",
        })
    }
}

/// The file's limits on waiting. A daemon may act sooner than a limit, never later. None is zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timing {
    /// The longest wait for confirmation: the least of `BLOCKTIME` and the used services' `SVCTIME`.
    pub reply_wait: Duration,
    /// Between checks of a link: the lesser of `NLIVEINQ` and `NCLHCHKTIME`.
    pub check_limit: Option<Duration>,
    /// Between attempts to dial: `GWCHKINT`.
    pub redial_limit: Option<Duration>,
    /// For one attempt to connect: `GWCONNECT_TIMEOUT`.
    pub connect_limit: Option<Duration>,
}

/// A host and a UDP port. The name is looked up on each use, since it may move.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Address {
    /// A host name, or an IP address without brackets.
    pub host: String,
    /// Never 0.
    pub port: u16,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.parse::<IpAddr>() {
            Ok(ip) => SocketAddr::new(ip, self.port).fmt(f),
            Err(_) => f.pad(&format!("{}:{}", self.host, self.port)),
        }
    }
}

impl ToSocketAddrs for Address {
    type Iter = std::vec::IntoIter<SocketAddr>;

    fn to_socket_addrs(&self) -> io::Result<Self::Iter> {
        (self.host.as_str(), self.port).to_socket_addrs()
    }
}

fn suggest<'a>(name: &str, names: impl Iterator<Item = &'a str> + Clone) -> String {
    match nearest(name, names.clone()) {
        Some(near) => format!("did you mean {near}?"),
        None => format!("name one of: {}", list(names)),
    }
}

fn list<'a>(mut names: impl Iterator<Item = &'a str>) -> String {
    let mut listed: Vec<_> = names.by_ref().take(MAX_LISTED).collect();
    listed.extend(names.next().map(|_| "…"));
    listed.join(", ")
}

const MAX_LISTED: usize = 16;
