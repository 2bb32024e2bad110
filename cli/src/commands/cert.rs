//! `tcmesh cert`: the domain's CA, its members' certificates, and the domains that it trusts.

use std::path::PathBuf;

use clap::{Subcommand, value_parser};
use tcmesh_config::Settings;
use tcmesh_mesh::cert::{self, Folder};

use crate::exit::{Exit, Failure, Outcome};
use crate::{outln, output};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Make the domain's id and its CA; ca.pem is the public half. Never overwrites
    Init {
        /// Use a company's CA, and make none
        #[arg(long, value_name = "CA_PEM")]
        ca: Option<PathBuf>,
    },
    /// Make or renew the certificates of nodes and gateways
    Issue {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
        /// How long they last
        #[arg(long, default_value_t = cert::DEFAULT_MEMBER_DAYS, value_parser = value_parser!(u32).range(1..))]
        days: u32,
    },
    /// Let a gateway talk to the domain with that CA; may be repeated
    Trust {
        gateway: String,
        /// The other domain's ca.pem
        ca_pem: PathBuf,
        /// Take it even though the CA on record for that domain did not sign it
        #[arg(long)]
        replace: bool,
    },
    /// Stop a gateway from talking to a domain
    Untrust {
        gateway: String,
        /// The other domain's ca.pem, or its id
        #[arg(value_name = "CA_PEM|ID")]
        remote: String,
    },
    /// Put a new CA beside the old one; the domain keeps its id
    Rotate {
        /// Move to a company's CA
        #[arg(long, value_name = "CA_PEM")]
        ca: Option<PathBuf>,
        /// Drop the old CA
        #[arg(long, conflicts_with = "ca")]
        finish: bool,
    },
    /// Write signing requests for a company's CA
    Request {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    let folder = Folder::new(settings.certs_dir()?);
    let ca_path = folder.ca_path();
    let ca_path = ca_path.display();
    match args.action {
        Action::Init { ca } => {
            let domain = folder.init(ca.as_deref())?;
            outln!("made domain {domain}; its CA is in {ca_path}")?;
        }
        Action::Issue { names, days } => {
            for issued in folder.issue(&names, days)? {
                let (name, path) = (issued.name, issued.path.display());
                outln!("issued {name} until {}: {path}", issued.expires)?;
            }
            warn_of_strangers(&names, settings);
        }
        Action::Trust {
            gateway,
            ca_pem,
            replace,
        } => {
            let domain = folder.trust(&gateway, &ca_pem, replace)?;
            outln!("{gateway} trusts domain {domain}")?;
            warn_of_strangers(&[gateway], settings);
        }
        Action::Untrust { gateway, remote } => {
            let domain = folder.untrust(&gateway, &remote)?;
            outln!("{gateway} no longer trusts domain {domain}")?;
        }
        Action::Rotate { finish: true, .. } => {
            folder.finish_rotation()?;
            outln!("dropped the old CA from {ca_path}")?;
            output::message(
                "next: give ca.pem to every member and every linked domain, and send SIGHUP",
            );
        }
        Action::Rotate { ca, .. } => {
            folder.rotate(ca.as_deref())?;
            outln!("added a new CA to {ca_path}")?;
            output::message(
                "next: hand out ca.pem, renew every member, then run `tcmesh cert rotate --finish`",
            );
        }
        Action::Request { names } => {
            for name in &names {
                let path = folder.request(name)?;
                let signed = path.with_extension("pem");
                outln!(
                    "have {} signed, and save the result as {}",
                    path.display(),
                    signed.display()
                )?;
            }
            warn_of_strangers(&names, settings);
        }
    }
    Ok(Exit::Done)
}

/// Catches a misspelt name where a domain file is at hand. It is no error: the certificate of a new
/// member may be made before the file lists it.
fn warn_of_strangers(names: &[String], settings: &Settings) {
    let cache = settings.cache_file_if_named().ok().flatten();
    let Ok(topology) = settings.topology(cache.as_ref()) else {
        return;
    };
    for name in names {
        if topology.node(name).is_err() && topology.gateway(name).is_err() {
            output::warning(format_args!(
                "the domain file has no node or used gateway {name}"
            ));
        }
    }
}

impl From<cert::Error> for Failure {
    fn from(error: cert::Error) -> Self {
        match error {
            cert::Error::Invalid { .. } | cert::Error::Name { .. } => Self::usage(error),
            cert::Error::Io { .. } | cert::Error::Mint(_) => Self::other(error),
        }
    }
}
