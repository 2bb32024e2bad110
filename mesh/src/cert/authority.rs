//! A `ca.pem`: one domain's id, and the CAs that may speak for it.

use std::path::Path;

use rustls_pki_types::{CertificateDer, TrustAnchor};

use super::identity::{domain_of_ca, parse};
use super::{Date, DomainId, Error, files};

#[derive(Clone, Debug)]
pub(super) struct Authority {
    pub domain: DomainId,
    /// The CA that issues.
    pub current: Ca,
    /// Those that a rotation has yet to drop.
    pub previous: Vec<Ca>,
}

impl Authority {
    pub fn read(path: &Path) -> Result<Option<Self>, Error> {
        let Some(pem) = files::read(path)? else {
            return Ok(None);
        };
        let mut previous = Ca::all_in(path, &pem)?;
        let text = String::from_utf8_lossy(&pem);
        let stated = text
            .lines()
            .filter_map(|line| line.strip_prefix(ID_LABEL)?.trim().parse().ok());
        let mut ids = stated.chain(previous.iter().filter_map(|ca| ca.domain));
        let help = "use the ca.pem that `tcmesh cert init` wrote (with --ca for a company's CA)";
        let domain = ids
            .next()
            .ok_or_else(|| Error::invalid(path, "the file names no tcmesh domain", help))?;
        if ids.any(|other| other != domain) {
            return Err(Error::invalid(path, "the file mixes two domains", help));
        }
        let current = previous.remove(0);
        Ok(Some(Self {
            domain,
            current,
            previous,
        }))
    }

    pub fn write(&self, path: &Path) -> Result<(), Error> {
        let mut text: String = self
            .all()
            .map(|ca| files::certificate_pem(&ca.der))
            .collect();
        if self.all().all(|ca| ca.domain.is_none()) {
            text += &format!("{ID_LABEL} {}\n", self.domain);
        }
        files::write(path, &text, files::PUBLIC)
    }

    pub fn all(&self) -> impl Iterator<Item = &Ca> {
        std::iter::once(&self.current).chain(&self.previous)
    }

    /// Whether each of these CAs is one of `known`'s, or was signed by one. Listing a known CA
    /// beside a stranger is not enough, since a CA's certificate is public.
    pub fn descends_from(&self, known: &Self) -> bool {
        self.all()
            .all(|ca| known.all().any(|parent| ca.is_or_is_signed_by(parent)))
    }
}

/// One CA certificate.
#[derive(Clone, Debug)]
pub(super) struct Ca {
    pub der: CertificateDer<'static>,
    pub anchor: TrustAnchor<'static>,
    pub public_key: Vec<u8>,
    pub expires: Date,
    /// Absent from a company's CA.
    pub domain: Option<DomainId>,
}

impl Ca {
    pub fn new(path: &Path, der: CertificateDer<'static>) -> Result<Self, Error> {
        let help = "give the CA's own certificate, such as a domain's ca.pem";
        let damaged = || Error::invalid(path, "a certificate is damaged", help);
        let cert = parse(&der).ok_or_else(damaged)?;
        if !cert.is_ca() {
            return Err(Error::invalid(path, "a certificate is not a CA's", help));
        }
        let anchor = webpki::anchor_from_trusted_cert(&der).map_err(|_| damaged())?;
        Ok(Self {
            anchor: anchor.to_owned(),
            public_key: cert.public_key().raw.to_vec(),
            expires: Date::expiry_of(&cert),
            domain: domain_of_ca(&cert),
            der: der.clone(),
        })
    }

    /// The one certificate in a file that a company's CA published.
    pub fn read_company(path: &Path) -> Result<Self, Error> {
        let help = "give one certificate: the company's root, or the CA that will sign the members";
        let pem = files::read(path)?
            .ok_or_else(|| Error::invalid(path, "there is no such file", help))?;
        match <[Self; 1]>::try_from(Self::all_in(path, &pem)?) {
            Ok([ca]) if ca.domain.is_none() => Ok(ca),
            Ok(_) => Err(Error::invalid(
                path,
                "this CA belongs to a tcmesh domain",
                help,
            )),
            Err(_) => Err(Error::invalid(path, "the file holds several CAs", help)),
        }
    }

    fn all_in(path: &Path, pem: &[u8]) -> Result<Vec<Self>, Error> {
        let found = files::certificates(path, pem)?;
        found.into_iter().map(|der| Self::new(path, der)).collect()
    }

    pub fn is_self_issued(&self) -> bool {
        parse(&self.der).is_some_and(|cert| cert.subject() == cert.issuer())
    }

    fn is_or_is_signed_by(&self, parent: &Self) -> bool {
        self.public_key == parent.public_key
            || parse(&self.der)
                .zip(parse(&parent.der))
                .is_some_and(|(cert, parent)| {
                    cert.verify_signature(Some(parent.public_key())).is_ok()
                })
    }
}

/// Text outside a PEM block is ignored by other tools, so it can carry what a company's CA cannot.
const ID_LABEL: &str = "tcmesh-domain:";
