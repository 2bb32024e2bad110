use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, IsCa, Issuer, KeyPair,
};
use rustls_pki_types::UnixTime;
use tempfile::TempDir;

use super::*;

struct Domain {
    dir: TempDir,
    folder: Folder,
}

impl Domain {
    fn empty() -> Self {
        let dir = TempDir::new().unwrap();
        let folder = Folder::new(dir.path());
        Self { dir, folder }
    }

    fn with(members: &[&str]) -> Self {
        let domain = Self::empty();
        domain.folder.init(None).unwrap();
        domain.folder.issue(members, 100).unwrap();
        domain
    }

    /// A CA of its own that states the id of `victim`.
    fn impostor(victim: &Self, members: &[&str]) -> Self {
        let domain = Self::empty();
        let minted = mint::ca(&victim.folder.domain().unwrap(), None).unwrap();
        fs::write(domain.path("ca.pem"), files::certificate_pem(&minted.der)).unwrap();
        fs::write(domain.path("ca.key"), minted.key.serialize_pem()).unwrap();
        domain.folder.issue(members, 100).unwrap();
        domain
    }

    fn path(&self, file: &str) -> PathBuf {
        self.dir.path().join(file)
    }

    fn load(&self, name: &str) -> Credentials {
        Credentials::load(&self.folder, name).unwrap()
    }

    fn load_error(&self, name: &str) -> String {
        message(Credentials::load(&self.folder, name))
    }

    fn trust(&self, gateway: &str, other: &Self) -> Result<DomainId, Error> {
        self.folder.trust(gateway, &other.folder.ca_path(), false)
    }
}

fn check(judge: &Credentials, peer: &Credentials) -> Result<Identity, Refusal> {
    judge.trust().verify(&peer.key().cert, UnixTime::now())
}

fn message<T: std::fmt::Debug>(result: Result<T, Error>) -> String {
    result.unwrap_err().to_string()
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn init_never_overwrites_and_keys_are_private() {
    let domain = Domain::with(&["ca"]);
    let before = ["ca.pem", "ca.key"].map(|file| fs::read(domain.path(file)).unwrap());
    assert!(message(domain.folder.init(None)).contains("already holds a CA"));
    assert_eq!(
        before,
        ["ca.pem", "ca.key"].map(|file| fs::read(domain.path(file)).unwrap())
    );
    assert_eq!(mode(&domain.path("ca.key")), 0o600);
    assert_eq!(mode(&domain.path("members/ca.pem")), 0o600);
    assert_eq!(mode(&domain.path("ca.pem")), 0o644);
}

#[test]
fn names_need_not_be_dns_names_and_never_leave_the_folder() {
    let long = "N".repeat(63);
    let names = ["under_score", "a.b", "노드1", "50%+$", &long];
    let domain = Domain::with(&names);
    for name in names {
        assert_eq!(domain.load(name).identity().name, name);
    }
    for bad in [
        "",
        "..",
        "../x",
        "/x",
        "a\\b",
        "a b",
        "a\n",
        &"N".repeat(64),
    ] {
        assert!(matches!(
            domain.folder.issue(&["good", bad], 1),
            Err(Error::Name { .. })
        ));
        assert!(matches!(
            domain.trust(bad, &domain),
            Err(Error::Name { .. })
        ));
        assert!(matches!(
            domain.folder.request(bad),
            Err(Error::Name { .. })
        ));
    }
    assert!(!domain.path("members/good.pem").exists());
}

#[test]
fn a_node_runs_without_the_cas_key() {
    let domain = Domain::with(&["a", "b"]);
    fs::remove_file(domain.path("ca.key")).unwrap();
    assert_eq!(
        check(&domain.load("a"), &domain.load("b")).unwrap().name,
        "b"
    );
    assert!(message(domain.folder.issue(&["c"], 1)).contains("the CA's key is not here"));
}

#[test]
fn a_member_refuses_a_certificate_that_is_not_its_own() {
    let (domain, other) = (Domain::with(&["a", "b"]), Domain::with(&["a"]));
    let own = domain.path("members/a.pem");
    fs::copy(domain.path("members/b.pem"), &own).unwrap();
    assert!(
        domain
            .load_error("a")
            .contains("the certificate of b, not of a")
    );
    domain.trust("a", &other).unwrap();
    fs::copy(other.path("members/a.pem"), &own).unwrap();
    assert!(domain.load_error("a").contains("untrusted CA"));
    fs::write(&own, "rubbish").unwrap();
    assert!(domain.load_error("a").contains("holds no certificate"));
    assert!(domain.load_error("c").contains("tcmesh cert issue c"));
}

#[test]
fn a_remote_ca_is_trusted_for_one_gateway() {
    let (home, east, west) = (
        Domain::with(&["g1", "g2"]),
        Domain::with(&["e"]),
        Domain::with(&["w"]),
    );
    for remote in [&east, &west, &east] {
        home.trust("g1", remote).unwrap();
    }
    assert_eq!(home.load("g1").remote_domains().count(), 2);
    let peer = east.load("e");
    assert_eq!(check(&home.load("g1"), &peer).as_ref(), Ok(peer.identity()));
    for judge in [home.load("g2"), home.load("g1").without_remote_domains()] {
        assert!(matches!(
            check(&judge, &peer),
            Err(Refusal::UnknownDomain(_))
        ));
    }
    home.folder
        .untrust("g1", &peer.identity().domain.to_string())
        .unwrap();
    assert!(matches!(
        check(&home.load("g1"), &peer),
        Err(Refusal::UnknownDomain(_))
    ));
    assert!(check(&home.load("g1"), &west.load("w")).is_ok());
}

#[test]
fn a_trusted_ca_cannot_sign_for_another_domain() {
    let (home, east) = (Domain::with(&["g"]), Domain::with(&[]));
    home.trust("g", &east).unwrap();
    let key = KeyPair::from_pem(&fs::read_to_string(east.path("ca.key")).unwrap()).unwrap();
    let signer =
        Issuer::from_ca_cert_der(&east.folder.authority().unwrap().current.der, key).unwrap();
    let cousin = Identity {
        domain: home.folder.domain().unwrap(),
        name: "n1".into(),
    };
    let forged = mint::member(&cousin, Date::now().plus_days(1), &signer).unwrap();
    let verdict = home
        .load("g")
        .trust()
        .verify(&[forged.der], UnixTime::now());
    assert_eq!(verdict, Err(Refusal::UnknownIssuer(cousin)));
}

#[test]
fn a_ca_cannot_take_over_a_known_id() {
    let (home, east) = (Domain::with(&["g1", "g2"]), Domain::with(&["e"]));
    home.trust("g1", &east).unwrap();
    assert!(message(home.trust("g1", &Domain::impostor(&home, &[]))).contains("own id"));

    let impostor = Domain::impostor(&east, &["e"]);
    assert!(message(home.trust("g2", &impostor)).contains("did not sign it"));
    let both = [&impostor, &east].map(|domain| fs::read(domain.path("ca.pem")).unwrap());
    fs::write(impostor.path("ca.pem"), both.concat()).unwrap();
    assert!(message(home.trust("g1", &impostor)).contains("did not sign it"));

    home.folder
        .trust("g1", &impostor.folder.ca_path(), true)
        .unwrap();
    assert!(check(&home.load("g1"), &impostor.load("e")).is_ok());
}

#[test]
fn rotation_keeps_the_id_and_works_in_any_order() {
    let (home, east) = (Domain::with(&["a", "b"]), Domain::with(&["g"]));
    let id = east.trust("g", &home).unwrap();
    for _ in 0..2 {
        let old = home.load("b");
        home.folder.rotate(None).unwrap();
        assert!(message(home.folder.rotate(None)).contains("under way"));
        home.folder.issue(&["a"], 100).unwrap();
        let new = home.load("a");
        assert_eq!(new.identity().domain, id);
        assert!(check(&old, &new).is_ok() && check(&new, &old).is_ok());
        assert!(check(&east.load("g"), &new).is_ok());

        assert!(message(home.folder.finish_rotation()).contains("old CA: b"));
        home.folder.issue(&["b"], 100).unwrap();
        home.folder.finish_rotation().unwrap();
        assert_eq!(east.trust("g", &home).unwrap(), id);
        for judge in [home.load("a"), east.load("g")] {
            assert!(matches!(
                check(&judge, &old),
                Err(Refusal::UnknownIssuer(_))
            ));
            assert!(check(&judge, &home.load("b")).is_ok());
        }
    }
}

#[test]
fn expiry_is_announced_and_then_named() {
    let domain = Domain::with(&["a"]);
    let own = &domain.load("a").expiries()[0];
    assert_eq!(own.warning(Date::now()), None);
    let warning = own.warning(Date::now().plus_days(71)).unwrap();
    assert!(warning.contains(&format!("the certificate of a expires on {}", own.date)));

    domain
        .folder
        .issue_until(&["a"], Date(1_700_000_000))
        .unwrap();
    let error = domain.load_error("a");
    assert!(error.contains("of a of domain") && error.contains("expired on 2023-11-14 22:13 UTC"));
}

#[test]
fn two_domains_under_one_company_ca_stay_apart() {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let key = KeyPair::generate().unwrap();
    let company_pem = params.self_signed(&key).unwrap().pem();
    let company = Issuer::new(params, key);
    let [home, east] = [(); 2].map(|()| {
        let domain = Domain::empty();
        fs::write(domain.path("company.pem"), &company_pem).unwrap();
        domain
            .folder
            .init(Some(&domain.path("company.pem")))
            .unwrap();
        let request = fs::read_to_string(domain.folder.request("g").unwrap()).unwrap();
        let request = CertificateSigningRequestParams::from_pem(&request).unwrap();
        fs::write(
            domain.path("members/g.pem"),
            request.signed_by(&company).unwrap().pem(),
        )
        .unwrap();
        domain
    });
    assert_eq!(mode(&home.path("members/g.key")), 0o600);
    assert!(matches!(
        check(&home.load("g"), &east.load("g")),
        Err(Refusal::UnknownDomain(_))
    ));
    let id = home.trust("g", &east).unwrap();
    assert_eq!(check(&home.load("g"), &east.load("g")).unwrap().domain, id);

    fs::copy(east.path("members/g.key"), home.path("members/g.key")).unwrap();
    assert!(home.load_error("g").contains("does not fit"));
}

#[test]
fn wrong_files_are_named() {
    let (home, east) = (Domain::with(&["g"]), Domain::with(&["e"]));
    let trust = |file| message(home.folder.trust("g", &east.path(file), false));
    assert!(trust("members/e.pem").contains("not a CA's"));
    assert!(trust("ca.key").contains("holds no certificate"));
    assert!(trust("absent.pem").contains("no such file"));
    fs::write(home.path("format"), "tcmesh-certs 2\n").unwrap();
    assert!(home.load_error("g").contains("format"));
}
