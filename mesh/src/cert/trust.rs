//! Decides whether a certificate chain is believed, and whom it names.

use std::collections::BTreeMap;

use rustls_pki_types::{CertificateDer, UnixTime};
use webpki::{EndEntityCert, KeyUsage};

use super::authority::Authority;
use super::identity::parse;
use super::{Date, DomainId, Identity};

/// The CAs that one member believes, each for one domain.
#[derive(Clone, Debug)]
pub struct Trust {
    pub(super) domains: BTreeMap<DomainId, Authority>,
}

impl Trust {
    pub(super) fn new(authorities: impl IntoIterator<Item = Authority>) -> Self {
        let by_id = |authority: Authority| (authority.domain, authority);
        Self {
            domains: authorities.into_iter().map(by_id).collect(),
        }
    }

    /// Checks a chain, the member's own certificate first, as of `now`.
    pub fn verify(&self, chain: &[CertificateDer<'_>], now: UnixTime) -> Result<Identity, Refusal> {
        let (leaf, intermediates) = chain.split_first().ok_or(Refusal::Missing)?;
        let who = Identity::of(&parse(leaf).ok_or(Refusal::Damaged)?).ok_or(Refusal::Nameless)?;
        let Some(authority) = self.domains.get(&who.domain) else {
            return Err(Refusal::UnknownDomain(who));
        };
        // webpki does not look at the dates of a trust anchor.
        let live = authority.all().filter(|ca| ca.expires >= now.into());
        let anchors: Vec<_> = live.map(|ca| ca.anchor.clone()).collect();
        if anchors.is_empty() {
            return Err(Refusal::CaExpired(who, authority.current.expires));
        }
        let cert = EndEntityCert::try_from(leaf).map_err(|_| Refusal::Damaged)?;
        let algorithms = webpki::ALL_VERIFICATION_ALGS;
        // Every member both dials and listens.
        for usage in [KeyUsage::server_auth(), KeyUsage::client_auth()] {
            let path =
                cert.verify_for_usage(algorithms, &anchors, intermediates, now, usage, None, None);
            if let Err(error) = path {
                return Err(Refusal::from_webpki(who, error));
            }
        }
        Ok(who)
    }
}

/// Why a certificate is not believed. The names are claims: nothing vouches for them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("no certificate was presented")]
    Missing,
    #[error("the certificate is damaged")]
    Damaged,
    #[error(
        "the certificate names no member: it needs one URI of the form tcmesh://DOMAIN-ID/NAME"
    )]
    Nameless,
    #[error("the certificate of {0} is from an untrusted CA: that domain is not trusted")]
    UnknownDomain(Identity),
    #[error("the certificate of {0} is from an untrusted CA: not one on record for that domain")]
    UnknownIssuer(Identity),
    #[error("the certificate of {0} expired on {1}")]
    Expired(Identity, Date),
    #[error("the CA that vouches for {0} expired on {1}")]
    CaExpired(Identity, Date),
    #[error("the certificate of {0} is not valid before {1}; compare the hosts' clocks")]
    Early(Identity, Date),
    #[error("the certificate of {0} must allow both serverAuth and clientAuth")]
    Usage(Identity),
    #[error("the certificate of {0} is not acceptable: {1}")]
    Other(Identity, String),
}

impl Refusal {
    fn from_webpki(who: Identity, error: webpki::Error) -> Self {
        use webpki::Error as E;
        match error {
            E::CertExpired { not_after, .. } => Self::Expired(who, not_after.into()),
            E::CertNotValidYet { not_before, .. } => Self::Early(who, not_before.into()),
            E::UnknownIssuer | E::InvalidSignatureForPublicKey => Self::UnknownIssuer(who),
            E::RequiredEkuNotFoundContext(_) => Self::Usage(who),
            other => Self::Other(who, other.to_string()),
        }
    }
}
