//! `tcmesh put`: stores one record on this node.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use cachecore::{Put, PutOptions};
use tcmesh_config::Settings;

use crate::exit::{Exit, Outcome};
use crate::output;
use crate::record::{self, Spelling};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Its CACHE_NAME
    cache: String,
    /// Padded with NULs to SIZE_KEY
    key: OsString,
    /// What follows the key in the record
    #[arg(allow_negative_numbers = true)]
    value: OsString,
    /// Seconds until it expires, in place of the cache's TTL; 0 is never
    #[arg(long, value_name = "SECS", value_parser = record::seconds)]
    ttl: Option<Duration>,
    /// A tag to invalidate it by; may be repeated
    #[arg(long = "tag", value_name = "T")]
    tags: Vec<OsString>,
    #[command(flatten)]
    spelling: Spelling,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    let (key, value) = (
        args.spelling.read(&args.key)?,
        args.spelling.read(&args.value)?,
    );
    let mut options = PutOptions::new();
    if let Some(ttl) = args.ttl {
        options.ttl(ttl);
    }
    for tag in &args.tags {
        options.tag(tag.as_bytes());
    }
    match record::cache(settings, &args.cache)?.put_with(key, value, &options)? {
        Put::Stored => Ok(Exit::Done),
        Put::Refused => {
            output::message("refused: the key was invalidated less than INV_TIMEOUT ago");
            Ok(Exit::No)
        }
    }
}
