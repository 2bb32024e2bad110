//! Makes keys and certificates.

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SanType,
};
use rustls_pki_types::CertificateDer;

use super::identity::domain_uri;
use super::{Date, DomainId, Error, Identity};

pub(super) type Signer<'a> = Issuer<'a, KeyPair>;

pub(super) struct Minted {
    pub der: CertificateDer<'static>,
    pub key: KeyPair,
}

pub(super) fn domain_id() -> Result<DomainId, Error> {
    random().map(DomainId)
}

/// P-256, since handshakes share a thread with invalidations and it is the cheapest that every CA signs.
pub(super) fn key() -> Result<KeyPair, Error> {
    Ok(KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?)
}

/// A domain's CA. One that `predecessor` signs is believed by those who still know only that.
pub(super) fn ca(domain: &DomainId, predecessor: Option<&Signer<'_>>) -> Result<Minted, Error> {
    // Paths are built by subject, so each CA of a domain needs its own.
    let tag = u32::from_be_bytes(random()?);
    let subject = format!("tcmesh CA {} {tag:08x}", domain);
    let mut params = params(&subject, domain_uri(domain))?;
    set_validity(&mut params, Date::now().plus_days(CA_DAYS));
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params.use_authority_key_identifier_extension = predecessor.is_some();
    let key = key()?;
    let cert = match predecessor {
        Some(signer) => params.signed_by(&key, signer)?,
        None => params.self_signed(&key)?,
    };
    Ok(Minted {
        der: cert.into(),
        key,
    })
}

pub(super) fn member(who: &Identity, expires: Date, signer: &Signer<'_>) -> Result<Minted, Error> {
    let mut params = member_params(who)?;
    set_validity(&mut params, expires);
    params.is_ca = IsCa::ExplicitNoCa;
    params.use_authority_key_identifier_extension = true;
    let key = key()?;
    Ok(Minted {
        der: params.signed_by(&key, signer)?.into(),
        key,
    })
}

/// A signing request, in PEM, for a company's CA.
pub(super) fn request(who: &Identity, key: &KeyPair) -> Result<String, Error> {
    Ok(member_params(who)?.serialize_request(key)?.pem()?)
}

fn member_params(who: &Identity) -> Result<CertificateParams, Error> {
    let mut params = params(&who.name, who.uri())?;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![
        ExtendedKeyUsagePurpose::ServerAuth,
        ExtendedKeyUsagePurpose::ClientAuth,
    ];
    Ok(params)
}

fn params(subject: &str, uri: String) -> Result<CertificateParams, Error> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, subject);
    params.subject_alt_names = vec![SanType::URI(uri.try_into()?)];
    Ok(params)
}

fn set_validity(params: &mut CertificateParams, expires: Date) {
    params.not_before = Date::now()
        .min(expires)
        .plus_days(-BACKDATE_DAYS)
        .calendar();
    params.not_after = expires.calendar();
}

fn random<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| rcgen::Error::RingUnspecified)?;
    Ok(bytes)
}

const CA_DAYS: i64 = 20 * 365;
/// A new certificate must work on a host whose clock is behind.
const BACKDATE_DAYS: i64 = 1;
