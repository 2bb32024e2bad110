//! A node as the monitor, the console and the robots see it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use cachecore::internal::{self, Admin};
use cachecore::{Cache, Put, PutOptions, Segment, Ticket};
use tcmesh_config::CacheFile;
use tcmesh_monitor::caches::{self, Survey};
use tcmesh_monitor::mesh::{self, Member};
use tcmesh_monitor::view::span;
use tcmesh_monitor::{Backend, Error, Health, Latency, Load, Record, Records, Snapshot, Target};

use crate::meter::Meter;
use crate::status::{CacheStatus, Liveness, NodeStatus};

/// It goes through the segment like any application, so it shares nothing with the mesh's thread.
pub struct Node {
    file: CacheFile,
    /// Attached at the first use, since the agent may still have to make it.
    segment: OnceLock<Segment>,
    survey: Survey,
    /// Inside the agent's process.
    agent: Option<(Member, Arc<Meter>)>,
}

impl Node {
    /// From outside the agent's process.
    pub fn new(file: CacheFile) -> Self {
        Self {
            file,
            segment: OnceLock::new(),
            survey: Survey::default(),
            agent: None,
        }
    }

    pub(crate) fn of_agent(file: CacheFile, member: Member, meter: Arc<Meter>) -> Self {
        Self {
            agent: Some((member, meter)),
            ..Self::new(file)
        }
    }

    fn segment(&self) -> Result<&Segment, Error> {
        if let Some(segment) = self.segment.get() {
            return Ok(segment);
        }
        let segment = internal::attach(&self.file)?;
        Ok(self.segment.get_or_init(|| segment))
    }

    fn status(&self) -> Result<NodeStatus, Error> {
        Ok(NodeStatus::without_caches(self.segment()?)?)
    }

    fn cache(&self, name: &str) -> Result<Cache, Error> {
        Ok(self.segment()?.cache(name)?)
    }
}

impl Backend for Node {
    fn health(&self) -> Health {
        match self.status() {
            Ok(status) => match status.trouble() {
                None => Health::Ready,
                Some(why) if status.agent == Liveness::Stalled => Health::Stuck(why),
                Some(why) => Health::NotReady(why),
            },
            Err(error) => Health::NotReady(error.to_string()),
        }
    }

    fn snapshot(&self) -> Result<Snapshot, Error> {
        // The count may take long, so it comes before what must be fresh.
        let counted = self.survey.take(self.segment()?)?;
        let mut status = self.status()?;
        let mut snapshot = Snapshot::default();
        snapshot.view.name = status.name().to_owned();
        // An agent that is stuck leaves the segment's side of the story, which is worth having then.
        if let Some((member, meter)) = self
            .agent
            .as_ref()
            .filter(|_| status.agent == Liveness::Running)
        {
            snapshot = member.snapshot(&member.report()?, status.stale_limit_ms);
            meter.write(&mut snapshot.metrics);
        } else {
            let down = status
                .mesh
                .peers
                .iter()
                .filter_map(|peer| Some((&peer.name, peer.reason.as_ref()?)));
            snapshot
                .view
                .warnings
                .extend(down.map(|(name, why)| format!("No link to {name}: {why}")));
        }
        add_frontier(&mut snapshot, &status);
        for (name, stats) in counted {
            caches::write_metrics(&mut snapshot.metrics, &name, &stats);
            snapshot.view.caches.push(caches::view(&name, &stats));
            status.caches.push(CacheStatus::new(name, &stats));
        }
        mesh::conclude(&mut snapshot, status.trouble());
        snapshot.status =
            serde_json::to_value(status).map_err(|cause| Error::Failed(cause.to_string()))?;
        Ok(snapshot)
    }

    fn describe(&self) -> Result<Vec<(&'static str, String)>, Error> {
        let mut lines = match &self.agent {
            Some((member, _)) => member.describe(),
            None => {
                let status = self.status()?;
                let agent = match status.agent {
                    Liveness::Running => "running",
                    Liveness::Stalled => "does not answer",
                    Liveness::Absent => "not running",
                    Liveness::NotNeeded => "not needed",
                };
                let known = |text: String| {
                    if text.is_empty() {
                        "(not known)".into()
                    } else {
                        text
                    }
                };
                vec![
                    ("Name", known(status.mesh.node)),
                    ("Domain", known(status.mesh.domain)),
                    ("Agent", agent.into()),
                ]
            }
        };
        let size = Admin::new(self.segment()?)?.size();
        lines.push((
            "Segment",
            format!("SHMKEY {:#x}, {} KB", self.file.shm_key, size / 1024),
        ));
        lines.push(("Caches", self.caches()?.join(", ")));
        Ok(lines)
    }

    fn records(&self) -> Option<&dyn Records> {
        Some(self)
    }

    fn latency(&self) -> Option<&Latency> {
        self.agent.as_ref().map(|(_, meter)| &meter.confirmation)
    }
}

impl Records for Node {
    fn caches(&self) -> Result<Vec<String>, Error> {
        Ok(self.segment()?.cache_names()?)
    }

    fn get(&self, cache: &str, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.cache(cache)?.get(key)?.hit())
    }

    fn keys(&self, cache: &str, prefix: &[u8], limit: usize) -> Result<Vec<Vec<u8>>, Error> {
        let mut keys = Vec::new();
        for record in self.cache(cache)?.iter()? {
            let record = record?;
            if keys.len() == limit {
                break;
            }
            if record.key().starts_with(prefix) {
                let padding = record
                    .key()
                    .iter()
                    .rev()
                    .take_while(|&&byte| byte == 0)
                    .count();
                keys.push(record.key()[..record.key().len() - padding].to_vec());
            }
        }
        Ok(keys)
    }

    fn count(&self, cache: &str) -> Result<u64, Error> {
        Ok(self.cache(cache)?.stats()?.records)
    }

    fn invalidate(&self, cache: &str, target: &Target) -> Result<String, Error> {
        let cache = self.cache(cache)?;
        let invalidation = match target {
            Target::Keys(keys) => cache.invalidate_many(keys),
            Target::Tag(tag) => cache.invalidate_tag(tag),
            Target::Prefix(prefix) => cache.invalidate_prefix(prefix),
            Target::All => cache.invalidate_all(),
        };
        match invalidation?.wait() {
            outcome if outcome.is_confirmed() => Ok(outcome.to_string()),
            outcome => Err(Error::Unconfirmed(format!(
                "invalidated here and queued, but {outcome}"
            ))),
        }
    }

    fn begin_load(&self) -> Result<Box<dyn Load + '_>, Error> {
        let mut tickets = HashMap::new();
        for name in self.caches()? {
            let cache = self.cache(&name)?;
            let ticket = cache.ticket()?;
            tickets.insert(name, (cache, ticket));
        }
        Ok(Box::new(Tickets(tickets)))
    }
}

struct Tickets(HashMap<String, (Cache, Ticket)>);

impl Load for Tickets {
    fn put(&mut self, record: &Record) -> Result<bool, Error> {
        if record.replicated {
            return Err(Error::Usage(
                "only the store replicates records; a cache's stay on their node".into(),
            ));
        }
        let unknown = || cachecore::Error::UnknownCache(record.cache.clone());
        let (cache, ticket) = self.0.get(&record.cache).ok_or_else(unknown)?;
        let mut options = PutOptions::new();
        options.ticket(*ticket);
        if let Some(ttl) = record.ttl {
            options.ttl(ttl);
        }
        for tag in &record.tags {
            options.tag(tag);
        }
        Ok(cache.put_with(&record.key, &record.value, &options)? == Put::Stored)
    }
}

fn add_frontier(Snapshot { view, metrics, .. }: &mut Snapshot, status: &NodeStatus) {
    let seconds = |ms: Option<u64>| ms.map_or(f64::INFINITY, |ms| ms as f64 / 1000.0);
    metrics
        .gauge(
            "tcmesh_frontier_age_seconds",
            "How long ago all that was accepted anywhere was applied here.",
        )
        .add(&[], seconds(status.frontier_age_ms));
    metrics
        .gauge(
            "tcmesh_stale_limit_seconds",
            "The smallest STALE_LIMIT of the caches.",
        )
        .add(&[], seconds(status.stale_limit_ms));
    let facts = [
        (
            "Frontier age",
            status.frontier_age_ms.map_or("none yet".into(), span),
        ),
        (
            "Stale limit",
            status.stale_limit_ms.map_or("off".into(), span),
        ),
    ];
    view.facts.splice(..0, facts);
    if !status.access {
        view.warnings
            .insert(0, "Access to the caches is switched off.".into());
    }
}
