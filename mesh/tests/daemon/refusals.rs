//! Who is turned away, what the log says, and that nobody else suffers.

use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;

use quinn::crypto::rustls::QuicClientConfig;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::{DigitallySignedStruct, SignatureScheme};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tcmesh_mesh::protocol::{MAX_FRAME, VERSION};

use crate::links::Small;
use crate::site::{PATIENCE, Running, Site, free_address, runtime};

/// Two linked cousins, and a third, `c`, that is listed and not running.
struct Mesh {
    a: Running,
    b: Running,
    site: Site,
    address: SocketAddr,
}

impl Mesh {
    fn start() -> Self {
        let (site, [address, ..]) = Site::cousins(["a", "b", "c"]);
        let (a, b) = (site.start("a"), site.start("b"));
        a.wait_for_link("b");
        Self {
            a,
            b,
            site,
            address,
        }
    }

    fn assert_unharmed(self) {
        let c = self.site.start("c");
        self.a.reaches(&[&self.b, &c], 1);
        assert!(
            !self.a.log().contains("lost the link to b"),
            "{}",
            self.a.log()
        );
    }
}

/// Dials with that member's certificate or none, writes `bytes`, and returns how it was hung up on.
fn call(address: SocketAddr, member: Option<(&Site, &str)>, bytes: &[u8]) -> String {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Credulous));
    let mut tls = match member {
        None => tls.with_no_client_auth(),
        Some((site, name)) => {
            let path = site.path(&format!("members/{name}.pem"));
            let chain = vec![CertificateDer::from_pem_file(&path).unwrap()];
            tls.with_client_auth_cert(chain, PrivateKeyDer::from_pem_file(&path).unwrap())
                .unwrap()
        }
    };
    tls.alpn_protocols = vec![b"tcmesh/1".to_vec()];
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()));
    runtime().block_on(async {
        let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let connection = endpoint
            .connect_with(config, address, "any")
            .unwrap()
            .await
            .unwrap();
        let mut streams = connection.open_bi().await;
        if let Ok((send, _)) = &mut streams {
            let _ = send.write_all(bytes).await;
        }
        tokio::time::timeout(PATIENCE, connection.closed())
            .await
            .unwrap()
            .to_string()
    })
}

fn frame(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

fn greeting(name: &str, role: u8) -> Vec<u8> {
    frame(&[&[name.len() as u8], name.as_bytes(), &[role, 1]].concat())
}

const NODE: u8 = 0;
const GATEWAY: u8 = 1;

#[test]
fn no_certificate_is_refused_and_logged_once() {
    let mesh = Mesh::start();
    for _ in 0..10 {
        assert!(call(mesh.address, None, &greeting("c", NODE)).contains("no certificates"));
    }
    mesh.a.wait_for_line(&[
        "WARN",
        "127.0.0.1",
        "certificate refused: peer sent no certificates",
    ]);
    assert_eq!(mesh.a.log().matches("no certificates").count(), 1);
    mesh.assert_unharmed();
}

#[test]
fn an_untrusted_ca_is_refused() {
    let mesh = Mesh::start();
    let told = call(
        mesh.address,
        Some((&Site::new(&["c"]), "c")),
        &greeting("c", NODE),
    );
    assert!(told.contains("untrusted CA"), "{told}");
    mesh.a
        .wait_for_line(&["certificate refused: the certificate of c", "untrusted CA"]);
    mesh.assert_unharmed();
}

#[test]
fn another_members_certificate_is_refused() {
    let mesh = Mesh::start();
    call(mesh.address, Some((&mesh.site, "b")), &greeting("c", NODE));
    mesh.a.wait_for_line(&[
        "certificate refused",
        "calls itself \"c\" showed the certificate of b",
    ]);
    call(mesh.address, Some((&mesh.site, "a")), &greeting("a", NODE));
    mesh.a
        .wait_for_line(&["both ends have the certificate of a"]);
    mesh.assert_unharmed();
}

#[test]
fn a_daemon_does_not_start_with_another_members_certificate() {
    let (site, _) = Site::cousins(["a", "b"]);
    fs::copy(site.path("members/b.pem"), site.path("members/a.pem")).unwrap();
    let error = site.setup("a").unwrap_err();
    assert!(
        error.is_in_settings() && error.to_string().contains("of b, not of a"),
        "{error}"
    );
}

#[test]
fn a_dialler_that_finds_the_wrong_member_says_so() {
    let (site, [a_address, b_address, c_address]) = Site::cousins(["a", "b", "c"]);
    let a = site.start("a");
    site.describe(&[("a", a_address), ("b", c_address), ("c", b_address)], "");
    let c = site.start("c");
    let why = "a dialled b, but was shown the certificate of c";
    a.wait_for_reason("b", &format!("certificate refused: {why}"));
    c.wait_for_line(&["certificate refused by the peer", why]);
}

#[test]
fn the_topology_decides_who_is_a_member_and_of_what_kind() {
    let mesh = Mesh::start();
    mesh.site.certs.issue(&["d"], 1).unwrap();
    call(mesh.address, Some((&mesh.site, "d")), &greeting("d", NODE));
    mesh.a
        .wait_for_line(&["the domain file of a has no cousin d"]);
    call(
        mesh.address,
        Some((&mesh.site, "c")),
        &greeting("c", GATEWAY),
    );
    mesh.a
        .wait_for_line(&["the domain file of a has no gateway c"]);
    mesh.assert_unharmed();
}

#[test]
fn a_remote_ca_makes_no_cousin() {
    let (site, [address, _]) = Site::cousins(["a", "b"]);
    let remote = Site::new(&["b"]);
    site.trust("a", &remote);
    let a = site.start("a");
    call(address, Some((&remote, "b")), &greeting("b", NODE));
    a.wait_for_line(&["certificate refused: the certificate of b", "untrusted CA"]);

    let [home, remote] = Small::pair();
    remote.site.certs.issue(&["a1"], 1).unwrap();
    let gateway = home.site.start("agw");
    call(
        home.gateway,
        Some((&remote.site, "a1")),
        &greeting("a1", NODE),
    );
    gateway.wait_for_line(&["a1 of domain", "only gateways link domains"]);
}

#[test]
fn trust_in_one_direction_is_explained_at_both_ends() {
    let [a, b] = Small::pair();
    b.site
        .certs
        .untrust("bgw", &a.site.certs.domain().unwrap().to_string())
        .unwrap();
    a.dial(b.gateway);
    let (agw, bgw) = (a.site.start("agw"), b.site.start("bgw"));
    agw.wait_for_reason(
        "bgw",
        "certificate refused by the peer: the certificate of agw",
    );
    bgw.wait_for_line(&[
        "certificate refused: the certificate of agw",
        "untrusted CA",
    ]);
    bgw.wait_for_line(&["tcmesh cert trust bgw CA_PEM"]);
}

#[test]
fn a_bad_frame_closes_its_link_and_nothing_else() {
    let mesh = Mesh::start();
    let oversized = (MAX_FRAME as u32 + 1).to_le_bytes().to_vec();
    let malformed = frame(&[VERSION, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF]);
    for (bytes, why) in [
        (oversized, "oversized frame"),
        (malformed, "malformed frame"),
    ] {
        let told = call(mesh.address, Some((&mesh.site, "c")), &bytes);
        assert!(told.contains(why), "{told}");
        mesh.a.wait_for_line(&["no link for the caller", why]);

        let bytes = [greeting("c", NODE), bytes].concat();
        let told = call(mesh.address, Some((&mesh.site, "c")), &bytes);
        assert!(told.contains(why), "{told}");
        mesh.a.wait_for_line(&["lost the link to c", why]);
    }
    mesh.assert_unharmed();
}

#[test]
fn stray_datagrams_harm_nothing() {
    let mesh = Mesh::start();
    let socket = std::net::UdpSocket::bind(free_address()).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for length in 0..1300 {
        let bytes: Vec<_> = (0..length).map(|_| random.u8(..)).collect();
        socket.send_to(&bytes, mesh.address).unwrap();
    }
    mesh.assert_unharmed();
}

/// Believes any server, so that it is the daemon that refuses.
#[derive(Debug)]
struct Credulous;

impl ServerCertVerifier for Credulous {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256]
    }
}
