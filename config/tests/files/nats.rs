//! The keys of `GWTYPE=NATS`.

use std::path::PathBuf;

use tcmesh_config::{Error, GatewayType, Topology};

use crate::refused;

fn gateway(items: &str) -> Result<Topology, Error> {
    let text = format!("*DOMAIN\nd\n*NODE\na\n*GATEWAY\nbus NODENAME = a, PORTNO = 9300, {items}");
    Topology::parse(&[("/etc/tcmesh/d.m", text.as_bytes())], None)
}

#[test]
fn one_url_is_enough() {
    let topology = gateway("GWTYPE = nats, URL = n1").unwrap();
    assert_eq!(topology.warnings, [""; 0]);
    assert_eq!(topology.gateways[0].kind, GatewayType::Nats);
    let nats = topology.gateways[0].nats.as_ref().unwrap();
    assert_eq!(nats.urls, ["nats://n1:4222"]);
    assert_eq!((nats.stream.as_str(), nats.replicas), ("TCMESH", None));
}

#[test]
fn every_key_is_read() {
    let topology = gateway(
        "GWTYPE = NATS, URL = \"TLS://n1:1/, nats://[::1] 192.0.2.1:7,[::2]:8\", STREAM = bank-1,
         REPLICAS = 5, CREDENTIALS = keys/d.creds, TLS_CA = /ca.pem, TLS_CERT = c, TLS_KEY = k",
    );
    let nats = topology.unwrap().gateways.remove(0).nats.unwrap();
    let urls = "tls://n1:1 nats://[::1]:4222 nats://192.0.2.1:7 nats://[::2]:8";
    assert_eq!(nats.urls.join(" "), urls);
    assert_eq!((nats.stream.as_str(), nats.replicas), ("bank-1", Some(5)));
    let beside = |name| PathBuf::from("/etc/tcmesh").join(name);
    assert_eq!(nats.credentials, Some(beside("keys/d.creds")));
    assert_eq!(nats.tls_ca, Some("/ca.pem".into()));
    assert_eq!(nats.tls_identity, Some((beside("c"), beside("k"))));
}

#[test]
fn mistakes_are_refused() {
    for (items, words) in [
        ("", "has no URL"),
        ("URL = \"\"", "not a list of NATS servers"),
        ("URL = http://n1", "not a list of NATS servers"),
        ("URL = n1:0", "not a list of NATS servers"),
        ("URL = n1:70000", "not a list of NATS servers"),
        ("URL = nats://n1/path", "not a list of NATS servers"),
        ("URL = nats://::1", "not a list of NATS servers"),
        ("URL = n1, nats://n2", "put the whole value in quotes"),
        ("URL = n1, STREAM = a.b", "cannot name a stream"),
        ("URL = n1, STRAEM = a", "did you mean STREAM"),
        ("URL = n1, REPLICAS = 6", "from 1 to 5"),
        ("URL = n1, TLS_CERT = c", "has no TLS_KEY"),
        ("URL = n1, TLS_KEY = k", "has no TLS_CERT"),
        ("URL = n1, CREDENTIALS = \"\"", "names no file"),
        ("URL = n1, RGWADDR = b", "no meaning with GWTYPE=NATS"),
    ] {
        refused(gateway(&format!("GWTYPE = NATS, {items}")), 6, words);
    }
    refused(gateway("URL = n1"), 6, "set GWTYPE = NATS");
}

#[test]
fn a_password_in_a_url_is_refused_and_never_shown() {
    for items in [
        "GWTYPE = NATS, URL = nats://me:hunter2@n1",
        "GWTYPE = NATS, URL = me:hunter2@n1",
        "GWTYPE = NATS, URL = n1, nats://me:hunter2@n2",
        "GWTYPE = NATS, URL = n1, URL = nats://hunter2@n2",
        "URL = nats://me:hunter2@n1",
    ] {
        let error = gateway(items).unwrap_err().to_string();
        assert!(!error.to_lowercase().contains("hunter2"), "{error}");
    }
}
