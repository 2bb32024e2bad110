//! `tcmesh get`: prints one record of this node.

use std::ffi::OsString;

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
    #[command(flatten)]
    spelling: Spelling,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    let key = args.spelling.read(&args.key)?;
    let Some(value) = record::cache(settings, &args.cache)?.get(key)?.hit() else {
        output::message("miss");
        return Ok(Exit::No);
    };
    let mut line = args.spelling.show(value);
    line.push(b'\n');
    output::bytes(&line)?;
    Ok(Exit::Done)
}
