//! The whole cluster's records, for the console and robots.

use tcmesh_monitor::{Error, Load, Record, Records, Target};

use super::{COMMAND_LIMIT, Handle};
use crate::clock;
use crate::cluster::wire::Id;
use crate::limits::{MAX_KEY, MAX_VALUE};
use crate::relay::Request;
use crate::resp::Reply;

impl Records for Handle {
    fn caches(&self) -> Result<Vec<String>, Error> {
        Ok(Vec::new())
    }

    fn get(&self, _: &str, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        Ok(match self.relay(Request::new([b"GET", key]))? {
            Reply::Bulk(value) => Some(value),
            _ => None,
        })
    }

    fn keys(&self, _: &str, prefix: &[u8], limit: usize) -> Result<Vec<Vec<u8>>, Error> {
        if prefix.len() > MAX_KEY {
            return Ok(Vec::new());
        }
        let escaped = prefix.iter().flat_map(|&byte| [b'\\', byte]);
        let pattern: Vec<u8> = escaped.chain([b'*']).collect();
        let mut keys = Vec::new();
        for owner in self.owners()? {
            let mut cursor = b"0".to_vec();
            while keys.len() < limit {
                let words: [&[u8]; 6] = [b"SCAN", &cursor, b"MATCH", &pattern, b"COUNT", b"4096"];
                let Reply::Array(page) = self.ask(owner, Request::new(words))? else {
                    break;
                };
                let Ok([Reply::Bulk(next), Reply::Array(found)]) = <[_; 2]>::try_from(page) else {
                    break;
                };
                keys.extend(found.into_iter().filter_map(|key| match key {
                    Reply::Bulk(key) => Some(key),
                    _ => None,
                }));
                cursor = next;
                if cursor == b"0" {
                    break;
                }
            }
        }
        keys.truncate(limit);
        Ok(keys)
    }

    fn count(&self, _: &str) -> Result<u64, Error> {
        let count = |owner| Ok(number(&self.ask(owner, Request::new(["DBSIZE"]))?));
        self.owners()?.into_iter().map(count).sum()
    }

    fn invalidate(&self, _: &str, target: &Target) -> Result<String, Error> {
        let found;
        let keys = match target {
            Target::All => {
                self.relay(Request::new(["FLUSHALL"]))?;
                return Ok("deleted every key".into());
            }
            Target::Tag(_) => return Err(no_tags()),
            Target::Keys(keys) => keys,
            Target::Prefix(prefix) => {
                found = self.keys("", prefix, usize::MAX)?;
                &found
            }
        };
        let delete = |key: &Vec<u8>| Ok(number(&self.relay(Request::new([b"DEL", &key[..]]))?));
        let deleted = keys.iter().map(delete).sum::<Result<u64, Error>>()?;
        Ok(format!("deleted {deleted}"))
    }

    fn begin_load(&self) -> Result<Box<dyn Load + '_>, Error> {
        Ok(Box::new(self.clone()))
    }
}

/// The store has no tickets: a robot's record is a write like any other.
impl Load for Handle {
    fn put(&mut self, record: &Record) -> Result<bool, Error> {
        if !record.tags.is_empty() {
            return Err(no_tags());
        }
        if record.value.len() > MAX_VALUE {
            return Err(Error::Usage("a value may have at most 64 MiB".into()));
        }
        let ttl_ms = record.ttl.map_or(0, |ttl| ttl.as_micros().div_ceil(1000));
        let ttl_ms = u64::try_from(ttl_ms).unwrap_or(u64::MAX);
        self.relay(Request::put(
            &record.key,
            &record.value,
            record.replicated,
            ttl_ms,
        ))?;
        Ok(true)
    }
}

impl Handle {
    fn relay(&self, request: Request) -> Result<Reply, Error> {
        checked(self.wait_for(COMMAND_LIMIT, async move |store| {
            store.relay(&request).await
        })?)
    }

    fn ask(&self, member: Id, request: Request) -> Result<Reply, Error> {
        let reply = self.wait_for(COMMAND_LIMIT, async move |store| {
            store.ask(member, &request).await
        })?;
        checked(reply.ok_or_else(|| Error::Failed("a node did not answer; try again".into()))?)
    }

    fn owners(&self) -> Result<Vec<Id>, Error> {
        // It ends once every owner has been heard, or has been replaced.
        self.relay(Request::new(["CLUSTER", "NODES"]))?;
        self.wait_for(COMMAND_LIMIT, async |store| {
            let members = store.node.borrow_mut().members(clock::now());
            let owners = members.iter().filter(|member| !member.shards.is_empty());
            owners.map(|member| member.card.id).collect()
        })
    }
}

fn checked(reply: Reply) -> Result<Reply, Error> {
    let Reply::Error(error) = reply else {
        return Ok(reply);
    };
    Err(match error.split_once(' ') {
        Some(("ERR" | "OOM", text)) => Error::Usage(text.into()),
        Some((_, text)) => Error::Failed(text.into()),
        None => Error::Failed(error),
    })
}

fn number(reply: &Reply) -> u64 {
    match reply {
        Reply::Integer(number) => number.unsigned_abs(),
        _ => 0,
    }
}

fn no_tags() -> Error {
    Error::Usage("the store's keys have no tags\n  help: give keys a common prefix instead".into())
}
