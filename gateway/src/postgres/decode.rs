//! Turns the messages of `pgoutput`, version 1, into transactions of invalidations.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::Arc;

use tcmesh_config::KeyForm;

use super::changes::Changes;
use super::client::Reader;
use super::plan::{Plan, Watched};
use super::{Error, key};

/// The caches behind each table and partition, by its OID.
pub(super) type Routes = HashMap<u32, Vec<usize>>;

pub(super) struct Decoder {
    caches: Arc<[Watched]>,
    /// Of the messages that the feed writes to the WAL itself.
    prefix: String,
    relations: HashMap<u32, Vec<Column>>,
    xid: Option<u32>,
    changes: Changes,
    /// Each cause of a clear is logged once for each cache.
    told: HashSet<(usize, &'static str)>,
}

pub(super) struct Commit {
    pub xid: u32,
    /// Where its commit record begins and ends.
    pub start: u64,
    pub end: u64,
    pub changes: Changes,
}

impl Decoder {
    pub fn new(plan: &Plan) -> Self {
        Self {
            caches: plan.caches.clone(),
            prefix: plan.name.clone(),
            relations: HashMap::new(),
            xid: None,
            changes: Changes::default(),
            told: HashSet::new(),
        }
    }

    pub fn in_transaction(&self) -> bool {
        self.xid.is_some()
    }

    /// `message` may have been cut short, if it holds a huge row.
    pub fn decode(&mut self, message: &[u8], routes: &Routes) -> Result<Option<Commit>, Error> {
        let mut reader = Reader(message);
        match reader.u8()? {
            b'B' => {
                let _position_and_time = reader.bytes(16)?;
                self.xid = Some(reader.u32()?);
            }
            b'C' => {
                let _flags = reader.u8()?;
                return Ok(Some(Commit {
                    xid: self.xid.take().ok_or_else(Error::malformed)?,
                    start: reader.u64()?,
                    end: reader.u64()?,
                    changes: mem::take(&mut self.changes),
                }));
            }
            b'R' => {
                let (oid, columns) = relation(reader)?;
                self.relations.insert(oid, columns);
            }
            kind @ (b'I' | b'U' | b'D') => {
                let oid = reader.u32()?;
                let images = images(kind, reader);
                for &cache in self.caches_of(oid, routes) {
                    self.change(cache, oid, kind, &images);
                }
            }
            b'T' => {
                let (count, _options) = (reader.u32()?, reader.u8()?);
                for _ in 0..count {
                    for &cache in self.caches_of(reader.u32()?, routes) {
                        self.changes.clear(cache);
                    }
                }
            }
            b'M' => {
                let (transactional, _position) = (reader.u8()? == 1, reader.u64()?);
                if transactional && reader.string()? == self.prefix.as_bytes() {
                    let _length = reader.u32()?;
                    let named = |cache: &Watched| cache.name.as_bytes() == reader.0;
                    if let Some(cache) = self.caches.iter().position(named) {
                        self.changes.clear(cache);
                    }
                }
            }
            // A replication origin, and the name of a type.
            b'O' | b'Y' => {}
            _ => return Err(Error::malformed()),
        }
        Ok(None)
    }

    /// A relation that the catalog does not show, yet or any more, may belong to any cache.
    fn caches_of<'a>(&mut self, oid: u32, routes: &'a Routes) -> &'a [usize] {
        routes.get(&oid).map(Vec::as_slice).unwrap_or_else(|| {
            (0..self.caches.len()).for_each(|cache| self.changes.clear(cache));
            &[]
        })
    }

    fn change(&mut self, cache: usize, oid: u32, kind: u8, images: &Images<'_>) {
        if self.changes.is_cleared(cache) {
            return;
        }
        let columns = self.relations.get(&oid);
        let keys = columns.and_then(|columns| keys(&self.caches[cache], columns, kind, images));
        let Some(keys) = keys else {
            self.changes.clear(cache);
            return self.tell(cache, "a row's key is NULL or does not fit TABLE_KEY");
        };
        for key in keys {
            if let Some(cleared) = self.changes.add_key(cache, &key) {
                self.tell(cleared, "a transaction changes too many rows to list");
            }
        }
    }

    fn tell(&mut self, cache: usize, cause: &'static str) {
        if self.told.insert((cache, cause)) {
            let name = &self.caches[cache].name;
            tracing::warn!("clearing cache {name}, as always when {cause}");
        }
    }
}

struct Column {
    name: Vec<u8>,
    in_identity: bool,
    /// It may be `character(n)`, or a domain over that.
    may_be_padded: bool,
}

fn relation(mut reader: Reader<'_>) -> Result<(u32, Vec<Column>), Error> {
    let oid = reader.u32()?;
    let (_schema, _name, _identity) = (reader.string()?, reader.string()?, reader.u8()?);
    let columns = (0..reader.u16()?).map(|_| {
        let (flags, name) = (reader.u8()?, reader.string()?);
        let (kind, _modifier) = (reader.u32()?, reader.u32()?);
        Ok(Column {
            name: name.to_vec(),
            in_identity: flags & 1 == 1,
            may_be_padded: ![TEXT, VARCHAR].contains(&kind),
        })
    });
    Ok((oid, columns.collect::<Result<_, Error>>()?))
}

/// The row before and after a change. Whatever was cut off is missing from the end.
#[derive(Default)]
struct Images<'a> {
    /// An update has it only if the replica identity changed, is FULL or is stored out of line.
    old: Option<Vec<Value<'a>>>,
    new: Vec<Value<'a>>,
}

#[derive(Clone, Copy)]
enum Value<'a> {
    Text(&'a [u8]),
    /// Stored out of line, and as it was before.
    Unchanged,
    Null,
}

fn images(kind: u8, mut reader: Reader<'_>) -> Images<'_> {
    let mut images = Images::default();
    let mut read = || -> Result<(), Error> {
        if reader.u8()? != b'N' {
            tuple(&mut reader, images.old.insert(Vec::new()))?;
            if kind == b'D' || reader.u8()? != b'N' {
                return Ok(());
            }
        }
        tuple(&mut reader, &mut images.new)
    };
    // The key may lie in the part that arrived. If it does not, the cache is cleared.
    let _ = read();
    images
}

fn tuple<'a>(reader: &mut Reader<'a>, values: &mut Vec<Value<'a>>) -> Result<(), Error> {
    for _ in 0..reader.u16()? {
        values.push(match reader.u8()? {
            b'n' => Value::Null,
            b'u' => Value::Unchanged,
            b't' => {
                let length = reader.u32()?;
                Value::Text(reader.bytes(length as usize)?)
            }
            _ => return Err(Error::malformed()),
        });
    }
    Ok(())
}

/// Every key that a change touches, or `None` if one of them cannot be worked out.
fn keys(cache: &Watched, columns: &[Column], kind: u8, row: &Images<'_>) -> Option<Vec<Vec<u8>>> {
    let fields = &cache.table.key;
    let old = match kind {
        b'D' => Some(row.old.as_ref()?),
        _ => row.old.as_ref(),
    };
    let mut keys = Vec::new();
    for image in old.into_iter().chain((kind != b'D').then_some(&row.new)) {
        let (mut shown, mut trimmed) = (Vec::new(), Vec::new());
        for field in fields {
            let named = |column: &Column| column.name == field.column.as_bytes();
            let index = columns.iter().position(named)?;
            // Outside the identity, a change of the column would not show the key that it had.
            if kind != b'I' && !columns[index].in_identity {
                return None;
            }
            let value = match image.get(index)? {
                Value::Unchanged => old?.get(index)?,
                value => value,
            };
            let &Value::Text(mut text) = value else {
                return None;
            };
            shown.push(text);
            if columns[index].may_be_padded && matches!(field.form, KeyForm::Text { .. }) {
                while let Some(shorter) = text.strip_suffix(b" ") {
                    text = shorter;
                }
            }
            trimmed.push(text);
        }
        // An application may keep the blanks of a `character(n)` in its key, or not.
        keys.push(key::build(fields, cache.key_len, &trimmed)?);
        if shown != trimmed {
            keys.extend(key::build(fields, cache.key_len, &shown));
        }
    }
    Some(keys)
}

const TEXT: u32 = 25;
const VARCHAR: u32 = 1043;
