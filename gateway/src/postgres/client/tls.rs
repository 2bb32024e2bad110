//! TLS to the database, with the meanings that libpq gives to `sslmode`.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::digest;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::dsn::{Dsn, Server, SslMode};
use crate::postgres::Error;

/// Also returns what binds SCRAM to this channel, if the certificate allows that.
pub(super) async fn secure(
    socket: TcpStream,
    dsn: &Dsn,
    server: &Server,
) -> Result<(TlsStream<TcpStream>, Option<Vec<u8>>), Error> {
    let name = ServerName::try_from(server.host.clone())
        .map_err(|_| Error::refusal("the host is no name for TLS", "correct host in DSN"))?;
    let connector = TlsConnector::from(Arc::new(config(dsn)?));
    let stream = connector.connect(name, socket).await.map_err(|cause| {
        match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_)) => Error::refusal(
                cause,
                "the server needs an X.509 v3 certificate from the CA in sslrootcert; \
                 for verify-full, with the host as a subjectAltName",
            ),
            Some(_) => Error::refusal(cause, "the server must offer TLS 1.3"),
            None => cause.into(),
        }
    })?;
    let chain = stream.get_ref().1.peer_certificates();
    let binding = chain.and_then(|chain| end_point(chain.first()?));
    Ok((stream, binding))
}

/// The files are read for each connection, so they can be renewed without a restart.
fn config(dsn: &Dsn) -> Result<ClientConfig, Error> {
    let provider = crypto::aws_lc_rs::default_provider();
    let roots = match dsn.get("sslrootcert") {
        Some("system") => system_roots(),
        _ => dsn.file("sslrootcert", ".postgresql/root.crt"),
    };
    if roots.is_none() && dsn.ssl_mode >= SslMode::VerifyCa {
        return Err(Error::refusal(
            "there is no CA to check the server's certificate with",
            "add sslrootcert=FILE to DSN",
        ));
    }
    let listed = roots.map(|path| certificates(&path)).transpose()?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(listed.iter().flatten().cloned());
    let verifier = Verifier {
        listed,
        roots,
        check_name: dsn.ssl_mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(Error::passing)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let Some(own) = dsn.file("sslcert", ".postgresql/postgresql.crt") else {
        return Ok(builder.with_no_client_auth());
    };
    let key = dsn.file("sslkey", ".postgresql/postgresql.key");
    let key = key.ok_or_else(|| Error::refusal("sslcert has no key", "add sslkey=FILE to DSN"))?;
    let secret = PrivateKeyDer::from_pem_file(&key).map_err(|cause| unusable(&key, cause))?;
    let config = builder.with_client_auth_cert(certificates(&own)?, secret);
    config.map_err(|cause| unusable(&own, cause))
}

#[derive(Debug)]
struct Verifier {
    /// `None` where libpq checks nothing either: no root file, and a mode below `verify-ca`.
    listed: Option<Vec<CertificateDer<'static>>>,
    roots: RootCertStore,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(listed) = &self.listed else {
            return Ok(ServerCertVerified::assertion());
        };
        let parsed = ParsedCertificate::try_from(own)?;
        // A self-signed certificate is its own root, which the check of a chain does not allow.
        let is_current = || {
            x509_parser::parse_x509_certificate(own).is_ok_and(|(_, own)| own.validity().is_valid())
        };
        if !(listed.iter().any(|root| root == own) && is_current()) {
            let algorithms = self.algorithms.all;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                chain,
                now,
                algorithms,
            )?;
        }
        if self.check_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// `tls-server-end-point`: the certificate, hashed as in its own RSA or ECDSA signature.
fn end_point(certificate: &CertificateDer<'_>) -> Option<Vec<u8>> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let hash = match &*parsed.signature_algorithm.algorithm.to_id_string() {
        "1.2.840.113549.1.1.11" | "1.2.840.10045.4.3.2" => &digest::SHA256,
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => &digest::SHA384,
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(hash, certificate).as_ref().to_vec())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(list) if list.is_empty() => Err(unusable(path, "it holds no certificate")),
        list => list.map_err(|cause| unusable(path, cause)),
    }
}

fn system_roots() -> Option<PathBuf> {
    let named = std::env::var_os("SSL_CERT_FILE").map(PathBuf::from);
    named.or_else(|| (SYSTEM_ROOTS.iter().map(PathBuf::from)).find(|path| path.exists()))
}

fn unusable(path: &Path, cause: impl Display) -> Error {
    Error::refusal(
        format_args!("cannot use {}: {cause}", path.display()),
        "name a PEM file without a passphrase that this user may read",
    )
}

const SYSTEM_ROOTS: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
];
