//! The segment, as the protocol's source and sink.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use cachecore::internal::{self, CacheSettings, Change, Port};
use tcmesh_mesh::protocol::{Batch, ClearCause, Cursor, DomainId, Op, Origin, Sink, Source};

use crate::meter::Meter;

/// One thread uses all clones, so the lock is never contended.
#[derive(Clone)]
pub(crate) struct Bridge {
    port: Arc<Mutex<Port>>,
    /// Caches whose `SIZE_KEY` was seen to differ on another node.
    warned: HashSet<String>,
    meter: Arc<Meter>,
}

impl Bridge {
    pub(crate) fn new(port: Port, meter: Arc<Meter>) -> Self {
        Self {
            port: Arc::new(Mutex::new(port)),
            warned: HashSet::new(),
            meter,
        }
    }

    pub(crate) fn port(&self) -> MutexGuard<'_, Port> {
        self.port.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Source for Bridge {
    fn incarnation(&self) -> u64 {
        self.port().settings().incarnation
    }

    fn head(&mut self) -> u64 {
        self.port().head()
    }

    fn read(&mut self, after: u64, max_bytes: usize) -> Option<Batch> {
        let mut ops = Vec::new();
        let to = self.port().read(after, max_bytes, |cache, change| {
            push(&mut ops, cache, change)
        })?;
        Some(Batch { to, ops })
    }

    fn is_live(&mut self) -> bool {
        self.port().is_live()
    }
}

impl Sink for Bridge {
    fn apply(&mut self, origin: &Origin, ops: &[Op]) -> Option<u64> {
        let port = self.port.lock().unwrap_or_else(PoisonError::into_inner);
        let mut witness = None;
        for op in ops {
            let (cache, change) = match op {
                Op::Keys { cache, keys, .. } => (cache, Change::Keys(keys)),
                Op::Clear { cache } => (cache, Change::Clear),
                Op::Lost { cache } => (cache, Change::Lost),
                Op::Tag { cache, tag } => (cache, Change::Tag(*tag)),
                Op::Prefix { cache, prefix } => (cache, Change::Prefix(prefix)),
                &Op::Probe { id, plant } => {
                    witness = Some(port.probe(id, plant));
                    continue;
                }
            };
            // Nodes may differ in their list of caches.
            let Some(ours) = port.key_len(cache) else {
                continue;
            };
            let fits = match op {
                Op::Keys { key_len, keys, .. } => {
                    *key_len as usize == ours && keys.len().is_multiple_of(ours)
                }
                Op::Prefix { prefix, .. } => prefix.len() <= ours,
                _ => true,
            };
            if !fits && self.warned.insert(cache.clone()) {
                tracing::warn!(
                    "SIZE_KEY of {cache} is {ours} here and differs on {}, so each of its invalidations \
                     clears the cache; give it one SIZE_KEY on every node",
                    origin.name
                );
            }
            if !fits {
                self.meter.count_mismatch();
            } else if change == Change::Lost {
                self.meter.count_loss();
            }
            port.apply(cache, if fits { change } else { Change::Lost });
        }
        witness
    }

    fn clear_all(&mut self, cause: ClearCause) {
        tracing::info!(cause = cause.as_str(), "clearing every cache");
        let port = self.port();
        match cause {
            // The batch may hold keys whose commits are still to come.
            ClearCause::Unreadable => port.lose_all(),
            _ => port.clear_all(),
        }
    }

    fn load_cursors(&mut self) -> Vec<(Origin, Cursor)> {
        let translate = |(origin, cursor): (internal::Origin, internal::Cursor)| {
            let (domain, name) = (DomainId(origin.domain), origin.name);
            let internal::Cursor {
                incarnation,
                position,
                notes: spare,
            } = cursor;
            (
                Origin { domain, name },
                Cursor {
                    incarnation,
                    position,
                    spare,
                },
            )
        };
        self.port().cursors().into_iter().map(translate).collect()
    }

    fn save_cursor(&mut self, origin: &Origin, cursor: Cursor) {
        let Cursor {
            incarnation,
            position,
            spare: notes,
        } = cursor;
        let cursor = internal::Cursor {
            incarnation,
            position,
            notes,
        };
        if !self.port().save_cursor(&stored(origin), cursor) {
            tracing::debug!(
                "no room for the cursor of {}; a restart will clear",
                origin.name
            );
        }
    }

    fn remove_cursor(&mut self, origin: &Origin) {
        self.port().remove_cursor(&stored(origin));
    }

    fn set_frontier(&mut self, time: u64) {
        self.port().set_frontier(Duration::from_millis(time));
    }
}

/// Adds a log entry to a batch, and returns about how many bytes that adds to its frame.
fn push(ops: &mut Vec<Op>, settings: &CacheSettings, change: Change<'_>) -> usize {
    if let (Change::Keys(more), Some(Op::Keys { cache, keys, .. })) = (change, ops.last_mut())
        && *cache == settings.name
    {
        keys.extend_from_slice(more);
        return more.len();
    }
    let cache = settings.name.clone();
    let (op, bytes) = match change {
        Change::Keys(keys) => (
            Op::Keys {
                cache,
                key_len: settings.size_key,
                keys: keys.to_vec(),
            },
            keys.len(),
        ),
        Change::Prefix(prefix) => (
            Op::Prefix {
                cache,
                prefix: prefix.to_vec(),
            },
            prefix.len(),
        ),
        Change::Clear => (Op::Clear { cache }, 0),
        Change::Lost => (Op::Lost { cache }, 0),
        Change::Tag(tag) => (Op::Tag { cache, tag }, 0),
        Change::Probe { id, plant } => (Op::Probe { id, plant }, 0),
        Change::Barrier => return 0,
    };
    ops.push(op);
    OP_OVERHEAD + settings.name.len() + bytes
}

fn stored(origin: &Origin) -> internal::Origin {
    internal::Origin {
        domain: origin.domain.0,
        name: origin.name.clone(),
    }
}

const OP_OVERHEAD: usize = 16;
