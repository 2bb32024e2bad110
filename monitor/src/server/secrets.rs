//! The token and the TLS certificate. Their files are followed, so both change without a restart.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{SHA256, digest};
use rustls::ServerConfig;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};

use crate::{Error, lock};

/// Where the token comes from.
#[derive(Clone)]
pub enum Token {
    Text(String),
    File(PathBuf),
}

impl Token {
    /// The token itself, without the space around it.
    pub fn read(&self) -> Result<String, Error> {
        let (bytes, source) = match self {
            Self::Text(text) => (text.clone().into_bytes(), String::new()),
            Self::File(path) => (read(path)?, format!(" in {}", path.display())),
        };
        let token = bytes.trim_ascii();
        if !TOKEN_BYTES.contains(&token.len()) || !token.iter().all(u8::is_ascii_graphic) {
            return Err(Error::Usage(format!(
                "the monitor's token{source} is not one word of {} to {} ASCII characters\n  \
                 help: `openssl rand -hex 24` makes one",
                TOKEN_BYTES.start(),
                TOKEN_BYTES.end()
            )));
        }
        Ok(String::from_utf8_lossy(token).into_owned())
    }
}

/// A certificate chain and its key, in PEM. They may be one file.
#[derive(Clone, Debug)]
pub struct Tls {
    pub cert: PathBuf,
    pub key: PathBuf,
}

pub(super) struct Secrets {
    token: Option<Token>,
    tls: Option<Tls>,
    current: Mutex<Current>,
}

#[derive(Default)]
struct Current {
    token: Option<String>,
    pem: [Vec<u8>; 2],
    config: Option<Arc<ServerConfig>>,
    /// Why the last reading failed, so that it is logged once.
    trouble: Option<Error>,
}

impl Secrets {
    pub(super) fn load(token: Option<Token>, tls: Option<Tls>) -> Result<Self, Error> {
        if let Some(Token::File(path)) = &token {
            warn_if_exposed(path);
        }
        if let Some(tls) = &tls {
            warn_if_exposed(&tls.key);
        }
        let secrets = Self {
            token,
            tls,
            current: Mutex::default(),
        };
        secrets.read(&mut lock(&secrets.current))?;
        Ok(secrets)
    }

    /// Reads the files again. What cannot be read stays as it was.
    pub(super) fn refresh(&self) {
        let mut current = lock(&self.current);
        let trouble = self.read(&mut current).err();
        if let Some(error) = trouble.as_ref().filter(|_| trouble != current.trouble) {
            tracing::warn!("the monitor keeps what it last read: {error}");
        }
        current.trouble = trouble;
    }

    pub(super) fn has_token(&self) -> bool {
        self.token.is_some()
    }

    /// Digests are compared, so that the time taken shows not even the token's length.
    pub(super) fn accepts(&self, offered: &[u8]) -> bool {
        lock(&self.current).token.as_ref().is_some_and(|token| {
            let (ours, theirs) = (digest(&SHA256, token.as_bytes()), digest(&SHA256, offered));
            verify_slices_are_equal(ours.as_ref(), theirs.as_ref()).is_ok()
        })
    }

    pub(super) fn tls(&self) -> Option<Arc<ServerConfig>> {
        lock(&self.current).config.clone()
    }

    fn read(&self, current: &mut Current) -> Result<(), Error> {
        let token = self.token.as_ref().map(Token::read).transpose();
        let token = token.map(|token| current.token = token);
        if let Some(tls) = &self.tls {
            let pem = [read(&tls.cert)?, read(&tls.key)?];
            if current.config.is_none() || pem != current.pem {
                current.config = Some(Arc::new(server_config(tls, &pem)?));
                current.pem = pem;
            }
        }
        token
    }
}

fn server_config(tls: &Tls, [cert, key]: &[Vec<u8>; 2]) -> Result<ServerConfig, Error> {
    let bad = |path: &Path, problem: &dyn std::fmt::Display| {
        Error::Usage(format!(
            "the monitor cannot use {}: {problem}\n  help: --monitor-cert takes a certificate chain in PEM; \
             its key, without a passphrase, is in the same file or in --monitor-key",
            path.display()
        ))
    };
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(cert).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| bad(&tls.cert, &"it holds no certificate"))?;
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| bad(&tls.key, &"it holds no key"))?;
    ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| bad(&tls.cert, &error))
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        .map_err(|cause| Error::Usage(format!("cannot read {}: {cause}", path.display())))?;
    Ok(bytes)
}

fn warn_if_exposed(path: &Path) {
    if std::fs::metadata(path).is_ok_and(|file| file.permissions().mode() & 0o007 != 0) {
        let path = path.display();
        tracing::warn!("other users can get at the secret in {path}; run `chmod o= {path}`");
    }
}

const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 16..=1024;
const MAX_FILE_BYTES: u64 = 1 << 20;
