//! What a certificate says: a member's name, its domain, and dates.

use std::fmt::{self, Write};

use rustls_pki_types::{CertificateDer, UnixTime};
use time::OffsetDateTime;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use super::Error;
use crate::protocol::{DomainId, MAX_NAME};

/// One node or gateway of one domain. The topology says which of the two it is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Identity {
    pub domain: DomainId,
    pub name: String,
}

impl Identity {
    /// Whom `cert` claims to name. This checks no signature.
    pub(super) fn of(cert: &X509Certificate<'_>) -> Option<Self> {
        let (domain, name) = only_uri(cert)?.split_once('/')?;
        let name = unescape(name)?;
        check_name(&name).ok()?;
        Some(Self {
            domain: domain.parse().ok()?,
            name,
        })
    }

    /// The subject alternative name that this member's certificate must carry.
    pub fn uri(&self) -> String {
        let mut uri = domain_uri(&self.domain) + "/";
        for byte in self.name.bytes() {
            if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
                uri.push(byte.into());
            } else {
                let _ = write!(uri, "%{byte:02X}");
            }
        }
        uri
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of domain {}", self.name, self.domain)
    }
}

/// A moment on the wall clock, in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Date(pub i64);

impl Date {
    pub fn now() -> Self {
        Self(OffsetDateTime::now_utc().unix_timestamp())
    }

    pub fn plus_days(self, days: i64) -> Self {
        Self(self.0.saturating_add(days.saturating_mul(SECONDS_PER_DAY)))
    }

    pub(super) fn expiry_of(cert: &X509Certificate<'_>) -> Self {
        Self(cert.validity().not_after.timestamp())
    }

    pub(super) fn calendar(self) -> OffsetDateTime {
        OffsetDateTime::from_unix_timestamp(self.0).unwrap_or(OffsetDateTime::UNIX_EPOCH)
    }
}

impl From<UnixTime> for Date {
    fn from(time: UnixTime) -> Self {
        Self(time.as_secs().try_into().unwrap_or(i64::MAX))
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let at = self.calendar();
        write!(f, "{} {:02}:{:02} UTC", at.date(), at.hour(), at.minute())
    }
}

/// Names become file names and log text, so they hold nothing that could leave a folder or a line.
pub(super) fn check_name(name: &str) -> Result<(), Error> {
    let reason = if name.is_empty() {
        "it is empty"
    } else if name.len() > MAX_NAME {
        "it is longer than 63 bytes"
    } else if name.starts_with('.') {
        "it begins with a dot"
    } else if name.contains(['/', '\\']) {
        "it holds a slash"
    } else if name.chars().any(|c| c.is_whitespace() || c.is_control()) {
        "it holds a space or a control character"
    } else {
        return Ok(());
    };
    Err(Error::Name {
        name: name.to_owned(),
        reason,
    })
}

pub(super) fn parse<'a>(der: &'a CertificateDer<'_>) -> Option<X509Certificate<'a>> {
    X509Certificate::from_der(der).ok().map(|(_, cert)| cert)
}

/// The domain that a CA made by `cert init` or `cert rotate` names.
pub(super) fn domain_of_ca(cert: &X509Certificate<'_>) -> Option<DomainId> {
    only_uri(cert)?.parse().ok()
}

pub(super) fn domain_uri(domain: &DomainId) -> String {
    format!("{SCHEME}{domain}")
}

/// What follows the scheme in our URI. A certificate with two of them names no one.
fn only_uri<'a>(cert: &X509Certificate<'a>) -> Option<&'a str> {
    let names = &cert.subject_alternative_name().ok()??.value.general_names;
    let mut ours = names.iter().filter_map(|name| match name {
        GeneralName::URI(uri) => uri.strip_prefix(SCHEME),
        _ => None,
    });
    let first = ours.next()?;
    ours.next().is_none().then_some(first)
}

fn unescape(text: &str) -> Option<String> {
    let mut parts = text.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend_from_slice(rest.as_bytes());
    }
    String::from_utf8(bytes).ok()
}

const SCHEME: &str = "tcmesh://";
const SECONDS_PER_DAY: i64 = 86_400;
