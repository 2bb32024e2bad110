//! From topology and certificate folder to a member's settings and its dial plan.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use tcmesh_config::{Address, CacheFile, Topology};

use super::Error;
use crate::cert::{Credentials, Date, Folder, Identity};
use crate::link::{self, Expect};
use crate::protocol::{Cousin, Gateway, Role, Settings};

/// Everything that one daemon takes from files, read and checked.
#[derive(Clone, Debug)]
pub struct Setup {
    pub(super) settings: Settings,
    pub(super) credentials: Credentials,
    pub(super) listen: SocketAddr,
    pub(super) role: Role,
    pub(super) targets: Vec<Target>,
    topology: Topology,
    gso: bool,
}

/// An address to dial, and who must be there.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Target {
    pub address: Address,
    pub expect: Expect,
}

impl Setup {
    /// For the agent of the node `name`. It dials its cousins.
    pub fn node(
        topology: Topology,
        name: &str,
        certs: &Path,
        cache: &CacheFile,
    ) -> Result<Self, Error> {
        let node = topology.node(name)?;
        if !node.is_cousin {
            return Err(Error::NotACousin(node.name.clone()));
        }
        let listen = node.listen;
        let mut setup = Self::new(topology, Role::Node, name, listen, certs)?;
        let limits = cache
            .caches
            .iter()
            .map(|cache| u64::from(cache.stale_limit) * 1000);
        setup.settings.stale_limit_ms = limits.filter(|limit| *limit > 0).min();
        setup.credentials = setup.credentials.without_remote_domains();
        Ok(setup)
    }

    /// For the gateway `name`. It dials its domain's agents, the other gateways there, and its
    /// remote addresses. The backup is dialled along with the first, so it is ready when needed.
    pub fn gateway(topology: Topology, name: &str, certs: &Path) -> Result<Self, Error> {
        let entry = topology.gateway(name)?.clone();
        let mut setup = Self::new(topology, Role::Gateway, name, entry.listen, certs)?;
        let siblings = setup
            .topology
            .gateways
            .iter()
            .filter(|other| other.name != name);
        let siblings = siblings.map(|other| Target::member(&other.name, &other.reach));
        setup.targets.extend(siblings);
        let remotes = entry.remote.into_iter().chain(entry.backup);
        setup.targets.extend(remotes.map(|address| Target {
            address,
            expect: Expect::RemoteDomain,
        }));
        setup.targets.dedup();
        Ok(setup)
    }

    fn new(
        topology: Topology,
        role: Role,
        name: &str,
        listen: SocketAddr,
        certs: &Path,
    ) -> Result<Self, Error> {
        let folder = Folder::new(certs);
        let credentials = Credentials::load(&folder, name)?;
        let mut settings = Settings::new(credentials.identity().domain, &topology.name, name);
        settings
            .cousins
            .extend(topology.cousins().map(|node| Cousin {
                name: node.name.clone(),
                read_only: node.read_only,
            }));
        for gateway in &topology.gateways {
            settings.gateways.push(Gateway {
                name: gateway.name.clone(),
                // Our own come from the credentials, so that links and member cannot disagree.
                trusts: match gateway.name == name {
                    true => credentials.remote_domains().collect(),
                    false => folder.trusted(&gateway.name)?,
                },
                feed: gateway.feed.is_some(),
            });
        }
        if let Some(limit) = topology.timing.check_limit {
            let limit = u64::try_from(limit.as_millis()).unwrap_or(u64::MAX);
            settings.max_interval_ms = settings.max_interval_ms.min(limit);
        }
        let cousins = topology.cousins().filter(|node| node.name != name);
        let targets = cousins.map(|node| Target::member(&node.name, &node.reach));
        Ok(Self {
            targets: targets.collect(),
            settings,
            credentials,
            listen,
            role,
            topology,
            gso: true,
        })
    }

    /// Switches UDP segmentation offload. Only the setup that a daemon starts with counts.
    pub fn with_gso(self, gso: bool) -> Self {
        Self { gso, ..self }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    /// What `peer` is to this member, if it is anything. A remote CA never makes anyone a cousin.
    pub(super) fn role_of(&self, peer: &Identity) -> Option<Role> {
        if peer.domain != self.settings.domain {
            return (self.role == Role::Gateway).then_some(Role::Gateway);
        }
        let mut members = self.other_members();
        members.find_map(|(name, role)| (name == peer.name).then_some(role))
    }

    pub(super) fn other_members(&self) -> impl Iterator<Item = (&str, Role)> {
        let Settings {
            cousins,
            gateways,
            name: own,
            ..
        } = &self.settings;
        let nodes = cousins.iter().map(|node| (&*node.name, Role::Node));
        let gateways = gateways
            .iter()
            .map(|gateway| (&*gateway.name, Role::Gateway));
        nodes.chain(gateways).filter(move |(name, _)| name != own)
    }

    pub(super) fn link_options(&self) -> link::Options {
        let mut options = link::Options::new(ALPN);
        options.gso = self.gso;
        let timing = self.topology.timing;
        let limits = timing.redial_limit.into_iter().chain(timing.connect_limit);
        options.answer_timeout = limits.fold(options.answer_timeout, Duration::min);
        options
    }

    pub(super) fn log_warnings(&self) {
        for warning in &self.topology.warnings {
            tracing::warn!("{warning}");
        }
        let name = &self.settings.name;
        let relays = (self.settings.gateways.iter()).any(|own| own.name == *name && !own.feed);
        if relays && self.credentials.remote_domains().next().is_none() {
            tracing::warn!(
                "{name} trusts no other domain, so no invalidation passes through it; \
                 run `tcmesh cert trust {name} CA_PEM`, then send it SIGHUP"
            );
        }
        self.log_expiries();
    }

    pub(super) fn log_expiries(&self) {
        let expiries = self.credentials.expiries();
        for warning in expiries
            .iter()
            .filter_map(|expiry| expiry.warning(Date::now()))
        {
            tracing::warn!("{warning}");
        }
    }
}

impl Target {
    fn member(name: &str, address: &Address) -> Self {
        Self {
            address: address.clone(),
            expect: Expect::Member(name.to_owned()),
        }
    }
}

/// The version of the greeting and the framing. Frames carry the protocol's own.
pub(super) const ALPN: &[u8] = b"tcmesh/1";
