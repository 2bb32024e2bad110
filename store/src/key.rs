//! Where a key belongs: Redis Cluster's hash slots, 256 to a shard.

use crc::{CRC_16_XMODEM, Crc};
use serde::{Deserialize, Serialize};

/// The key's hash slot. If it has a non-empty `{tag}`, only that counts.
#[inline]
pub(crate) fn slot(key: &[u8]) -> u16 {
    static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
    let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
        let rest = &key[open + 1..];
        let len = rest.iter().position(|&byte| byte == b'}')?;
        (len > 0).then(|| &rest[..len])
    });
    CRC.checksum(tag.unwrap_or(key)) % SLOTS
}

#[inline]
pub(crate) fn shard(key: &[u8]) -> usize {
    usize::from(slot(key) / SLOTS_PER_SHARD)
}

/// Stands for a key in the segment and between nodes. Reads compare the key itself too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Digest(pub(crate) [u8; 16]);

/// A set of shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shards(u64);

impl Shards {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const ALL: Self = Self(u64::MAX);

    pub(crate) fn such_that(test: impl Fn(usize) -> bool) -> Self {
        Self((0..SHARDS).fold(0, |bits, shard| bits | u64::from(test(shard)) << shard))
    }

    #[inline]
    pub(crate) fn has(self, shard: usize) -> bool {
        self.0 >> shard & 1 == 1
    }

    #[inline]
    pub(crate) fn add(&mut self, shard: usize) {
        self.0 |= 1 << shard;
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = usize> {
        (0..SHARDS).filter(move |&shard| self.has(shard))
    }

    /// The first and last shard of each unbroken run.
    pub(crate) fn runs(self) -> impl Iterator<Item = (usize, usize)> {
        let (firsts, lasts) = (self.0 & !(self.0 << 1), self.0 & !(self.0 >> 1));
        Self(firsts).iter().zip(Self(lasts).iter())
    }
}

pub(crate) const SHARDS: usize = 64;
pub(crate) const SLOTS: u16 = 16_384;
pub(crate) const SLOTS_PER_SHARD: u16 = 256;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(slot(b"123456789"), 0x31c3);
        assert_eq!(slot(b"foo"), 12_182);
        assert_eq!(shard(b"foo"), 47);
        assert_eq!(slot(b"x{foo}y{bar}"), slot(b"foo"));
        assert_eq!(slot(b"foo{{bar}}zap"), slot(b"{bar"));
        assert_ne!(slot(b"{}{foo}"), slot(b"foo"));
    }
}
