//! Reads Tmax domain files into a [`Topology`].
//!
//! `tokens` and `syntax` turn each file into entries, `document` lays the files over one another,
//! `routes` follows services to groups and gateways, and `build` gives types to what they reach.
//! Most of a real file is about other things, so a fault is kept with its entry and becomes an
//! error only when that entry turns out to concern the cache.

mod build;
mod document;
mod nats;
mod routes;
mod section;
mod syntax;
mod tokens;

use crate::error::{Error, Place};
use crate::{CacheFile, Topology, text};
use document::Document;

pub(crate) fn read(files: &[(&str, &[u8])], cache: Option<&CacheFile>) -> Result<Topology, Error> {
    let Some((first, _)) = files.first() else {
        return Err(Error::unreadable(
            "no domain file is named",
            "pass --domain FILE or set TCMESH_DOMAIN",
        ));
    };
    let layers = files
        .iter()
        .map(|(name, bytes)| syntax::parse(name, &text::decode(name, bytes)?))
        .collect::<Result<_, _>>()?;
    build::topology(&Document::merge(Place::file(first), layers)?, cache)
}
