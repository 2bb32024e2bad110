//! The example set-ups run as they are, but for free ports and segment keys.

use std::collections::BTreeMap;
use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;

use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::{Member, Role, free};
use tcmesh_config::{CacheFile, Topology};

use crate::harness::Mesh;

pub const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy");

/// Copies an example to `to`, with a free port for each of `ports` and a free key for each segment.
fn copy(example: &str, ports: &[&str], to: &Path) {
    let free_port = || free::port(Ipv4Addr::LOCALHOST.into()).unwrap();
    let moved: BTreeMap<_, _> = ports
        .iter()
        .map(|port| (*port, free_port().to_string()))
        .collect();
    for file in fs::read_dir(Path::new(DEPLOY).join(example))
        .unwrap()
        .map(Result::unwrap)
    {
        let text = fs::read_to_string(file.path()).unwrap();
        let words = text
            .split_inclusive(|c: char| !c.is_ascii_alphanumeric())
            .map(|piece| {
                let word = piece.trim_end_matches(|c: char| !c.is_ascii_alphanumeric());
                match moved.get(word) {
                    Some(port) => piece.replace(word, port),
                    None if word.starts_with("0x") => {
                        piece.replace(word, &free::shm_key().unwrap().to_string())
                    }
                    None => piece.to_owned(),
                }
            });
        fs::write(to.join(file.file_name()), words.collect::<String>()).unwrap();
    }
}

/// Invalidates from each node in turn, through the command line.
fn invalidations_go_both_ways(mesh: &mut Mesh) {
    mesh.start_all();
    let nodes = mesh.nodes();
    for node in &nodes {
        for key in nodes.iter().map(String::as_str).chain(["other"]) {
            mesh.tcmesh(node, &["put", "PFM_SVC", key, "row"], Exit::Done);
        }
    }
    for origin in &nodes {
        mesh.tcmesh(origin, &["invalidate", "PFM_SVC", origin], Exit::Done);
        for node in &nodes {
            mesh.tcmesh(node, &["get", "PFM_SVC", origin], Exit::No);
            assert_eq!(
                mesh.tcmesh(node, &["get", "PFM_SVC", "other"], Exit::Done)
                    .stdout
                    .trim_end(),
                "row"
            );
        }
    }
    // The examples have INV_TIMEOUT=10, which holds on every node and for absent keys too.
    mesh.tcmesh(&nodes[0], &["invalidate", "PFM_SVC", "absent"], Exit::Done);
    mesh.tcmesh(&nodes[1], &["put", "PFM_SVC", "absent", "row"], Exit::No);
}

#[test]
fn cousins() {
    let mut mesh = Mesh::empty();
    let root = mesh.testbed.folder().to_owned();
    copy("cousins", &["8890"], &root);
    let members = ["BCS01", "BCS02"].map(|name| Member {
        name: name.to_owned(),
        domain: root.join("domain.m"),
        certs: root.join("certs"),
        role: Role::Node {
            config: root.join(format!("{name}.cfg")),
        },
    });
    mesh.testbed.add(members.into()).unwrap();
    invalidations_go_both_ways(&mut mesh);
}

#[test]
fn two_domains() {
    let mut mesh = Mesh::empty();
    let root = mesh.testbed.folder().to_owned();
    copy("two-domains", &["9999", "9030", "9301", "9302"], &root);
    let members = [
        ("fw2test", "TGW02", "tmaxh6"),
        ("tmaxh6", "TGW01", "fw2test"),
    ]
    .map(|(node, gateway, other)| {
        let member = |name: &str, role| Member {
            name: name.to_owned(),
            domain: root.join(format!("{node}.m")),
            certs: root.join(node),
            role,
        };
        [
            member(
                node,
                Role::Node {
                    config: root.join(format!("{node}.cfg")),
                },
            ),
            member(
                gateway,
                Role::Gateway {
                    trusts: vec![root.join(other)],
                },
            ),
        ]
    });
    mesh.testbed.add(members.concat()).unwrap();
    // One gateway finds its way with a cache file, the other without.
    mesh.arguments.insert(
        "TGW01".into(),
        vec!["--config".into(), root.join("tmaxh6.cfg").into()],
    );
    invalidations_go_both_ways(&mut mesh);
}

/// Its hosts are the reader's to name, so it is only read.
#[test]
fn the_minimal_domains_dial_each_other() {
    let cache = CacheFile::load(format!("{DEPLOY}/minimal/pfmtcache.cfg")).unwrap();
    let [east, west] = ["east", "west"]
        .map(|name| Topology::load(&[format!("{DEPLOY}/minimal/{name}.m")], Some(&cache)).unwrap());
    assert_eq!(
        east.gateways[0].remote.as_ref(),
        Some(&west.gateways[0].reach)
    );
    assert_eq!(
        west.gateways[0].remote.as_ref(),
        Some(&east.gateways[0].reach)
    );
    assert_eq!(
        [cache.warnings, east.warnings, west.warnings].concat(),
        [""; 0]
    );
}
