//! Describes any graph of domains, and writes its domain files and cache files.

use std::fmt::Write;
use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use super::{Member, Role, free};
use crate::exit::Failure;

/// Domains, their nodes and the gateways between them. Any field may be changed before it is written.
///
/// The names of nodes and gateways are unique in the whole plan.
#[derive(Debug, Clone)]
pub struct Plan {
    /// Where new nodes listen.
    pub ip: IpAddr,
    /// What follows the keys of the mesh in a new node's cache file: settings, then caches.
    pub caches: String,
    pub nodes: Vec<NodePlan>,
    pub gateways: Vec<GatewayPlan>,
    /// Items for every `*DOMAIN` entry, such as `BLOCKTIME = 5`.
    pub domain_items: String,
    /// Items for every NATS gateway, such as its `URL`.
    pub backbone_items: String,
}

#[derive(Debug, Clone)]
pub struct NodePlan {
    pub name: String,
    pub domain: String,
    pub ip: IpAddr,
    pub port: u16,
    pub shm_key: i32,
    pub caches: String,
    /// More items for its `*NODE` entry, such as `READ_ONLY = Y`.
    pub items: String,
}

#[derive(Debug, Clone)]
pub struct GatewayPlan {
    pub name: String,
    pub node: String,
    pub port: u16,
    /// The gateways whose domains it trusts.
    pub remotes: Vec<String>,
    pub dial: Dial,
}

/// What a gateway's entry says to dial.
#[derive(Debug, Clone, Copy)]
pub enum Dial {
    /// Its first remote, with the second as the backup.
    Remotes,
    /// This address, where something passes packets on.
    Via(SocketAddr),
    /// Nothing: it only answers.
    Never,
    /// The NATS servers of [`Plan::backbone_items`].
    Backbone,
}

impl Plan {
    pub fn new(ip: IpAddr, caches: &str) -> Self {
        Self {
            ip,
            caches: caches.to_owned(),
            nodes: Vec::new(),
            gateways: Vec::new(),
            domain_items: String::new(),
            backbone_items: String::new(),
        }
    }

    /// Adds nodes to a domain, each with a free port and segment key.
    pub fn add_nodes(&mut self, domain: &str, names: &[&str]) -> Result<(), Failure> {
        for name in names {
            self.nodes.push(NodePlan {
                name: (*name).to_owned(),
                domain: domain.to_owned(),
                ip: self.ip,
                port: free::port(self.ip)?,
                shm_key: free::shm_key()?,
                caches: self.caches.clone(),
                items: String::new(),
            });
        }
        Ok(())
    }

    /// Adds two gateways that dial each other, each given as its name and its node.
    pub fn add_link(&mut self, one: (&str, &str), other: (&str, &str)) -> Result<(), Failure> {
        for ((name, node), (remote, _)) in [(one, other), (other, one)] {
            self.gateways.push(GatewayPlan {
                name: name.to_owned(),
                node: node.to_owned(),
                port: free::port(self.ip)?,
                remotes: vec![remote.to_owned()],
                dial: Dial::Remotes,
            });
        }
        Ok(())
    }

    /// Adds a NATS gateway on `node`. It and all the others trust one another.
    pub fn add_to_backbone(&mut self, name: &str, node: &str) -> Result<(), Failure> {
        let mut remotes = Vec::new();
        for other in &mut self.gateways {
            if matches!(other.dial, Dial::Backbone) {
                other.remotes.push(name.to_owned());
                remotes.push(other.name.clone());
            }
        }
        self.gateways.push(GatewayPlan {
            name: name.to_owned(),
            node: node.to_owned(),
            port: free::port(self.ip)?,
            remotes,
            dial: Dial::Backbone,
        });
        Ok(())
    }

    /// Where the gateway `name` listens.
    pub fn gateway_address(&self, name: &str) -> Result<SocketAddr, Failure> {
        let gateway = self.gateway(name)?;
        Ok(SocketAddr::new(self.host_of(gateway)?.ip, gateway.port))
    }

    /// Writes a folder for each domain under `root`, and returns who runs from those files.
    pub fn write(&self, root: &Path) -> Result<Vec<Member>, Failure> {
        let certs = |node: &NodePlan| root.join(&node.domain).join("certs");
        let member = |name: &str, node: &NodePlan, role| Member {
            name: name.to_owned(),
            domain: root.join(&node.domain).join("domain.m"),
            certs: certs(node),
            role,
        };

        let mut members = Vec::new();
        for node in &self.nodes {
            let config = root.join(&node.domain).join(format!("{}.cfg", node.name));
            save(&config, &cache_file(node))?;
            let member = member(&node.name, node, Role::Node { config });
            save(&member.domain, &self.domain_file(&node.domain)?)?;
            members.push(member);
        }
        for gateway in &self.gateways {
            let mut trusts = Vec::new();
            for remote in &gateway.remotes {
                trusts.push(certs(self.host_of(self.gateway(remote)?)?));
            }
            members.push(member(
                &gateway.name,
                self.host_of(gateway)?,
                Role::Gateway { trusts },
            ));
        }
        Ok(members)
    }

    fn domain_file(&self, domain: &str) -> Result<String, Failure> {
        // Writing to a `String` cannot fail.
        let mut text = format!("*DOMAIN\n{domain}  {}\n\n*NODE\n", self.domain_items);
        for node in self.nodes.iter().filter(|node| node.domain == domain) {
            let _ = writeln!(
                text,
                "{}  IP = \"{}\", TPORTNO = {}  {}",
                node.name, node.ip, node.port, node.items
            );
        }
        text.push_str("\n*GATEWAY\n");
        for gateway in &self.gateways {
            if self.host_of(gateway)?.domain != domain {
                continue;
            }
            let GatewayPlan {
                name, node, port, ..
            } = gateway;
            let kind = match gateway.dial {
                Dial::Backbone => format!("NATS, {}", self.backbone_items),
                _ => "TMAXNONTX".to_owned(),
            };
            let _ = write!(
                text,
                "{name}  NODENAME = {node}, GWTYPE = {kind}, PORTNO = {port}"
            );
            for (address, prefix) in self.dialled(gateway)?.iter().zip(["", "BACKUP_"]) {
                let (ip, port) = (address.ip(), address.port());
                let _ = write!(
                    text,
                    ",\n    {prefix}RGWADDR = \"{ip}\", {prefix}RGWPORTNO = {port}"
                );
            }
            text.push('\n');
        }
        Ok(text)
    }

    fn dialled(&self, gateway: &GatewayPlan) -> Result<Vec<SocketAddr>, Failure> {
        match gateway.dial {
            Dial::Remotes => gateway
                .remotes
                .iter()
                .map(|remote| self.gateway_address(remote))
                .collect(),
            Dial::Via(address) => Ok(vec![address]),
            Dial::Never | Dial::Backbone => Ok(Vec::new()),
        }
    }

    fn gateway(&self, name: &str) -> Result<&GatewayPlan, Failure> {
        let found = self.gateways.iter().find(|gateway| gateway.name == name);
        found.ok_or_else(|| Failure::other(format_args!("the plan has no gateway {name}")))
    }

    fn host_of(&self, gateway: &GatewayPlan) -> Result<&NodePlan, Failure> {
        let found = self.nodes.iter().find(|node| node.name == gateway.node);
        found.ok_or_else(|| Failure::other(format_args!("the plan has no node {}", gateway.node)))
    }
}

fn cache_file(node: &NodePlan) -> String {
    format!(
        "SHMKEY={:#x}\nINVALIDATE_TYPE=1\nAGENT_SVC=SPFMAGENT\n{}",
        node.shm_key, node.caches
    )
}

fn save(path: &Path, text: &str) -> Result<(), Failure> {
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(path, text))
        .map_err(|cause| Failure::other(format_args!("cannot write {}: {cause}", path.display())))
}
