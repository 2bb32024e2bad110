//! TLS to the servers, and each kind of credentials.

use std::fs;
use std::path::Path;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa};
use serde_json::{Value, json};
use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::Plan;

use super::{Servers, add_domains, invalidate_everywhere};
use crate::harness::{Mesh, expect, plan};

/// Two domains whose gateways have `items`, read their own `login` file, and log all they can.
fn prepared(mut plan: Plan, servers: &Servers, items: &str, logins: [&str; 2]) -> Mesh {
    add_domains(&mut plan, 2, servers);
    plan.backbone_items += &format!(", CREDENTIALS = login {items}");
    let mut mesh = Mesh::new(&plan);
    for (domain, login) in ["a", "b"].into_iter().zip(logins) {
        fs::write(mesh.testbed.folder().join(domain).join("login"), login).unwrap();
        let prefix = vec!["env".into(), "TCMESH_LOG=trace".into()];
        mesh.prefixes.insert(format!("{domain}-bus"), prefix);
    }
    mesh
}

#[track_caller]
fn links_and_logs_none_of(mut mesh: Mesh, secrets: &[&str]) {
    mesh.start_all();
    mesh.fill(&["k"]);
    invalidate_everywhere(&mesh, "a1", "k");
    let logs = mesh.testbed.log_tails(usize::MAX);
    assert!(logs.contains("TRACE"));
    for secret in secrets {
        assert!(!logs.contains(secret), "{secret} is in a log");
    }
}

/// Writes `ca.pem`, and `cert.pem` and `key.pem` for `host`.
fn write_certificates(folder: &Path, host: String) {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "CA");
    let ca = CertifiedIssuer::self_signed(params, rcgen::KeyPair::generate().unwrap()).unwrap();
    let key = rcgen::KeyPair::generate().unwrap();
    let cert = CertificateParams::new([host]).unwrap().signed_by(&key, &ca);
    fs::write(folder.join("ca.pem"), ca.pem()).unwrap();
    fs::write(folder.join("cert.pem"), cert.unwrap().pem()).unwrap();
    fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn mutual_tls_with_a_password_and_an_nkey_and_the_least_permissions() {
    let (plan, folder, user) = (plan(), tempfile::tempdir().unwrap(), KeyPair::new_user());
    write_certificates(folder.path(), plan.ip.to_string());
    let (dir, nkey, seed) = (folder.path().display(), user.public_key(), user.seed());
    let settings = format!(
        r#"tls {{ cert_file: "{dir}/cert.pem", key_file: "{dir}/key.pem", ca_file: "{dir}/ca.pem",
                  verify: true, timeout: 30 }}
        authorization {{
            timeout: 30
            default_permissions {{
                publish: ["tcmesh.TCMESH.>", "$JS.API.STREAM.INFO.TCMESH",
                          "$JS.API.STREAM.CREATE.TCMESH", "$JS.API.CONSUMER.CREATE.TCMESH"]
                subscribe: ["tcmesh.TCMESH.call.*", "_INBOX.>"]
            }}
            users: [{{ user: east, password: "right-word" }}, {{ nkey: {nkey} }}]
        }}"#
    );
    let servers = Servers::start(plan.ip, 1, &settings).unwrap();
    let items = format!("TLS_CA = {dir}/ca.pem TLS_CERT = {dir}/cert.pem TLS_KEY = {dir}/key.pem");
    let seed = seed.unwrap();
    let logins = ["user=east\npassword=wrong-word", &seed];
    let mut mesh = prepared(plan, &servers, &items, logins);

    mesh.start("a-bus");
    mesh.wait_for_log("a-bus", "authorization violation");
    let login = mesh.testbed.folder().join("a/login");
    fs::write(login, "user=east\npassword=right-word").unwrap();
    links_and_logs_none_of(mesh, &["wrong-word", "right-word", &seed]);
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn a_token() {
    let plan = plan();
    let settings = "authorization { token: \"the-token\", timeout: 30 }";
    let servers = Servers::start(plan.ip, 1, settings).unwrap();
    let mesh = prepared(plan, &servers, "", ["token=the-token"; 2]);
    links_and_logs_none_of(mesh, &["the-token"]);
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, mut nats: Value) -> String {
    nats["version"] = 2.into();
    let claims = json!({"iss": issuer.public_key(), "sub": subject.public_key(), "nats": nats});
    let parts = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), claims];
    let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    let signed = signed.join(".");
    let signature = BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap());
    format!("{signed}.{signature}")
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn a_creds_file() {
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let (system, account) = (KeyPair::new_account(), KeyPair::new_account());
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "disk_storage": -1, "mem_storage": -1});
    let settings = format!(
        "operator: {:?}\nsystem_account: {system_id}\nresolver: MEMORY\n\
         resolver_preload {{ {system_id}: {:?}, {}: {:?} }}",
        jwt(&operator, &operator, json!({"type": "operator"})),
        jwt(&operator, &system, json!({"type": "account"})),
        account.public_key(),
        jwt(
            &operator,
            &account,
            json!({"type": "account", "limits": limits})
        ),
        system_id = system.public_key(),
    );
    let claims = json!({"type": "user", "subs": -1, "data": -1, "payload": -1});
    let (token, seed) = (jwt(&account, &user, claims), user.seed().unwrap());
    let creds = format!(
        "-----BEGIN NATS USER JWT-----\n{token}\n------END NATS USER JWT------\n\n\
         -----BEGIN USER NKEY SEED-----\n{seed}\n------END USER NKEY SEED------\n"
    );
    let plan = plan();
    let servers = Servers::start(plan.ip, 1, &settings).unwrap();
    links_and_logs_none_of(prepared(plan, &servers, "", [&creds; 2]), &[&token, &seed]);
}

#[test]
#[ignore = "needs nats-server; tests/run runs it"]
fn wrong_files_refuse_the_start_and_tls_is_never_dropped() {
    let (plan, folder) = (plan(), tempfile::tempdir().unwrap());
    write_certificates(folder.path(), plan.ip.to_string());
    let servers = Servers::start(plan.ip, 1, "").unwrap();
    let mut mesh = prepared(
        plan,
        &servers,
        "TLS_CA = nats-ca.pem",
        ["bare-word", "token=t"],
    );
    for (gateway, words) in [("a-bus", "no NATS credentials"), ("b-bus", "check TLS_CA")] {
        let ran = expect(Exit::Usage, mesh.testbed.daemon(gateway, &[]).unwrap());
        let stderr = &ran.stderr;
        assert!(
            stderr.contains(words) && !stderr.contains("bare-word"),
            "{ran}"
        );
    }

    let ca = mesh.testbed.folder().join("b/nats-ca.pem");
    fs::copy(folder.path().join("ca.pem"), ca).unwrap();
    mesh.start("b-bus");
    mesh.wait_for_log("b-bus", "does not offer it");
}
