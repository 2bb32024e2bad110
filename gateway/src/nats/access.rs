//! The files that let a gateway into NATS. No error here quotes what a file holds.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use async_nats::ConnectOptions;
use rustls::RootCertStore;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::sign::CertifiedKey;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tcmesh_config::Nats;
use tcmesh_mesh::cert::Error;

/// Options with the entry's TLS and credentials. It blocks while it reads their files.
pub(super) fn options(nats: &Nats) -> Result<ConnectOptions, Error> {
    // async-nats takes the process's provider, and panics if rustls cannot tell which that is.
    let _ = default_provider().install_default();
    let mut options = match &nats.credentials {
        Some(path) => credentials(path)?,
        None => ConnectOptions::new(),
    };
    if let Some(path) = &nats.tls_ca {
        let mut roots = RootCertStore::empty();
        for certificate in certificates(path, "TLS_CA")? {
            let damaged = |_| invalid(path, "a certificate is damaged", "TLS_CA");
            roots.add(certificate).map_err(damaged)?;
        }
        options = options.add_root_certificates(path.clone());
    }
    if let Some((chain_path, key_path)) = &nats.tls_identity {
        let chain = certificates(chain_path, "TLS_CERT")?;
        let key = PrivateKeyDer::from_pem_slice(&read(key_path, "TLS_KEY")?).map_err(|_| {
            let problem = "the file holds no PEM key without a passphrase";
            invalid(key_path, problem, "TLS_KEY")
        })?;
        CertifiedKey::from_der(chain, key, &default_provider())
            .map_err(|_| invalid(key_path, "the key does not fit TLS_CERT", "TLS_KEY"))?;
        options = options.add_client_certificate(chain_path.clone(), key_path.clone());
    }
    Ok(options)
}

fn credentials(path: &Path) -> Result<ConnectOptions, Error> {
    let bytes = read(path, "CREDENTIALS")?;
    let text = str::from_utf8(&bytes).ok();
    text.and_then(parse_credentials).ok_or_else(|| {
        let help = "give a .creds file, a user's nkey seed, the line `token=...`, \
                    or the lines `user=...` and `password=...`";
        Error::invalid(path, "the file holds no NATS credentials", help)
    })
}

fn parse_credentials(text: &str) -> Option<ConnectOptions> {
    if text.contains("BEGIN NATS USER JWT") {
        return ConnectOptions::with_credentials(text).ok();
    }
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim);
    let mut items: Vec<_> = lines
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(|line| line.split_once('=').unwrap_or(("", line)))
        .map(|(key, value)| (key.trim_end(), value.trim_start()))
        .collect();
    items.sort_unstable();
    match items[..] {
        [("", seed)] if seed.starts_with("SU") && seed.len() == SEED_CHARS => {
            Some(ConnectOptions::with_nkey(seed.into()))
        }
        [("token", token)] => Some(ConnectOptions::with_token(token.into())),
        [("password", password), ("user", user)] => Some(ConnectOptions::with_user_and_password(
            user.into(),
            password.into(),
        )),
        _ => None,
    }
}

fn certificates(path: &Path, key: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path, key)?).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| invalid(path, "the file holds no PEM certificate", key))
}

fn read(path: &Path, key: &str) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| invalid(path, &format!("cannot read the file: {cause}"), key))?;
    match bytes.len() as u64 > MAX_FILE_BYTES {
        true => Err(invalid(path, "the file is larger than 1 MiB", key)),
        false => Ok(bytes),
    }
}

fn invalid(path: &Path, problem: &str, key: &str) -> Error {
    let help = format!("check {key} in the gateway's entry of the domain file");
    Error::invalid(path, problem, &help)
}

const SEED_CHARS: usize = 58;
const MAX_FILE_BYTES: u64 = 1 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_have_one_of_four_forms() {
        for good in [
            "token=a=b#c",
            "\u{feff}# east\r\nuser = east\r\n\r\npassword = x y\r\n",
            &format!("SU{}\n", "A".repeat(56)),
        ] {
            assert!(parse_credentials(good).is_some(), "{good}");
        }
        for bad in [
            "",
            "secret",
            "user=east",
            "token=a\ntoken=b",
            "token=a\nuser=east\npassword=b",
            "-----BEGIN NATS USER JWT-----\n",
        ] {
            assert!(parse_credentials(bad).is_none(), "{bad}");
        }
    }
}
