//! A node's state, as `tcmesh status --json` gives it. Scripts read these fields: add, never change.

use std::time::Duration;

use cachecore::internal::{Admin, AgentState};
use cachecore::{Segment, Stats};
use serde::{Deserialize, Serialize};
use tcmesh_mesh::daemon::LinkStatus;
use tcmesh_mesh::protocol::{Settings, Status};
use tcmesh_monitor::mesh::some_of;

use crate::request::Request;

#[derive(Clone, Debug, Serialize)]
pub struct NodeStatus {
    #[serde(flatten)]
    pub mesh: MeshStatus,
    pub in_sync: bool,
    pub agent: Liveness,
    /// `None` until every origin has been heard.
    pub frontier_age_ms: Option<u64>,
    /// The smallest of the caches' limits; `None` if all are off.
    pub stale_limit_ms: Option<u64>,
    /// False while reads and puts are switched off.
    pub access: bool,
    pub caches: Vec<CacheStatus>,
}

impl NodeStatus {
    /// Asks the agent, and leaves out the caches, whose counting looks at every slot.
    pub fn without_caches(segment: &Segment) -> Result<Self, cachecore::Error> {
        let admin = Admin::new(segment)?;
        let agent = match admin.agent() {
            _ if admin.settings().agent_service.is_none() => Liveness::NotNeeded,
            AgentState::Running if Request::Status.send(&admin).is_ok() => Liveness::Running,
            AgentState::Running | AgentState::Stalled => Liveness::Stalled,
            AgentState::Absent => Liveness::Absent,
        };
        let published = admin
            .agent_status()
            .and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let mut mesh: MeshStatus = published.unwrap_or_default();
        if agent != Liveness::Running {
            mesh = mesh.without_agent();
        }
        let stale_limit = admin
            .settings()
            .smallest_stale_limit()
            .map(|limit| Duration::from_secs(limit.into()));
        let age = admin.frontier_age();
        let young = stale_limit.is_none_or(|limit| age.is_some_and(|age| age < limit / 2));
        Ok(Self {
            in_sync: agent == Liveness::NotNeeded || mesh.caught_up && young,
            mesh,
            agent,
            frontier_age_ms: age.map(|age| age.as_millis() as u64),
            stale_limit_ms: stale_limit.map(|limit| limit.as_millis() as u64),
            access: admin.has_access(),
            caches: Vec::new(),
        })
    }

    pub fn with_caches(mut self, segment: &Segment) -> Result<Self, cachecore::Error> {
        for name in segment.cache_names()? {
            let stats = segment.cache(&name)?.stats()?;
            self.caches.push(CacheStatus::new(name, &stats));
        }
        Ok(self)
    }

    /// Why the node is not in sync, as a sentence.
    pub fn trouble(&self) -> Option<String> {
        let why = match self.agent {
            _ if self.in_sync => return None,
            Liveness::Stalled => "its agent does not answer".into(),
            Liveness::Absent => "its agent is not running".into(),
            _ if self.mesh.held_by.is_empty() => "it is catching up".into(),
            _ => format!("it waits for {}", some_of(&self.mesh.held_by)),
        };
        Some(format!("{} is not in sync: {why}.", self.name()))
    }

    pub fn name(&self) -> &str {
        match &*self.mesh.node {
            "" => "This node",
            name => name,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Liveness {
    Running,
    /// Its process is there, and does not answer.
    Stalled,
    Absent,
    /// The cache file has no `AGENT_SVC`.
    NotNeeded,
}

#[derive(Clone, Debug, Serialize)]
pub struct CacheStatus {
    pub name: String,
    pub records: u64,
    pub hits: u64,
    pub misses: u64,
    pub hidden_records: u64,
    pub slots: u64,
    pub used_slots: u64,
    pub refused_puts: u64,
    pub evictions: u64,
    pub clears: u64,
}

impl CacheStatus {
    pub(crate) fn new(name: String, stats: &Stats) -> Self {
        Self {
            name,
            records: stats.records,
            hits: stats.hits,
            misses: stats.misses,
            hidden_records: stats.hidden_records,
            slots: stats.slots,
            used_slots: stats.used_slots,
            refused_puts: stats.refused_puts,
            evictions: stats.evictions,
            clears: stats.clears,
        }
    }
}

/// The part that only the agent knows. It travels through the segment, perhaps between releases.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct MeshStatus {
    /// Empty until an agent has run.
    pub node: String,
    pub domain: String,
    pub caught_up: bool,
    /// Who holds the frontier back, worst first.
    pub held_by: Vec<String>,
    /// Members of this domain whose files differ from ours.
    pub disagreeing: Vec<String>,
    pub peers: Vec<PeerStatus>,
    pub origins: Vec<OriginStatus>,
}

impl MeshStatus {
    pub fn new(settings: &Settings, status: Status, links: Vec<LinkStatus>) -> Self {
        let peers = links.into_iter().map(|link| PeerStatus {
            name: link.name,
            connected: link.reason.is_none(),
            reason: link.reason,
        });
        let origins = status.origins.into_iter().map(|origin| OriginStatus {
            name: origin.name,
            reachable: origin.reachable,
            frontier_age_ms: origin.frontier_age_ms,
            behind: origin.unconfirmed > 0,
            read_only: origin.read_only,
            retired: origin.retired,
        });
        Self {
            node: settings.name.clone(),
            domain: settings.domain_name.clone(),
            caught_up: status.caught_up,
            held_by: status.held_by,
            disagreeing: status.disagreeing,
            peers: peers.collect(),
            origins: origins.collect(),
        }
    }

    /// What is still true of an agent's last word when it has gone.
    fn without_agent(self) -> Self {
        let peers = self.peers.into_iter().map(|peer| PeerStatus {
            name: peer.name,
            connected: false,
            reason: Some("this node's agent is not running".into()),
        });
        Self {
            node: self.node,
            domain: self.domain,
            peers: peers.collect(),
            ..Self::default()
        }
    }
}

/// A cousin or a gateway of this domain.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PeerStatus {
    pub name: String,
    pub connected: bool,
    /// Why not.
    pub reason: Option<String>,
}

/// Another node of any linked domain.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct OriginStatus {
    pub name: String,
    pub reachable: bool,
    /// How long ago everything that it had accepted was applied here.
    pub frontier_age_ms: Option<u64>,
    /// It has not yet confirmed all of this node's invalidations.
    pub behind: bool,
    pub read_only: bool,
    pub retired: bool,
}
