//! The shape of a simulated mesh.

use fastrand::Rng;
use tcmesh_mesh::protocol::{Cousin, DomainId, Gateway, Peer, Role, Settings};

/// Hosts are numbered in the order that they are added.
#[derive(Clone, Debug)]
pub struct Plan {
    pub hosts: Vec<HostPlan>,
    /// Pairs of gateways in different domains.
    pub bridges: Vec<(usize, usize)>,
    /// Entries that a log holds before it is overrun.
    pub log_capacity: usize,
    pub relay_buffer: usize,
    /// Each member knows only its own trusts, as when certificate folders are not copied around.
    pub blind: bool,
    /// Every domain has the same display name.
    pub same_names: bool,
}

#[derive(Clone, Debug)]
pub struct HostPlan {
    pub domain: usize,
    pub name: String,
    pub part: Part,
    pub stale_limit: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Node,
    ReadOnly,
    Gateway,
    Feed,
}

impl Part {
    pub fn caches(self) -> bool {
        matches!(self, Self::Node | Self::ReadOnly)
    }

    pub fn writes(self) -> bool {
        matches!(self, Self::Node | Self::Feed)
    }
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            hosts: Vec::new(),
            bridges: Vec::new(),
            log_capacity: usize::MAX,
            relay_buffer: 1 << 20,
            blind: false,
            same_names: false,
        }
    }
}

impl Plan {
    /// Nodes are called `n0`, `n1` and so on within each domain, gateways `g0` and feeds `f0`.
    pub fn add(&mut self, domain: usize, part: Part) -> usize {
        let letter = match part {
            Part::Node | Part::ReadOnly => 'n',
            Part::Gateway => 'g',
            Part::Feed => 'f',
        };
        let alike = |host: &&HostPlan| host.domain == domain && host.name.starts_with(letter);
        self.hosts.push(HostPlan {
            domain,
            name: format!("{letter}{}", self.hosts.iter().filter(alike).count()),
            part,
            stale_limit: DEFAULT_STALE_LIMIT,
        });
        self.hosts.len() - 1
    }

    /// Domains in a row with `nodes` nodes each. The nodes are numbered first, then the gateways.
    pub fn chain(domains: usize, nodes: usize) -> Self {
        let mut plan = Self::default();
        for index in 0..domains * nodes {
            plan.add(index / nodes, Part::Node);
        }
        for domain in (0..domains).filter(|_| domains > 1) {
            let gateway = plan.add(domain, Part::Gateway);
            plan.bridges
                .extend((domain > 0).then(|| (gateway - 1, gateway)));
        }
        plan
    }

    /// Every pair of hosts that keeps a link.
    pub(crate) fn pairs(&self) -> Vec<(usize, usize)> {
        let all = (0..self.hosts.len()).flat_map(|b| (0..b).map(move |a| (a, b)));
        let inside = all.filter(|&(a, b)| self.hosts[a].domain == self.hosts[b].domain);
        inside.chain(self.bridges.iter().copied()).collect()
    }

    pub(crate) fn peer(&self, host: usize) -> Peer {
        let host = &self.hosts[host];
        Peer {
            domain: domain_id(host.domain),
            name: host.name.clone(),
            role: match host.part.caches() {
                true => Role::Node,
                false => Role::Gateway,
            },
        }
    }

    /// What `host` reads from files that leave out the hosts in `omitted`.
    pub(crate) fn settings(&self, host: usize, omitted: &[usize]) -> Settings {
        let own = &self.hosts[host];
        let domain_name = format!("d{}", if self.same_names { 0 } else { own.domain });
        let mut settings = Settings::new(domain_id(own.domain), domain_name, &own.name);
        settings.stale_limit_ms = own.part.caches().then_some(own.stale_limit);
        settings.relay_buffer = self.relay_buffer;
        for (index, other) in self.hosts.iter().enumerate() {
            if other.domain != own.domain || omitted.contains(&index) {
                continue;
            }
            let name = other.name.clone();
            if other.part.caches() {
                let read_only = other.part == Part::ReadOnly;
                settings.cousins.push(Cousin { name, read_only });
                continue;
            }
            let ends = self.bridges.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
            let trusts = ends
                .filter(|&(near, far)| near == index && !omitted.contains(&far))
                .filter(|_| index == host || !self.blind)
                .map(|(_, far)| domain_id(self.hosts[far].domain));
            settings.gateways.push(Gateway {
                name,
                trusts: trusts.collect(),
                feed: other.part == Part::Feed,
            });
        }
        settings
    }
}

/// One to four domains in a random tree, often with further bridges that make rings.
pub(crate) fn random_plan(rng: &mut Rng, gentle: bool) -> Plan {
    let mut plan = Plan {
        relay_buffer: [0, 500, 1 << 20][rng.usize(..3)],
        blind: rng.u8(..4) == 0,
        same_names: rng.u8(..4) == 0,
        ..Plan::default()
    };
    if !gentle && rng.bool() {
        plan.log_capacity = rng.usize(1..6);
    }
    let domains = [1, 1, 2, 2, 2, 3, 3, 4][rng.usize(..8)];
    let mut gateways: Vec<Vec<usize>> = Vec::new();
    for domain in 0..domains {
        plan.add(domain, Part::Node);
        for _ in 0..[rng.usize(1..4), rng.usize(..2)][usize::from(domains > 1)] {
            plan.add(
                domain,
                if rng.u8(..4) == 0 {
                    Part::ReadOnly
                } else {
                    Part::Node
                },
            );
        }
        if rng.u8(..10) == 0 {
            plan.add(domain, Part::Feed);
        }
        let count = usize::from(domains > 1) + usize::from(rng.u8(..3) == 0);
        gateways.push(
            (0..count)
                .map(|_| plan.add(domain, Part::Gateway))
                .collect(),
        );
    }
    let mut bridge = |rng: &mut Rng, gateway: usize, domain: usize| {
        let other = gateways[domain][rng.usize(..gateways[domain].len())];
        let pair = (gateway.min(other), gateway.max(other));
        if !plan.bridges.contains(&pair) {
            plan.bridges.push(pair);
        }
    };
    for (domain, own) in gateways.iter().enumerate().filter(|_| domains > 1) {
        for (index, &gateway) in own.iter().enumerate() {
            if index == 0 && domain > 0 {
                let earlier = rng.usize(..domain);
                bridge(rng, gateway, earlier);
            }
            if index > 0 || rng.u8(..3) == 0 {
                let other = (domain + rng.usize(1..domains)) % domains;
                bridge(rng, gateway, other);
            }
        }
    }
    let limit = [1000, 2000, 3000, 3000][rng.usize(..4)];
    for host in &mut plan.hosts {
        host.stale_limit = if rng.u8(..4) == 0 { 2 * limit } else { limit };
    }
    plan
}

fn domain_id(domain: usize) -> DomainId {
    DomainId((domain as u128 + 1).to_le_bytes())
}

const DEFAULT_STALE_LIMIT: u64 = 10_000;
