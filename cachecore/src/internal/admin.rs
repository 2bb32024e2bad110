//! The operator's side of a segment.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tcmesh_config::CacheFile;

use crate::attachment::Attachment;
use crate::layout::State;
use crate::log::Change;
use crate::peers::Progress;
use crate::settings::{CANARY, Settings, random};
use crate::sys::clock;
use crate::table::Claimant;
use crate::{Error, Invalidation, Segment, lifecycle};

pub fn attach(file: &CacheFile) -> Result<Segment, Error> {
    Segment::attach(file)
}

pub fn attach_or_create(file: &CacheFile) -> Result<Segment, Error> {
    Segment::attach_or_create(file)
}

/// Fails, and changes nothing, if the segment exists.
pub fn create(file: &CacheFile) -> Result<Segment, Error> {
    Ok(Segment::new(file, lifecycle::create(file)?))
}

pub fn delete(file: &CacheFile) -> Result<(), Error> {
    lifecycle::delete(file.shm_key)
}

/// The bytes that a segment made from this file takes.
pub fn size_for(file: &CacheFile) -> usize {
    crate::layout::Layout::of(&Settings::new(file)).size
}

/// A view of the segment that has the key when the view is made.
pub struct Admin {
    segment: Segment,
    attachment: Arc<Attachment>,
}

impl Admin {
    pub fn new(segment: &Segment) -> Result<Self, Error> {
        Ok(Self {
            attachment: Arc::clone(segment.live()?),
            segment: segment.clone(),
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.attachment.settings
    }

    /// In bytes.
    pub fn size(&self) -> usize {
        self.attachment.mapping.len()
    }

    pub fn has_access(&self) -> bool {
        self.attachment.header.is_open()
    }

    /// Switches reads and puts on or off.
    pub fn set_access(&self, on: bool) -> Result<(), Error> {
        let (from, to) = if on {
            (State::NoAccess, State::Open)
        } else {
            (State::Open, State::NoAccess)
        };
        self.attachment.header.change(from, to);
        if self.attachment.is_live() {
            Ok(())
        } else {
            Err(Error::Unavailable)
        }
    }

    /// Frees the slots that dead writers left claimed in this cache, and returns how many.
    pub fn recover(&self, cache: &str) -> Result<u64, Error> {
        let area = self
            .attachment
            .cache(cache)
            .ok_or_else(|| Error::UnknownCache(cache.to_owned()))?;
        Ok(area.table.recover(&self.attachment.owners))
    }

    /// False if the semaphores were removed, so that deaths can no longer be seen.
    pub fn sees_deaths(&self) -> bool {
        self.attachment.owners.work()
    }

    /// `None` if it has never moved, and zero without a mesh.
    pub fn frontier_age(&self) -> Option<Duration> {
        if !self.attachment.has_mesh() {
            return Some(Duration::ZERO);
        }
        let frontier = self
            .attachment
            .caches
            .first()?
            .table
            .common
            .frontier
            .load(SeqCst);
        (frontier > 0).then(|| Duration::from_millis(clock::now_ms().saturating_sub(frontier)))
    }

    pub fn agent(&self) -> AgentState {
        let owner = self.attachment.header.agent.0.owner.load(SeqCst);
        if owner == 0 || self.attachment.owners.is_dead(owner) {
            AgentState::Absent
        } else if self.attachment.agent_has_pulse() {
            AgentState::Running
        } else {
            AgentState::Stalled
        }
    }

    /// What the agent last published, which may be long ago.
    pub fn agent_status(&self) -> Option<Vec<u8>> {
        let status = &self.attachment.status;
        (0..STATUS_TRIES)
            .take_while(|_| status.version() != 0)
            .find_map(|_| {
                status.read().or_else(|| {
                    std::thread::sleep(POLL);
                    None
                })
            })
    }

    /// Hands the agent a short request, and waits for its reply. A request is void once this returns.
    pub fn ask_agent(&self, request: &[u8], limit: Duration) -> Option<Vec<u8>> {
        let Attachment {
            request: mailbox,
            reply,
            log,
            leases,
            owners,
            ..
        } = &*self.attachment;
        let deadline = clock::now() + limit;
        let left = || Some(deadline.saturating_sub(clock::now())).filter(|left| !left.is_zero());
        let _turn =
            std::iter::from_fn(left).find_map(|left| leases.take_or_wait(MAILBOX, owners, left))?;
        let id = random().to_le_bytes();
        let expiry = (deadline.as_millis() as u64).to_le_bytes();
        let may_answer = || left().is_some() && self.attachment.agent_runs();
        (may_answer() && mailbox.write(&[&id, &expiry, request].concat())).then_some(())?;
        let answer = || Some(reply.read()?.strip_prefix(&id)?.to_vec());
        while answer().is_none() && may_answer() {
            log.urge();
            std::thread::sleep(POLL);
        }
        // A caller who is told that nobody answered must not find it done later.
        mailbox.write(&[]);
        answer()
    }

    /// Has every other node read the canary `id`, after planting it if so told. The answers are
    /// the witnesses in [`Admin::progress`]; see [`Admin::saw_canary`].
    pub fn probe(&self, id: u64, plant: bool) -> Result<Invalidation, Error> {
        self.segment
            .cache(CANARY)?
            .send(Change::Probe { id, plant })
    }

    /// Whether a node with this witness hit the canary `id`; `None` if it answers another probe.
    pub fn saw_canary(witness: u64, id: u64) -> Option<bool> {
        (witness & !1 == id << 1).then_some(witness & 1 == 1)
    }

    /// Every other node's place in this node's log.
    pub fn progress(&self) -> Vec<(String, Progress)> {
        self.attachment.peers.read().unwrap_or_default()
    }

    /// The place that a node must reach to have applied this invalidation.
    pub fn position(invalidation: &Invalidation) -> u64 {
        invalidation.position
    }

    /// Runs `work` while no other process on the node runs work of this name. `None` if one does.
    pub fn exclusively<T>(&self, name: &str, work: impl FnOnce() -> T) -> Option<T> {
        let Attachment { leases, owners, .. } = &*self.attachment;
        let _turn = leases.take_or_wait(
            crate::table::tag_hash(name.as_bytes()),
            owners,
            Duration::from_millis(100),
        )?;
        Some(work())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AgentState {
    Running,
    /// Its process is there, and has not moved for some seconds.
    Stalled,
    Absent,
}

const MAILBOX: u64 = 0x6d61_696c_626f_7821;
const POLL: Duration = Duration::from_millis(1);
const STATUS_TRIES: usize = 200;
