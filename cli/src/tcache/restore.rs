//! `pfmtcacherestore`: loads backups into the room that the caches have free.
//!
//! Every file is checked before any is loaded. What is in a cache is newer than any backup, so a
//! restore never replaces it, and stops storing when the free slots are used up.

use std::fs::File;
use std::io::{self, BufReader};
use std::path::PathBuf;
use std::time::Duration;

use cachecore::internal::{self, Opened};
use cachecore::{Cache, Error, Put, PutOptions, Segment, Ticket};

use super::folder::Folder;
use super::format::{Entry, Header, Reader};
use super::report::{self, Progress, Report};
use super::{Config, each, select};
use crate::exit::{Failure, Outcome};
use crate::output;

/// Load this node's caches from ./YYYYMMDD/NAME
#[derive(clap::Parser)]
#[command(name = "pfmtcacherestore", version, arg_required_else_help = true)]
pub struct Args {
    /// The day of the backup
    #[arg(short = 'd', value_name = "YYYYMMDD", value_parser = day)]
    day: String,
    /// Which of that day's files
    #[arg(short = 't', value_name = "ALL|NAME|PREFIX*")]
    target: String,
    #[command(flatten)]
    config: Config,
}

/// Restores each cache that is asked for.
pub fn run(
    Args {
        day,
        target,
        config,
    }: Args,
) -> Outcome {
    let segment = internal::attach(&config.read()?)?;
    let folder = Folder::of_day(&day);
    let missing = |what: String| {
        Failure::usage(what)
            .help("run this where pfmtcachebackup ran, with a day and a name that `ls` shows there")
    };
    let shown = folder.path().display();
    let names = (folder.caches())
        .map_err(|cause| missing(format!("cannot read the folder {shown}: {cause}")))?;
    let names = select(&target, names);
    // One ticket serves the whole segment. Being from before the work, it undoes no invalidation
    // that comes during it.
    let ticket = match (names.is_empty(), segment.cache_names()?.first()) {
        (false, Some(any)) => segment.cache(any)?.ticket()?,
        _ => return Err(missing(format!("no backup in {shown} matches {target:?}"))),
    };
    let backups = (names
        .iter()
        .map(|name| Backup::check(folder.file_of(name), name)))
    .collect::<Result<Vec<_>, _>>()
    .map_err(|failure| {
        failure.help("nothing was restored; use another day's backup, or leave this file out")
    })?;
    Ok(each(backups, |backup| backup.restore(&segment, ticket)))
}

/// A file that was whole when it was checked.
struct Backup {
    path: PathBuf,
    header: Header,
    records: u64,
}

impl Backup {
    fn check(path: PathBuf, cache: &str) -> Result<Self, Failure> {
        let read = || {
            let mut reader = Reader::new(BufReader::new(File::open(&path)?))?;
            if reader.header.cache != cache {
                let other = &reader.header.cache;
                return Err(io::Error::other(format!(
                    "it is a backup of the cache {other:?}"
                )));
            }
            let (mut progress, mut records) = (Progress::new(format!("Checking {cache}"), None), 0);
            while reader.next()?.is_some() {
                records += 1;
                progress.step();
            }
            Ok((reader.header, records))
        };
        let (header, records) = read().map_err(|cause| unusable(&path, cause))?;
        Ok(Self {
            path,
            header,
            records,
        })
    }

    fn restore(&self, segment: &Segment, ticket: Ticket) -> Result<(), Failure> {
        let Header {
            made,
            key_len,
            cache: name,
        } = &self.header;
        let (cache, started) = (segment.cache(name)?, report::now());
        let size_key = cache.key_len()?;
        if size_key != *key_len as usize {
            let why = format!("its keys have {key_len} bytes, and SIZE_KEY is {size_key}");
            return Err(
                unusable(&self.path, why).help("let this cache fill from the database instead")
            );
        }
        output::warning(format_args!(
            "the backup of {name} is {} old, and may hold rows that have changed since",
            report::span(report::wall_ms().saturating_sub(*made) / 1000)
        ));

        // Noted first, or a newer record that is evicted meanwhile would give way to its old self.
        let mut fates = Vec::new();
        self.pass("Comparing", |_, entry| {
            fates.push(
                Opened::new(&cache)?
                    .holds(entry.key)?
                    .then_some(Fate::Present),
            );
            Ok(())
        })?;
        let stats = cache.stats()?;
        let mut room = stats.slots.saturating_sub(stats.used_slots);
        self.pass("Restoring", |nth, entry| {
            if let Some(fate @ None) = fates.get_mut(nth) {
                *fate = Some(store(&cache, entry, ticket, &mut room)?);
            }
            Ok(())
        })?;
        // A nearly full index, or another process, may have pushed out some that were stored.
        if cache.stats()?.evictions != stats.evictions {
            self.pass("Counting", |nth, entry| {
                if let Some(Some(fate @ Fate::Stored)) = fates.get_mut(nth)
                    && !Opened::new(&cache)?.holds(entry.key)?
                {
                    *fate = Fate::NoRoom;
                }
                Ok(())
            })?;
        }

        let count = |wanted| fates.iter().filter(|&&fate| fate == Some(wanted)).count() as u64;
        let failed = [
            ("NO ROOM", count(Fate::NoRoom)),
            ("EXPIRED", count(Fate::Expired)),
            ("ALREADY CACHED", count(Fate::Present)),
            ("INVALIDATED", count(Fate::Invalidated)),
        ];
        Report {
            cache: name,
            file: &self.path,
            started,
            succeeded: count(Fate::Stored),
            failed: &failed,
        }
        .print()
    }

    /// Goes through the records again, with their numbers.
    fn pass(
        &self,
        doing: &str,
        mut visit: impl FnMut(usize, &Entry<'_>) -> Result<(), Error>,
    ) -> Result<(), Failure> {
        let unreadable = |cause| unusable(&self.path, cause);
        let file = File::open(&self.path).map_err(unreadable)?;
        let mut reader = Reader::new(BufReader::new(file)).map_err(unreadable)?;
        if reader.header != self.header {
            return Err(
                unusable(&self.path, "a new backup replaced it meanwhile").help("run this again")
            );
        }
        let mut progress =
            Progress::new(format!("{doing} {}", self.header.cache), Some(self.records));
        let mut nth = 0;
        while let Some(entry) = reader.next().map_err(unreadable)? {
            visit(nth, &entry)?;
            progress.step();
            nth += 1;
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Stored,
    NoRoom,
    Expired,
    Present,
    Invalidated,
}

/// Stores a record if it fits in `room` slots, and takes them from there.
fn store(cache: &Cache, entry: &Entry<'_>, ticket: Ticket, room: &mut u64) -> Result<Fate, Error> {
    // To `PutOptions`, no time at all means for ever.
    let ttl = match entry
        .expires
        .map(|time| time.saturating_sub(report::wall_ms()))
    {
        Some(0) => return Ok(Fate::Expired),
        left => Duration::from_millis(left.unwrap_or(0)),
    };
    let slots =
        Opened::new(cache)?.slots_for(entry.key.len() + entry.value.len(), entry.tags.len());
    if slots > *room {
        return Ok(Fate::NoRoom);
    }
    let mut options = PutOptions::new();
    internal::tag_hashes(
        internal::if_absent(options.ticket(ticket).ttl(ttl)),
        &entry.tags,
    );
    Ok(match cache.put_with(entry.key, entry.value, &options) {
        Ok(Put::Stored) => {
            *room -= slots;
            Fate::Stored
        }
        Ok(Put::Refused) if Opened::new(cache)?.holds(entry.key)? => Fate::Present,
        Ok(Put::Refused) => Fate::Invalidated,
        Err(Error::Busy) => Fate::Present,
        Err(Error::NoRoom { .. }) => Fate::NoRoom,
        Err(error) => return Err(error),
    })
}

fn unusable(path: &std::path::Path, why: impl std::fmt::Display) -> Failure {
    Failure::other(format_args!("cannot restore {}: {why}", path.display()))
}

/// Only digits, so that it names no other folder.
fn day(text: &str) -> Result<String, &'static str> {
    match text.len() == 8 && text.bytes().all(|byte| byte.is_ascii_digit()) {
        true => Ok(text.to_owned()),
        false => Err("write the day as eight digits, such as 20260131"),
    }
}
