//! `pfmtcachebackup`: writes caches to files while they are in use.

use std::io::{self, BufWriter};

use cachecore::{Cache, internal};

use super::folder::Folder;
use super::format::{Entry, Header, Writer};
use super::report::{self, Progress, Report};
use super::{Config, each, select};
use crate::exit::{Failure, Outcome};

/// Write this node's caches to ./YYYYMMDD/NAME, while they are in use
#[derive(clap::Parser)]
#[command(name = "pfmtcachebackup", version, arg_required_else_help = true)]
pub struct Args {
    /// Which caches
    #[arg(short = 't', value_name = "ALL|NAME|PREFIX*")]
    target: String,
    #[command(flatten)]
    config: Config,
}

/// Backs up each cache that is asked for.
pub fn run(Args { target, config }: Args) -> Outcome {
    let segment = internal::attach(&config.read()?)?;
    let names = select(&target, segment.cache_names()?);
    if names.is_empty() {
        return Err(Failure::usage(format_args!("no cache matches {target:?}"))
            .help("`pfmtcacheadmin -s` lists the caches; put quotes around a PREFIX*"));
    }
    let folder = Folder::of_day(&report::today());
    folder.prepare().map_err(|cause| {
        Failure::other(format_args!(
            "cannot use the folder {}: {cause}",
            folder.path().display()
        ))
        .help("run this in a folder that you may write to")
    })?;
    Ok(each(names, |name| back_up(&segment.cache(&name)?, &folder)))
}

fn back_up(cache: &Cache, folder: &Folder) -> Result<(), Failure> {
    let (name, started) = (cache.name(), report::now());
    let file = folder.file_of(name);
    let unwritable = |cause: io::Error| {
        Failure::other(format_args!("cannot write {}: {cause}", file.display()))
            .help("make room, or run this in another folder; an earlier backup is unharmed")
    };
    let records = cache.iter()?;
    let header = Header {
        made: report::wall_ms(),
        key_len: cache.key_len()? as u32,
        cache: name.to_owned(),
    };
    let draft = folder.draft().map_err(unwritable)?;
    let mut writer = Writer::new(BufWriter::new(draft.as_file()), &header).map_err(unwritable)?;
    let mut progress = Progress::new(format!("Backing up {name}"), Some(cache.stats()?.records));
    // Read before each record, so that a stop in between cannot lengthen its life.
    let mut now = report::wall_ms();
    for record in records {
        let record = record?;
        let entry = Entry {
            expires: record
                .ttl()
                .map(|left| now.saturating_add(left.as_millis() as u64)),
            tags: internal::record_tags(&record).to_vec(),
            key: record.key(),
            value: record.value(),
        };
        writer.add(&entry).map_err(unwritable)?;
        progress.step();
        now = report::wall_ms();
    }
    let succeeded = writer.finish().map_err(unwritable)?;
    folder.publish(draft, name).map_err(unwritable)?;
    drop(progress);
    Report {
        cache: name,
        file: &file,
        started,
        succeeded,
        failed: &[],
    }
    .print()
}
