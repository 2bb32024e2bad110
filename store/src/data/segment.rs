//! The node's segment: finding the last run's, or making a new one.

use cachecore::internal::{self, Shelf};
use tcmesh_config::CacheFile;

use super::{Marks, Records, SLOT_BYTES, marks};
use crate::Error;

/// Which segment a node uses.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub(crate) shm_key: i32,
    /// In bytes.
    pub(crate) memory: u64,
    /// Of the keys' digests. All members have the same.
    pub(crate) seed: u64,
    /// Tells this node from another that had the same key before.
    pub(crate) tenant: u64,
}

impl Place {
    /// Removes the segment. Whoever has it open keeps it until they end.
    pub(crate) fn delete(&self) -> Result<(), Error> {
        match internal::delete(&self.file()?) {
            Ok(()) | Err(cachecore::Error::Missing { .. }) => Ok(()),
            Err(error) => Err(self.failed(error)),
        }
    }

    fn file(&self) -> Result<CacheFile, Error> {
        let kb = self.memory / 1024;
        let marks_kb = kb / MARKS_SHARE;
        let cache = |name: &str, kb: u64, key: usize, record: usize| {
            format!("CACHE_NAME={name}\nSIZE_MEM={kb}\nSIZE_KEY={key}\nSIZE_REC={record}\n")
                + "SIZE_HASH=1\nINV_TIMEOUT=0\n"
        };
        let text = format!("SHMKEY={:#x}\nIPCPERM=0600\n", self.shm_key)
            + &cache(RECORDS, kb - marks_kb, 16, SLOT_BYTES)
            + &cache(MARKS, marks_kb, 16, marks::BYTES)
            + &cache(MEMO, MEMO_KB, 1, 4096);
        CacheFile::parse("--memory", text.as_bytes())
            .map_err(|error| Error::usage(error.message(), "give another --memory"))
    }

    /// Begins every memo. A segment without it is not this node's, or has another format.
    fn label(&self) -> Vec<u8> {
        let words = [FORMAT, self.seed, self.tenant];
        words.map(u64::to_le_bytes).as_flattened().to_vec()
    }

    fn failed(&self, error: cachecore::Error) -> Error {
        let help = match error {
            cachecore::Error::Create { .. } => {
                "lower --memory, or raise the sysctls kernel.shmmax and kernel.shmall".into()
            }
            _ => format!(
                "`ipcs -m` shows its owner; if nothing uses it, run `ipcrm -M {:#x}`",
                self.shm_key
            ),
        };
        Error::system(error, help)
    }
}

pub(crate) struct Segment {
    pub(crate) records: Records,
    pub(crate) marks: Marks,
    pub(crate) memo: Memo,
    /// The memo of this node's last segment, if that had another size.
    pub(crate) inherited: Option<Vec<u8>>,
}

impl Segment {
    /// Takes over the last run's segment if it suits, and otherwise replaces it. `claim` refuses a
    /// segment that another process runs on, and holds until this process ends.
    pub(crate) fn open(place: &Place, claim: bool) -> Result<Self, Error> {
        use cachecore::Error::{Damaged, Missing, Unavailable, UnknownCache, Version};
        let file = place.file()?;
        let claimed = |segment: Self| match !claim || segment.memo.shelf.claim_segment() {
            true => Ok(segment),
            false => Err(Error::system(
                format_args!("another store runs on the segment {:#x}", place.shm_key),
                "stop it, or give this node another WcfServerPortTcp",
            )),
        };
        let old = internal::attach(&file).and_then(|old| {
            let same_size = (internal::Admin::new(&old)?.settings().differences(&file)).is_empty();
            Ok((Self::within(&old, place)?, same_size))
        });
        let mut inherited = None;
        match old {
            Ok((old, same_size)) => {
                let mut old = claimed(old)?;
                inherited = old.memo.read();
                if same_size && inherited.is_some() {
                    return Ok(old);
                }
                if old.records.places() > 0 {
                    tracing::info!("the segment was made with other settings, so it is replaced");
                }
            }
            Err(Missing { .. } | Unavailable | Version { .. } | Damaged { .. }) => {}
            Err(UnknownCache(_)) => {
                let key = place.shm_key;
                return Err(place.failed(cachecore::Error::Exists { key }));
            }
            Err(error) => return Err(place.failed(error)),
        }
        place.delete()?;
        let new = internal::create(&file).and_then(|new| Self::within(&new, place));
        let new = claimed(new.map_err(|error| place.failed(error))?)?;
        Ok(Self { inherited, ..new })
    }

    fn within(segment: &cachecore::Segment, place: &Place) -> Result<Self, cachecore::Error> {
        let shelf = |name| Shelf::new(&segment.cache(name)?);
        Ok(Self {
            records: Records {
                shelf: shelf(RECORDS)?,
                seed: place.seed,
                buffer: Vec::new(),
                newest: 0,
                evictions: 0,
            },
            marks: Marks::new(shelf(MARKS)?),
            memo: Memo {
                shelf: shelf(MEMO)?,
                label: place.label(),
                count: 0,
            },
            inherited: None,
        })
    }
}

/// A note for the next run. Two copies take turns, so a kill leaves one of them whole.
pub(crate) struct Memo {
    shelf: Shelf,
    label: Vec<u8>,
    count: u64,
}

impl Memo {
    pub(crate) fn read(&mut self) -> Option<Vec<u8>> {
        let copy = |key: u8| {
            let mut bytes = Vec::new();
            self.shelf.get(&[key], 0, usize::MAX, &mut bytes)?;
            let (count, note) =
                (bytes.get(1..)?.strip_prefix(&*self.label)?).split_first_chunk()?;
            Some((u64::from_le_bytes(*count), note.to_vec()))
        };
        let (count, note) = copy(0).max(copy(1))?;
        self.count = count;
        Some(note)
    }

    pub(crate) fn write(&mut self, note: &[u8]) {
        self.count = self.count.wrapping_add(1);
        let bytes = [&self.label, &self.count.to_le_bytes()[..], note].concat();
        let key = [(self.count % 2) as u8];
        if self.shelf.put(&key, &bytes, Shelf::NEVER, 0).is_err() {
            // An outdated note is worse than none, with which the next run starts empty.
            self.shelf.clear();
        }
    }
}

/// More would make more slots than a cache can have.
pub(crate) const MEMORY: std::ops::RangeInclusive<u64> = 1 << 20..=56 << 30;
/// Of records, marks and the memo. Any change to them needs a new number.
const FORMAT: u64 = 1;
const RECORDS: &str = "STORE_RECORDS";
const MARKS: &str = "STORE_MARKS";
const MEMO: &str = "STORE_MEMO";
const MARKS_SHARE: u64 = 16;
const MEMO_KB: u64 = 2048;
