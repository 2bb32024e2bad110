//! Who is who: domains, members and links.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A domain's identity, taken from its CA. Shown and parsed as 32 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DomainId(pub [u8; 16]);

impl fmt::Display for DomainId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Debug for DomainId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for DomainId {
    type Err = BadDomainId;

    fn from_str(text: &str) -> Result<Self, BadDomainId> {
        if text.len() != 32 || !text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(BadDomainId);
        }
        let number = u128::from_str_radix(text, 16).map_err(|_| BadDomainId)?;
        Ok(Self(number.to_be_bytes()))
    }
}

/// The text is not a [`DomainId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a domain id is 32 hexadecimal digits")]
pub struct BadDomainId;

/// Names a node or gateway across the whole mesh.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Origin {
    pub domain: DomainId,
    /// At most [`MAX_NAME`] bytes. Empty in the cursor that stands for a domain not heard yet.
    pub name: String,
}

/// The authenticated far end of a link.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Peer {
    pub domain: DomainId,
    pub name: String,
    pub role: Role,
}

/// A node speaks for itself alone; a gateway also relays for others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Role {
    Node,
    Gateway,
}

/// The driver's number for one link. A new connection takes a new number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

/// Names end up in logs and terminals, so they hold no control characters.
pub(super) fn is_name(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && !name.chars().any(char::is_control)
}

/// The longest name of a node, gateway or domain, in bytes.
pub const MAX_NAME: usize = 63;
