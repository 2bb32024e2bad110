//! Keys and values as they are typed and printed: as they are, or in hexadecimal.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use cachecore::{Cache, Segment, internal};
use tcmesh_config::Settings;

use crate::exit::Failure;

/// Attaches the segment of the cache file.
pub fn segment(settings: &Settings) -> Result<Segment, Failure> {
    Ok(internal::attach(&settings.cache_file()?)?)
}

/// One of its caches.
pub fn cache(settings: &Settings, name: &str) -> Result<Cache, Failure> {
    Ok(segment(settings)?.cache(name)?)
}

/// The `--hex` flag.
#[derive(clap::Args, Clone, Copy)]
pub struct Spelling {
    /// Take and print keys, prefixes and values in hexadecimal
    #[arg(long)]
    hex: bool,
}

impl Spelling {
    /// The bytes that an argument stands for.
    pub fn read(self, text: &OsStr) -> Result<Vec<u8>, Failure> {
        if !self.hex {
            return Ok(text.as_bytes().to_vec());
        }
        hex::decode(text.as_bytes()).map_err(|_| {
            Failure::usage(format_args!("{text:?} is not hexadecimal"))
                .help("with --hex, write two digits for each byte")
        })
    }

    /// Bytes as they are to be printed.
    pub fn show(self, bytes: Vec<u8>) -> Vec<u8> {
        if self.hex {
            hex::encode(bytes).into_bytes()
        } else {
            bytes
        }
    }
}

/// Reads a number of seconds, with or without a fraction.
pub fn seconds(text: &str) -> Result<std::time::Duration, String> {
    let time = text
        .parse()
        .ok()
        .and_then(|seconds| std::time::Duration::try_from_secs_f64(seconds).ok());
    time.ok_or_else(|| "write a number of seconds, such as 10 or 0.5".to_owned())
}
