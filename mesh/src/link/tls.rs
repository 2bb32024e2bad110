//! rustls settings: TLS 1.3, certificates on both sides, no resumption and no 0-RTT.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, aws_lc_rs};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use rustls_pki_types::{CertificateDer, ServerName, UnixTime};

use crate::cert::{Credentials, Identity, Trust};

/// Whom a dialler must find at the far end. An address proves nothing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Expect {
    /// This member of the dialler's own domain.
    Member(String),
    /// Any member of the dialler's own domain.
    OwnDomain,
    /// Any member of a trusted remote domain.
    RemoteDomain,
}

impl Expect {
    fn check(&self, own: &Identity, found: &Identity) -> Result<(), String> {
        let local = found.domain == own.domain;
        let wanted = match self {
            Self::Member(name) if !local || *name != found.name => name,
            Self::OwnDomain if !local => "a member of its own domain",
            Self::RemoteDomain if local => "a gateway of another domain",
            _ => return Ok(()),
        };
        Err(format!(
            "{} dialled {wanted}, but was shown the certificate of {found}",
            own.name
        ))
    }
}

/// For the side that answers. It accepts any member that `credentials` trust.
pub fn server(credentials: &Credentials, alpn: &[u8]) -> Result<rustls::ServerConfig, Error> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let verifier = Verifier::new(credentials, &provider, None);
    let mut config = rustls::ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(credentials.key())));
    config.alpn_protocols = vec![alpn.to_vec()];
    // A resumed session would pass over a CA that has since been dropped.
    config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    config.max_early_data_size = 0;
    Ok(config)
}

/// For the side that dials.
pub fn client(
    credentials: &Credentials,
    alpn: &[u8],
    expect: Expect,
) -> Result<rustls::ClientConfig, Error> {
    let provider = Arc::new(aws_lc_rs::default_provider());
    let verifier = Verifier::new(credentials, &provider, Some(expect));
    let mut config = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(credentials.key())));
    config.alpn_protocols = vec![alpn.to_vec()];
    config.resumption = rustls::client::Resumption::disabled();
    config.enable_early_data = false;
    config.enable_sni = false;
    Ok(config)
}

/// Stands in for rustls's verifiers, which know one set of roots and only DNS names.
#[derive(Debug)]
struct Verifier {
    trust: Arc<Trust>,
    own: Identity,
    expect: Option<Expect>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    fn new(own: &Credentials, provider: &CryptoProvider, expect: Option<Expect>) -> Arc<Self> {
        Arc::new(Self {
            trust: own.trust().clone(),
            own: own.identity().clone(),
            expect,
            algorithms: provider.signature_verification_algorithms,
        })
    }

    /// The error's text reaches both ends, so that both logs say why.
    fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let chain = [std::slice::from_ref(leaf), intermediates].concat();
        let found = self.trust.verify(&chain, now);
        let found = found.map_err(|refusal| Error::General(refusal.to_string()))?;
        match &self.expect {
            Some(expect) => expect.check(&self.own, &found).map_err(Error::General),
            None => Ok(()),
        }
    }
}

/// The two verifier traits ask for the same three methods.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            cert: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            rustls::crypto::verify_tls13_signature(message, cert, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(leaf, intermediates, now)?;
        Ok(ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify(leaf, intermediates, now)?;
        Ok(ClientCertVerified::assertion())
    }

    signature_checks!();
}
