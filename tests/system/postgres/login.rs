//! TLS, and the ways to give a password.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tcmesh_cli::exit::Exit;

use super::{FEED, Site};

const PASSWORD: &str = "s3cr:et";

#[test]
#[ignore = "needs postgresql; tests/run runs it"]
fn logins_work_as_with_libpq_and_show_no_password() {
    let mut site = Site::accounts(&[1]);
    let home = site.mesh.testbed.folder().to_owned();
    let save = |name: &str, text: &str| {
        fs::write(home.join(name), text).unwrap();
        home.join(name).display().to_string()
    };
    let (ca, stranger) = (authority("ca"), authority("stranger"));
    let issue = |name: &str| {
        let key = KeyPair::generate().unwrap();
        let certificate = parameters(name).signed_by(&key, &ca).unwrap();
        (certificate.pem(), key.serialize_pem())
    };
    let (ip, port) = (site.db.ip, site.db.port);
    let (server, client) = (issue(&ip.to_string()), issue("holder"));
    let (root, wrong_root) = (save("ca", &ca.pem()), save("other", &stranger.pem()));
    let (own, own_key) = (save("own", &client.0), save("own.key", &client.1));

    let (scram, holder, old) = (
        site.db.dsn("scram"),
        site.db.dsn("holder"),
        site.db.dsn("old"),
    );
    // Removing what is not there does nothing but log in.
    let check = |site: &Site, dsn: &str, complaint: Option<&str>| {
        site.configure(dsn, "");
        let ran = site.remove(complaint.map_or(Exit::Done, |_| Exit::Usage));
        assert!(ran.stderr.contains(complaint.unwrap_or("")), "{ran}");
        assert!(!(ran.stdout + &ran.stderr).contains("s3cr"), "{dsn}");
    };
    check(
        &site,
        &format!("{scram} sslmode=require"),
        Some("does not offer TLS"),
    );

    site.db.sql(&format!(
        "CREATE USER scram SUPERUSER PASSWORD '{PASSWORD}'; CREATE USER holder;
         SET password_encryption = md5; CREATE USER old PASSWORD '{PASSWORD}';
         ALTER SYSTEM SET ssl = on; ALTER SYSTEM SET ssl_ca_file = 'ca.crt'"
    ));
    site.db.write("server.crt", &server.0);
    site.db.write("server.key", &server.1);
    site.db.write("ca.crt", &ca.pem());
    site.db.write(
        "pg_hba.conf",
        "local all admin trust\nhostssl all scram 127.0.0.0/8 scram-sha-256\n\
         hostssl all holder 127.0.0.0/8 cert\nhostnossl all old 127.0.0.0/8 md5\n",
    );
    site.db.restart();

    let given = format!("{scram} password={PASSWORD}");
    let named = format!("{given} host=db.invalid hostaddr={ip} sslrootcert={root}");
    let socket = site.db.folder().display();
    for (dsn, complaint) in [
        (given.clone(), None),
        (
            format!("postgresql://scram:s3cr%3Aet@{ip}:{port}/postgres?sslmode=allow"),
            None,
        ),
        (format!("{given} host={socket} user=admin"), None),
        (format!("{old} password={PASSWORD}"), None),
        (format!("{holder} sslcert={own} sslkey={own_key}"), None),
        (format!("{named} sslmode=verify-ca"), None),
        (
            format!("{named} sslmode=verify-full"),
            Some("not valid for name"),
        ),
        (
            format!("{given} sslmode=require sslrootcert={wrong_root}"),
            Some("UnknownIssuer"),
        ),
        (
            format!("{given} sslmode=verify-ca"),
            Some("add sslrootcert"),
        ),
        (format!("{given} sslmode=disable"), Some("no encryption")),
        (
            format!("{given} user=old sslmode=disable channel_binding=require"),
            Some("channel_binding"),
        ),
        (
            format!("{given}-wrong"),
            Some("password authentication failed"),
        ),
        (scram.clone(), Some("asks for a password")),
    ] {
        check(&site, &dsn, complaint);
    }
    site.set_variables(&[&format!("PGPASSWORD={PASSWORD}")]);
    check(&site, &scram, None);

    let passfile = save(".pgpass", &format!("{ip}:{port}:*:scram:s3cr\\:et\n"));
    let chmod = |mode| fs::set_permissions(&passfile, fs::Permissions::from_mode(mode)).unwrap();
    chmod(0o644);
    site.set_variables(&[&format!("PGPASSFILE={passfile}")]);
    check(&site, &scram, Some("chmod 600"));
    chmod(0o600);
    site.set_variables(&[&format!("HOME={}", home.display()), "TCMESH_LOG=trace"]);
    let strict = format!("sslmode=verify-full sslrootcert={root} channel_binding=require");
    check(&site, &format!("{scram} {strict}"), None);

    site.configure(&format!("{given} {strict}"), "");
    site.mesh.start_all();
    assert_eq!(
        site.dropped(&["1", "2"], "DELETE FROM accounts WHERE id = 1"),
        ["1"]
    );
    let shown = crate::harness::expect(Exit::Done, site.command(&["check", "--json"])).stdout;
    assert!(!(shown + &site.mesh.testbed.log_tails(usize::MAX)).contains("s3cr"));
    site.mesh.stop(FEED);
    site.db.wait_until("NOT active FROM pg_replication_slots");

    // A self-signed certificate serves as its own root.
    site.db.write("server.crt", &stranger.pem());
    site.db.write("server.key", &stranger.key().serialize_pem());
    site.db.restart();
    check(
        &site,
        &format!("{given} sslmode=verify-ca sslrootcert={wrong_root}"),
        None,
    );
}

fn parameters(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut parameters = parameters(name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}
