//! Certificates: who a member is, and whom it believes.
//!
//! ```text
//! format                   the folder's version
//! ca.pem                   this domain's CA, newest first (two during a rotation)
//! ca.key                   its key; only `cert issue` and `cert rotate` read it
//! members/NAME.pem         one member's certificate chain and key
//! trust/GATEWAY/ID.pem     the CAs of a domain that this gateway may talk to
//! ```
//!
//! A member's certificate carries the URI `tcmesh://DOMAIN-ID/NAME`. It is checked only against the
//! CAs that are on record for that id, so no CA can speak for a domain but its own.

mod authority;
mod credentials;
mod error;
mod files;
mod folder;
mod identity;
mod mint;
#[cfg(test)]
mod tests;
mod trust;

pub use credentials::{Credentials, Expiry};
pub use error::Error;
pub use folder::{Folder, Issued};
pub use identity::{Date, Identity};
pub use trust::{Refusal, Trust};

use crate::protocol::DomainId;

/// How long a member's certificate lasts unless the operator says otherwise.
pub const DEFAULT_MEMBER_DAYS: u32 = 825;
