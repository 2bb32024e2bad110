//! The certificates of the daemons that run on this node.

use std::fs;
use std::os::unix::fs::MetadataExt;

use tcmesh_config::{Node, Settings, Topology};
use tcmesh_mesh::cert::{Credentials, Date, Folder};

use super::Findings;

pub(super) fn examine(
    findings: &mut Findings,
    settings: &Settings,
    topology: &Topology,
    own: &Node,
    runs_agent: bool,
) {
    let path = match settings.certs_dir() {
        Ok(path) => path,
        Err(error) => return findings.problem(TOPIC, error),
    };
    let gateways = topology
        .gateways
        .iter()
        .filter(|gateway| gateway.node == own.name);
    let gateways = gateways.map(|gateway| (&gateway.name, gateway.feed.is_none()));
    for (name, relays) in runs_agent
        .then_some((&own.name, false))
        .into_iter()
        .chain(gateways)
    {
        match Credentials::load(&Folder::new(path), name) {
            Ok(credentials) => judge(findings, &credentials, relays),
            Err(error) => findings.problem(TOPIC, error),
        }
        // A company's certificate has its key beside it, and is then public itself.
        let files = ["key", "pem"].map(|ending| path.join(format!("members/{name}.{ending}")));
        let key = files
            .iter()
            .find_map(|file| Some((file.display(), fs::metadata(file).ok()?)));
        if let Some((file, _)) = key.filter(|(_, key)| key.mode() & 0o007 != 0) {
            findings.problem(
                "permissions",
                format_args!(
                    "every user can get at the key in {file}\n  help: run `chmod 600 {file}`"
                ),
            );
        }
    }
    if path.join("ca.key").exists() {
        let text = "ca.key is on this node, and no daemon needs it\n  help: keep it only where you issue certificates";
        findings.warning(TOPIC, text);
    }
}

fn judge(findings: &mut Findings, credentials: &Credentials, relays: bool) {
    let name = &credentials.identity().name;
    for (at, expiry) in credentials.expiries().iter().enumerate() {
        match expiry.warning(Date::now()) {
            Some(text) if expiry.date < Date::now() => findings.problem(TOPIC, text),
            Some(text) => findings.warning(TOPIC, text),
            None if at == 0 => findings.fine(
                TOPIC,
                format_args!("{} lasts until {}", expiry.subject, expiry.date),
            ),
            None => {}
        }
    }
    if relays && credentials.remote_domains().next().is_none() {
        findings.warning(
            TOPIC,
            format_args!(
                "{name} trusts no other domain\n  help: run `tcmesh cert trust {name} CA_PEM`"
            ),
        );
    }
}

const TOPIC: &str = "certificates";
