//! What a member's own files say about its domain.

use std::collections::BTreeSet;

use super::identity::{DomainId, MAX_NAME, is_name};

/// One member's view of its domain. Every member of a domain normally has the same lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub domain: DomainId,
    /// For display only; need not be unique.
    pub domain_name: String,
    /// This node or gateway.
    pub name: String,
    /// Every node of the domain that has an agent. A node finds its own `READ_ONLY` here.
    pub cousins: Vec<Cousin>,
    /// Every used gateway of the domain. A gateway finds its own trusts here.
    pub gateways: Vec<Gateway>,
    /// The smallest `STALE_LIMIT` of this node's caches; `None` where no cache has one.
    pub stale_limit_ms: Option<u64>,
    /// The longest pause between heartbeats, however large `STALE_LIMIT` is.
    pub max_interval_ms: u64,
    /// How many bytes of recent batches a gateway keeps.
    pub relay_buffer: usize,
}

impl Settings {
    /// A member that is alone, with the default heartbeat and buffer.
    pub fn new(domain: DomainId, domain_name: impl Into<String>, name: impl Into<String>) -> Self {
        Self {
            domain,
            domain_name: domain_name.into(),
            name: name.into(),
            cousins: Vec::new(),
            gateways: Vec::new(),
            stale_limit_ms: None,
            max_interval_ms: DEFAULT_MAX_INTERVAL_MS,
            relay_buffer: DEFAULT_RELAY_BUFFER,
        }
    }

    pub(super) fn check(&self) -> Result<(), SettingsError> {
        let cousins = self.cousins.iter().map(|cousin| &cousin.name);
        let listed = cousins.chain(self.gateways.iter().map(|gateway| &gateway.name));
        let mut all = listed.clone().chain([&self.name, &self.domain_name]);
        if let Some(name) = all.find(|name| !is_name(name)) {
            return Err(SettingsError::BadName(name.clone()));
        }
        let mut seen = BTreeSet::new();
        if let Some(name) = listed.into_iter().find(|name| !seen.insert(*name)) {
            return Err(SettingsError::Duplicate(name.clone()));
        }
        let trusts: usize = self.gateways.iter().map(|g| g.trusts.len()).sum();
        // A member that its own lists leave out is added to them, so one place stays free.
        for (what, count, limit) in [
            ("nodes", self.cousins.len(), MAX_COUSINS - 1),
            ("gateways", self.gateways.len(), MAX_GATEWAYS - 1),
            ("trusted domains", trusts, MAX_TRUSTS),
        ] {
            if count > limit {
                return Err(SettingsError::TooMany { what, count, limit });
            }
        }
        Ok(())
    }
}

/// A node of this domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cousin {
    pub name: String,
    /// It never invalidates, so its silence holds back no frontier.
    pub read_only: bool,
}

/// A used gateway of this domain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gateway {
    pub name: String,
    /// The domains that the certificate folder shows for it. With none, frontier and confirmation
    /// wait until the gateway itself has said what lies behind it.
    pub trusts: Vec<DomainId>,
    /// It is an origin of invalidations itself, as a database feed is.
    pub feed: bool,
}

/// Why settings were refused. A running member keeps the ones it had.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SettingsError {
    #[error("the name {0:?} must have 1 to {MAX_NAME} bytes and no control characters")]
    BadName(String),
    #[error("the name {0} is used twice; give every node and gateway of a domain its own")]
    Duplicate(String),
    #[error("the domain has {count} {what}, and the limit is {limit}; split it")]
    TooMany {
        what: &'static str,
        count: usize,
        limit: usize,
    },
    #[error("a running member cannot change its name or domain; restart it")]
    IdentityChanged,
    #[error("this process has learnt {0} names, which is the limit; restart it")]
    NamesExhausted(usize),
}

pub(super) const MAX_COUSINS: usize = 1024;
pub(super) const MAX_GATEWAYS: usize = 256;
/// Summed over the gateways of one domain.
pub(super) const MAX_TRUSTS: usize = 4096;
const DEFAULT_MAX_INTERVAL_MS: u64 = 1000;
const DEFAULT_RELAY_BUFFER: usize = 16 << 20;
