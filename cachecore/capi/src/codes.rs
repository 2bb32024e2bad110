//! The error codes, which never change, and which failure gets which.

use std::borrow::Cow;
use std::ffi::c_long;
use std::fmt::Display;

use cachecore::Error;

/// The segment's layout is not this library's.
pub const ERR_VER: c_long = -1;
/// The segment is being created or removed.
pub const ERR_UNAVAILABLE: c_long = -2;
/// Reads and puts are switched off; or an invalidation on a READ_ONLY node.
pub const ERR_NOACCESS: c_long = -3;
/// There is no such record.
pub const ERR_NOTFOUND: c_long = -101;
/// The segment is missing or cannot be attached.
pub const ERR_SHM: c_long = -102;
/// A lock failed. This library has no locks, and never returns it.
#[expect(dead_code, reason = "C programs name it")]
pub const ERR_LOCK: c_long = -103;
/// An unknown cache, a record shorter than SIZE_KEY, or no CALLBACK_NAME.
pub const ERR_WRONG_INPUT: c_long = -104;
/// No room can be made for the record.
pub const ERR_OUTOFMEM: c_long = -105;
/// TCACHECONF is unset, or its file is unreadable.
pub const ERR_NOCONFIG: c_long = -106;
/// The cache file is wrong.
pub const ERR_PARSE_CONF: c_long = -107;
/// The put was refused, because the record may be stale.
pub const ERR_INV: c_long = -108;
/// An invalidation that some node has not confirmed, or a system error.
pub const ERR_SYS: c_long = -109;
/// A fault in this library.
pub const ERR_INTERNAL: c_long = -111;
/// Others are writing the same record, or a reply has not come yet.
pub const ERR_BUSY: c_long = -112;
/// A replacement would pass the record's end, or change its key.
pub const ERR_OFFSET: c_long = -114;
/// A null pointer or an impossible size.
pub const ERR_ARG: c_long = -115;

/// Why a call does not return 0.
pub(crate) struct Fault {
    pub(crate) code: c_long,
    pub(crate) text: Cow<'static, str>,
}

impl Fault {
    pub(crate) const NOT_FOUND: Self = Self::fixed(ERR_NOTFOUND, "there is no such record");

    pub(crate) fn new(code: c_long, text: impl Display) -> Self {
        let text = Cow::Owned(text.to_string());
        Self { code, text }
    }

    /// It allocates nothing, so it suits what happens in ordinary running.
    pub(crate) const fn fixed(code: c_long, text: &'static str) -> Self {
        let text = Cow::Borrowed(text);
        Self { code, text }
    }
}

impl From<Error> for Fault {
    #[cold]
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Version { .. } | Error::Foreign { .. } => ERR_VER,
            Error::Unavailable => ERR_UNAVAILABLE,
            Error::NoAccess | Error::ReadOnly => ERR_NOACCESS,
            Error::Missing { .. } | Error::Damaged { .. } | Error::System { .. } => ERR_SHM,
            Error::UnknownCache(_) => ERR_WRONG_INPUT,
            Error::NoRoom { .. } => ERR_OUTOFMEM,
            Error::NoConfig(_) => ERR_NOCONFIG,
            Error::BadConfig(_) => ERR_PARSE_CONF,
            Error::Busy => ERR_BUSY,
            Error::KeyTooLong { .. } | Error::TooManyTags => ERR_ARG,
            _ => ERR_SYS,
        };
        match error.help() {
            Some(help) => Self::new(code, format_args!("{error}\n  help: {help}")),
            None => Self::new(code, error),
        }
    }
}

impl From<tcmesh_config::Error> for Fault {
    fn from(error: tcmesh_config::Error) -> Self {
        match error.is_unreadable() {
            true => Self::new(ERR_NOCONFIG, error),
            false => Self::new(ERR_PARSE_CONF, error),
        }
    }
}
