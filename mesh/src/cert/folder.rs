//! The certificate folder, and the commands that change it.
//!
//! Each command holds a lock on the folder and replaces files one by one, in an order that leaves a
//! usable folder if it is killed between two of them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rcgen::{Issuer, KeyPair, PublicKeyData};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{PrivateKeyDer, UnixTime};

use super::authority::{Authority, Ca};
use super::files::{self, PUBLIC, SECRET};
use super::identity::check_name;
use super::mint::{self, Signer};
use super::{Date, DomainId, Error, Identity, Refusal, Trust};

/// One domain's certificate folder.
#[derive(Clone, Debug)]
pub struct Folder {
    root: PathBuf,
}

/// A member's new certificate.
#[derive(Clone, Debug)]
pub struct Issued {
    pub name: String,
    pub path: PathBuf,
    pub expires: Date,
}

impl Folder {
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    /// The public file that other domains give to `cert trust`.
    pub fn ca_path(&self) -> PathBuf {
        self.root.join("ca.pem")
    }

    pub fn domain(&self) -> Result<DomainId, Error> {
        Ok(self.authority()?.domain)
    }

    /// Makes a domain: its id, and a CA unless `company_ca` names one. Never overwrites.
    pub fn init(&self, company_ca: Option<&Path>) -> Result<DomainId, Error> {
        let company_ca = company_ca.map(Ca::read_company).transpose()?;
        fs::create_dir_all(&self.root).map_err(Error::io("create", &self.root))?;
        let _lock = self.lock()?;
        self.check_format()?;
        for path in [self.ca_path(), self.ca_key_path()] {
            if path.symlink_metadata().is_ok() {
                return Err(Error::invalid(
                    &path,
                    "this folder already holds a CA, and nothing was changed",
                    "use `tcmesh cert rotate` for a new CA, or another folder for a new domain",
                ));
            }
        }
        files::write(&self.root.join("format"), &format!("{FORMAT}\n"), PUBLIC)?;
        let domain = mint::domain_id()?;
        let current = match company_ca {
            Some(ca) => ca,
            None => {
                let minted = mint::ca(&domain, None)?;
                files::write(&self.ca_key_path(), &minted.key.serialize_pem(), SECRET)?;
                Ca::new(&self.ca_path(), minted.der)?
            }
        };
        let authority = Authority {
            domain,
            current,
            previous: Vec::new(),
        };
        authority.write(&self.ca_path())?;
        Ok(domain)
    }

    /// Gives each name a new key and certificate, replacing any that it had.
    pub fn issue(&self, names: &[impl AsRef<str>], days: u32) -> Result<Vec<Issued>, Error> {
        self.issue_until(names, Date::now().plus_days(days.into()))
    }

    pub(crate) fn issue_until(
        &self,
        names: &[impl AsRef<str>],
        expires: Date,
    ) -> Result<Vec<Issued>, Error> {
        names
            .iter()
            .try_for_each(|name| check_name(name.as_ref()))?;
        let (_lock, authority) = self.open()?;
        let ca = &authority.current;
        if ca.expires < Date::now() {
            let problem = format!("the CA expired on {}", ca.expires);
            return Err(Error::invalid(
                &self.ca_path(),
                problem,
                "run `tcmesh cert rotate`",
            ));
        }
        let signer = self.signer(ca)?;
        let expires = expires.min(ca.expires);
        let issue = |name: &str| {
            let minted = mint::member(&identity(&authority, name), expires, &signer)?;
            let mut text = files::certificate_pem(&minted.der);
            if !ca.is_self_issued() {
                // Leads peers who know only the previous CA to this one.
                text += &files::certificate_pem(&ca.der);
            }
            text += &minted.key.serialize_pem();
            // One file, so that no reload can meet a new key beside an old certificate.
            let path = self.member_path(name, "pem");
            files::write(&path, &text, SECRET)?;
            Ok(Issued {
                name: name.to_owned(),
                path,
                expires,
            })
        };
        names.iter().map(|name| issue(name.as_ref())).collect()
    }

    /// Writes a signing request for a company's CA, and a key unless `name` has one from before.
    pub fn request(&self, name: &str) -> Result<PathBuf, Error> {
        check_name(name)?;
        let (_lock, authority) = self.open()?;
        let key_path = self.member_path(name, "key");
        let key = match files::read(&key_path)? {
            Some(pem) => keys_in(&pem).next().ok_or_else(|| {
                let help = "remove it to have a new key made";
                Error::invalid(&key_path, "the file holds no private key", help)
            })?,
            None => {
                let key = mint::key()?;
                files::write(&key_path, &key.serialize_pem(), SECRET)?;
                key
            }
        };
        let path = self.member_path(name, "csr");
        let request = mint::request(&identity(&authority, name), &key)?;
        files::write(&path, &request, PUBLIC)?;
        Ok(path)
    }

    /// Lets `gateway` talk to the domain whose `ca.pem` is given.
    ///
    /// A domain that is on record, for any gateway, keeps its id to itself: other CAs are taken for
    /// it only if those on record signed them, or if the operator insists with `replace`.
    pub fn trust(&self, gateway: &str, ca_pem: &Path, replace: bool) -> Result<DomainId, Error> {
        check_name(gateway)?;
        let (_lock, own) = self.open()?;
        let remote = read_remote(ca_pem, &own.domain)?;
        let file = format!("{}.pem", remote.domain);
        let mut on_record = Vec::new();
        for folder in files::list(&self.root.join("trust"))? {
            if !replace && folder.is_dir() {
                on_record.extend(Authority::read(&folder.join(&file))?);
            }
        }
        if !on_record.is_empty() && !on_record.iter().any(|known| remote.descends_from(known)) {
            return Err(Error::invalid(
                ca_pem,
                format!(
                    "this file claims domain {}, but the CA on record for that domain did not sign it",
                    remote.domain
                ),
                "if that domain's operators confirm the change, repeat with --replace",
            ));
        }
        remote.write(&self.trust_path(gateway).join(file))?;
        Ok(remote.domain)
    }

    /// The domains that were given to [`Self::trust`] for `gateway`.
    pub fn trusted(&self, gateway: &str) -> Result<Vec<DomainId>, Error> {
        check_name(gateway)?;
        let remotes = self.remotes(gateway, &self.domain()?)?;
        Ok(remotes.iter().map(|remote| remote.domain).collect())
    }

    /// Undoes [`Self::trust`]. `domain` is the domain's id, or the path of its `ca.pem`.
    pub fn untrust(&self, gateway: &str, domain: &str) -> Result<DomainId, Error> {
        check_name(gateway)?;
        let (_lock, own) = self.open()?;
        let domain = match domain.parse() {
            Ok(domain) => domain,
            Err(_) => read_remote(Path::new(domain), &own.domain)?.domain,
        };
        let folder = self.trust_path(gateway);
        if !files::remove(&folder.join(format!("{}.pem", domain)))? {
            let problem = format!("{gateway} does not trust domain {}", domain);
            let help = "the files in this folder are named after the domains that it trusts";
            return Err(Error::invalid(&folder, problem, help));
        }
        Ok(domain)
    }

    /// Puts a new CA beside the old one, under the same domain id.
    pub fn rotate(&self, company_ca: Option<&Path>) -> Result<(), Error> {
        let (_lock, mut authority) = self.open()?;
        if !authority.previous.is_empty() {
            return Err(Error::invalid(
                &self.ca_path(),
                "a rotation is already under way",
                "end it with `tcmesh cert rotate --finish`",
            ));
        }
        let next = match company_ca {
            Some(path) => Ca::read_company(path)?,
            None => {
                let signer = self.signer(&authority.current)?;
                let minted = mint::ca(&authority.domain, Some(&signer))?;
                let keys = minted.key.serialize_pem() + &signer.key().serialize_pem();
                files::write(&self.ca_key_path(), &keys, SECRET)?;
                Ca::new(&self.ca_path(), minted.der)?
            }
        };
        let old = std::mem::replace(&mut authority.current, next);
        authority.previous.push(old);
        authority.write(&self.ca_path())
    }

    /// Drops the old CA, unless a certificate in the folder still depends on it.
    pub fn finish_rotation(&self) -> Result<(), Error> {
        let (_lock, mut authority) = self.open()?;
        if authority.previous.is_empty() {
            let help = "begin one with `tcmesh cert rotate`";
            return Err(Error::invalid(
                &self.ca_path(),
                "no rotation is under way",
                help,
            ));
        }
        authority.previous.clear();
        let trust = Trust::new([authority.clone()]);
        let members = self.root.join("members");
        let mut behind = Vec::new();
        for path in files::list_pem(&members)? {
            let chain = files::certificates(&path, &files::read(&path)?.unwrap_or_default())?;
            if let Err(Refusal::UnknownIssuer(who)) = trust.verify(&chain, UnixTime::now()) {
                behind.push(who.name);
            }
        }
        if !behind.is_empty() {
            return Err(Error::invalid(
                &members,
                format!("still signed by the old CA: {}", behind.join(" ")),
                "renew these certificates, or delete the files of members that are to be shut out",
            ));
        }
        authority.write(&self.ca_path())?;
        match self.ca_key(&authority.current)? {
            Some(key) => files::write(&self.ca_key_path(), &key.serialize_pem(), SECRET),
            None => Ok(()),
        }
    }

    pub(super) fn authority(&self) -> Result<Authority, Error> {
        self.check_format()?;
        Authority::read(&self.ca_path())?.ok_or_else(|| {
            Error::invalid(
                &self.ca_path(),
                "the certificate folder has no ca.pem",
                "run `tcmesh cert init` once for the domain, or copy its ca.pem here",
            )
        })
    }

    /// The domains that `gateway` may talk to.
    pub(super) fn remotes(&self, gateway: &str, own: &DomainId) -> Result<Vec<Authority>, Error> {
        let read = |path: &PathBuf| {
            let remote = read_remote(path, own)?;
            // The name is what keeps two files from speaking for one domain.
            if path.file_stem() != Some(remote.domain.to_string().as_ref()) {
                return Err(Error::invalid(
                    path,
                    "the file is not named after the domain in it",
                    format!("move it away and give it to `tcmesh cert trust {gateway}`"),
                ));
            }
            Ok(remote)
        };
        files::list_pem(&self.trust_path(gateway))?
            .iter()
            .map(read)
            .collect()
    }

    /// `name` must have passed `check_name`.
    pub(super) fn member_path(&self, name: &str, extension: &str) -> PathBuf {
        self.root
            .join("members")
            .join(format!("{name}.{extension}"))
    }

    fn trust_path(&self, gateway: &str) -> PathBuf {
        self.root.join("trust").join(gateway)
    }

    fn ca_key_path(&self) -> PathBuf {
        self.root.join("ca.key")
    }

    fn ca_key(&self, ca: &Ca) -> Result<Option<KeyPair>, Error> {
        let pem = files::read(&self.ca_key_path())?.unwrap_or_default();
        Ok(keys_in(&pem).find(|key| key.subject_public_key_info() == ca.public_key))
    }

    fn signer(&self, ca: &Ca) -> Result<Signer<'static>, Error> {
        let help = match ca.domain {
            Some(_) => "run this where the domain's ca.key is kept",
            None => "this is a company's CA: have it sign what `tcmesh cert request` writes",
        };
        let key = self
            .ca_key(ca)?
            .ok_or_else(|| Error::invalid(&self.ca_key_path(), "the CA's key is not here", help))?;
        Ok(Issuer::from_ca_cert_der(&ca.der, key)?)
    }

    fn open(&self) -> Result<(File, Authority), Error> {
        // Read first as well, since "no ca.pem" helps more than "cannot lock".
        self.authority()?;
        Ok((self.lock()?, self.authority()?))
    }

    fn lock(&self) -> Result<File, Error> {
        let folder = File::open(&self.root).map_err(Error::io("open", &self.root))?;
        // Some network file systems cannot lock a folder. Each write is still atomic there.
        let _ = folder.lock();
        Ok(folder)
    }

    /// A folder without the file is of the first format: people copy only what a host needs.
    fn check_format(&self) -> Result<(), Error> {
        let path = self.root.join("format");
        match files::read(&path)? {
            Some(text) if text.trim_ascii() != FORMAT.as_bytes() => Err(Error::invalid(
                &path,
                "the certificate folder has a format that this tcmesh does not know",
                "use the version of tcmesh that wrote it, or a later one",
            )),
            _ => Ok(()),
        }
    }
}

fn read_remote(path: &Path, own: &DomainId) -> Result<Authority, Error> {
    let help = "give the ca.pem of the other domain";
    match Authority::read(path)? {
        None => Err(Error::invalid(path, "there is no such file", help)),
        Some(remote) if remote.domain == *own => Err(Error::invalid(
            path,
            "this CA has this domain's own id",
            help,
        )),
        Some(remote) => Ok(remote),
    }
}

fn identity(authority: &Authority, name: &str) -> Identity {
    Identity {
        domain: authority.domain,
        name: name.to_owned(),
    }
}

fn keys_in(pem: &[u8]) -> impl Iterator<Item = KeyPair> {
    PrivateKeyDer::pem_slice_iter(pem).filter_map(|der| KeyPair::try_from(&der.ok()?).ok())
}

const FORMAT: &str = "tcmesh-certs 1";
