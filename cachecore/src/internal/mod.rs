//! What tcmesh's own daemons, tools and C library need beyond the public API.
//!
//! None of this is for applications: it may change in any release.

mod admin;
mod opened;
mod port;
mod records;
mod shelf;

pub use self::admin::{Admin, AgentState, attach, attach_or_create, create, delete, size_for};
pub use self::opened::{Opened, get_plain};
pub use self::port::{Bell, Letter, Port};
pub use self::records::{
    PatchError, hash_lists, if_absent, last_key_len, patch, record_bytes, record_tags, tag_hashes,
    void_ticket,
};
pub use self::shelf::{Shelf, Shelved};
pub use crate::cursors::{Cursor, Origin};
pub use crate::log::Change;
pub use crate::peers::Progress;
pub use crate::settings::{CANARY, CacheSettings, Settings, random};
pub use crate::sys::clock::now;

/// The most tags that a record may have.
pub const MAX_TAGS: usize = crate::table::MAX_TAGS;
