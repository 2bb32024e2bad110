//! The sections that concern the cache, and the keys that matter in each.

use std::fmt;

use crate::error::nearest;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Section {
    Domain,
    Node,
    Group,
    Server,
    Service,
    Gateway,
}

impl Section {
    pub(super) const ALL: [Self; 6] = [
        Self::Domain,
        Self::Node,
        Self::Group,
        Self::Server,
        Self::Service,
        Self::Gateway,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Domain => "DOMAIN",
            Self::Node => "NODE",
            Self::Group => "SVRGROUP",
            Self::Server => "SERVER",
            Self::Service => "SERVICE",
            Self::Gateway => "GATEWAY",
        }
    }

    /// The keys that tcmesh reads.
    pub(super) fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Domain => &[
                "TPORTNO",
                "BLOCKTIME",
                "GWCHKINT",
                "NLIVEINQ",
                "NCLHCHKTIME",
                "GWCONNECT_TIMEOUT",
            ],
            Self::Node => &["HOSTNAME", "TPORTNO", "IP", "READ_ONLY"],
            Self::Group => &["NODENAME", "COUSIN", "BACKUP"],
            Self::Server => &["SVGNAME", "TARGET", "CLOPT"],
            Self::Service => &["SVRNAME", "SVCTIME"],
            Self::Gateway => &[
                "NODENAME",
                "GWTYPE",
                "PORTNO",
                "RGWADDR",
                "RGWPORTNO",
                "BACKUP_RGWADDR",
                "BACKUP_RGWPORTNO",
                "DSN",
                "SIZE_WAL",
                "REPLICA_DELAY_MS",
                "URL",
                "STREAM",
                "REPLICAS",
                "CREDENTIALS",
                "TLS_CA",
                "TLS_CERT",
                "TLS_KEY",
                "COUSIN",
                "BACKUP",
            ],
        }
    }

    /// The key of ours that the upper-case `word` is, or is probably meant to be.
    pub(super) fn key_like(self, word: &str) -> Option<&'static str> {
        // Tmax has keys that only look like ours: TPORTNO2, BACKUP_RGWADDR2, a service's SVGNAME.
        let numbered = word.strip_suffix(|c: char| ('2'..='9').contains(&c));
        if numbered.is_some_and(|stem| self.keys().contains(&stem))
            || (self, word) == (Self::Service, "SVGNAME")
        {
            return None;
        }
        nearest(word, self.keys().iter().copied())
    }
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "*{}", self.name())
    }
}
