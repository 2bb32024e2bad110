//! What can go wrong. A miss and a refused put are not among it.

use std::io;

/// Why a call failed. [`Error::help`] says what to do about it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// `TCACHECONF` is not set, or the cache file cannot be read.
    #[error("{0}")]
    NoConfig(String),
    /// The cache file is wrong. The text gives the line, the cause and the remedy.
    #[error("{0}")]
    BadConfig(String),
    /// No segment has the cache file's `SHMKEY`.
    #[error("there is no segment with SHMKEY {key:#x}")]
    Missing { key: i32 },
    /// The segment is being created or removed.
    #[error("the segment is being created or removed")]
    Unavailable,
    /// The segment to be created exists.
    #[error("a segment with SHMKEY {key:#x} exists already")]
    Exists { key: i32 },
    /// The key names another program's segment.
    #[error("the segment with SHMKEY {key:#x} was not made by tcmesh")]
    Foreign { key: i32 },
    /// The segment's layout is not this library's.
    #[error(
        "the segment with SHMKEY {key:#x} has layout {found}, and this build reads layout {}",
        crate::layout::VERSION
    )]
    Version { key: i32, found: u64 },
    /// The segment's header was overwritten.
    #[error("the segment with SHMKEY {key:#x} is damaged")]
    Damaged { key: i32 },
    /// Only its creator and root may remove a segment.
    #[error("the segment with SHMKEY {key:#x} belongs to another user")]
    NotOwner { key: i32 },
    /// The kernel refused a segment of this many bytes.
    #[error("cannot create a segment of {size} bytes with SHMKEY {key:#x}: {source}")]
    Create {
        key: i32,
        size: usize,
        source: io::Error,
    },
    /// A system call failed.
    #[error("cannot {action} the segment with SHMKEY {key:#x}: {source}")]
    System {
        action: &'static str,
        key: i32,
        source: io::Error,
    },
    /// An operator has switched reads and puts off.
    #[error("access to the caches is switched off")]
    NoAccess,
    /// The segment has no cache of this name.
    #[error("there is no cache named {0:?}")]
    UnknownCache(String),
    /// A key or prefix is longer than `SIZE_KEY`.
    #[error("the key has {len} bytes, and SIZE_KEY is {size_key}")]
    KeyTooLong { len: usize, size_key: usize },
    /// A record has more tags than can be stored.
    #[error("a record may have at most {} tags", crate::table::MAX_TAGS)]
    TooManyTags,
    /// The record is larger than the cache, or writers hold all of its slots.
    #[error("the cache has no room for a record of {len} bytes")]
    NoRoom { len: usize },
    /// Other writers of the same key kept getting in the way.
    #[error("others are writing the same record")]
    Busy,
    /// The domain file declares that this node never invalidates.
    #[error("this node is READ_ONLY, so it may not invalidate")]
    ReadOnly,
}

impl Error {
    /// What to do next, where the message does not say.
    pub fn help(&self) -> Option<&'static str> {
        Some(match self {
            Self::NoConfig(_) | Self::BadConfig(_) | Self::TooManyTags => return None,
            Self::Missing { .. } => "start `tcmesh agent`, or run `tcmesh segment create`",
            Self::Unavailable | Self::Busy => "try again",
            Self::Exists { .. } => "to start afresh, run `tcmesh segment delete` first",
            Self::Foreign { .. } => {
                "choose another SHMKEY, or remove that segment with the tool that made it"
            }
            Self::Version { .. } | Self::Damaged { .. } => {
                "run `tcmesh segment delete`, then create it with the build that your programs use"
            }
            Self::NotOwner { .. } => "run this as that user or as root",
            Self::Create { .. } => {
                "lower SIZE_MEM, or raise the sysctls kernel.shmmax and kernel.shmall"
            }
            Self::System { .. } => {
                "check that IPCPERM lets this user read and write; `ipcs` shows the owner"
            }
            Self::NoAccess => "`pfmtcacheadmin -t` switches it on again",
            Self::UnknownCache(_) => {
                "`tcmesh status` lists the caches; a new one needs a new segment"
            }
            Self::KeyTooLong { .. } => "shorten the key, or raise SIZE_KEY on every node",
            Self::NoRoom { .. } => "raise SIZE_MEM",
            Self::ReadOnly => {
                "invalidate on another node, or remove READ_ONLY from the domain file"
            }
        })
    }

    /// Whether the cache is out of service, as opposed to being used wrongly.
    pub(crate) fn is_outage(&self) -> bool {
        !matches!(
            self,
            Self::UnknownCache(_) | Self::KeyTooLong { .. } | Self::TooManyTags
        )
    }

    pub(crate) fn config(error: tcmesh_config::Error) -> Self {
        match error.is_unreadable() {
            true => Self::NoConfig(error.to_string()),
            false => Self::BadConfig(error.to_string()),
        }
    }
}
