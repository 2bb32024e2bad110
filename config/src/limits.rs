//! The largest values that the files may hold. Anything beyond is refused when the file is read.

/// Bytes in one file.
pub const MAX_FILE_BYTES: usize = 16 << 20;
/// Caches in one cache file.
pub const MAX_CACHES: usize = 1024;
/// Bytes in the name of a cache, domain, node or gateway.
pub const MAX_NAME_BYTES: usize = 63;
/// Cache names that begin with this belong to tcmesh itself.
pub const RESERVED_CACHE_PREFIX: &str = "tcmesh.";
/// Bytes in the text of `AGENT_SVC`.
pub const MAX_AGENT_SVC_BYTES: usize = 127;
/// The `N` of `AGENT_SVC=NAME|N`: services are numbered with two digits.
pub const MAX_AGENT_SERVICES: u8 = 99;
/// `SIZE_KEY`, in bytes.
pub const MAX_SIZE_KEY: u32 = 1024;
/// `SIZE_REC`, in bytes.
pub const MAX_SIZE_REC: u32 = 64 << 20;
/// `SIZE_HASH`, in lists.
pub const MAX_SIZE_HASH: u32 = 65_536;
/// `SIZE_MEM` and `SIZE_LOCAL`, in KB.
pub const MAX_SIZE_MEM: u64 = 1 << 30;
/// Bytes that `SIZE_MEM` must have to spare beside one record.
pub const MIN_SPARE_BYTES: u64 = 1024;
/// The smallest `SIZE_LOG`, in KB.
pub const MIN_SIZE_LOG: u64 = 16;
/// The largest `SIZE_LOG`, in KB.
pub const MAX_SIZE_LOG: u64 = 4 << 20;
/// The smallest `SIZE_WAL`, in KB.
pub const MIN_SIZE_WAL: u64 = 1024;
/// The largest `SIZE_WAL`, in KB.
pub const MAX_SIZE_WAL: u64 = 1 << 30;
/// `REPLICA_DELAY_MS`: ten minutes.
pub const MAX_REPLICA_DELAY_MS: u64 = 600_000;
/// Any time, in seconds: ten years.
pub const MAX_SECONDS: u32 = 3653 * 86_400;
/// Nodes in one domain.
pub const MAX_NODES: usize = 1024;
/// Used gateways in one domain.
pub const MAX_GATEWAYS: usize = 256;
/// Entries in the sections of one domain file that tcmesh reads.
pub const MAX_ENTRIES: usize = 200_000;
