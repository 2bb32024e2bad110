//! `tcmesh doctor`, with each trouble made for real.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;

use tcmesh_cli::exit::Exit;

use super::host::Host;
use super::site::{assert_holds, source};
use crate::harness::{Mesh, TCMESH, chain, expect};

#[test]
fn it_finds_no_problem_in_health_and_names_ports_and_certificates_otherwise() {
    let plan = chain(&[3, 1]);
    let mut mesh = Mesh::running(&plan);
    let member = mesh.testbed.member("a3").unwrap().clone();
    let doctor = |mesh: &Mesh, exit| {
        let mut command = mesh
            .testbed
            .client("a3", &["doctor", "--node", "a3"])
            .unwrap();
        command
            .arg("--domain")
            .arg(&member.domain)
            .arg("--certs")
            .arg(&member.certs);
        expect(exit, command).stdout
    };
    let healthy = [
        "a1 answers at",
        "the far end of a-b answers at",
        "certificate of a-b lasts until",
        "ca.key is on this node",
    ];
    assert_holds(&doctor(&mesh, Exit::Done), &healthy);

    mesh.stop("a1");
    mesh.stop("a2");
    // To a caller, a socket that never answers is a firewall that drops.
    let _wall = UdpSocket::bind((plan.ip, plan.nodes[1].port)).unwrap();
    let mut renew = mesh.testbed.command(&[]);
    renew
        .args(["cert", "issue", "a3", "--days", "3", "--certs"])
        .arg(&member.certs);
    expect(Exit::Done, renew);
    fs::set_permissions(
        member.certs.join("members/a3.pem"),
        fs::Permissions::from_mode(0o644),
    )
    .unwrap();
    fs::remove_file(member.certs.join("members/a-b.pem")).unwrap();
    assert_holds(
        &doctor(&mesh, Exit::No),
        &[
            "PROBLEM  UDP: nothing listens for a1",
            "PROBLEM  UDP: no answer from a2",
            "PROBLEM  agent: a3 is not in sync",
            "warning  certificates: the certificate of a3 expires on",
            "PROBLEM  permissions: every user can get at the key",
            "there is no certificate for a-b",
        ],
    );
}

#[test]
#[ignore = "needs root and iproute2; tests/run runs it"]
fn it_names_the_troubles_of_a_host() {
    let root = tempfile::tempdir().unwrap();
    fs::set_permissions(root.path(), fs::Permissions::from_mode(0o755)).unwrap();
    let mut host = Host::new(root.path(), "east1");
    host.replace(
        "/etc/hosts",
        "127.0.1.1 east1.example.com east2.example.com\n",
    );
    host.replace("/etc/nsswitch.conf", "hosts: files\n");
    host.run(&format!(
        "cp {:?}/* {TCMESH:?} .; chmod -R a+rX .; export TCACHECONF=pfmtcache.cfg",
        source("deploy/minimal")
    ));

    let printed = host.run(
        "echo 1000000 >/proc/sys/kernel/shmmax
        mount -t tmpfs none /proc/sys/net; mkdir /proc/sys/net/core; echo 212992 >/proc/sys/net/core/rmem_max
        tcmesh doctor --domain east.m || echo \"exit $?\"",
    );
    assert_holds(
        &printed,
        &[
            "PROBLEM  shared memory: kernel.shmmax is 1000000",
            "warning  socket buffers: net.core.rmem_max is 212992",
            "warning  names: east1.example.com, the host of east1, resolves to the loopback address",
            "PROBLEM  names: east2.example.com, the host of east2, resolves to the loopback address",
            "west1.example.com, the host of the far end of to-west, does not resolve",
            "exit 1",
        ],
    );
    // The limit that it asks for is just enough.
    let wanted = printed
        .split_once("sysctl -w kernel.shmmax=")
        .unwrap()
        .1
        .split('`')
        .next()
        .unwrap();
    let printed = host.run(&format!(
        "echo {wanted} >/proc/sys/kernel/shmmax
        mount -t tmpfs none /run; mkdir -p /run/systemd/system /run/systemd/logind.conf.d
        as() {{ setpriv --reuid \"$1\" --regid \"$1\" --clear-groups ./tcmesh \"${{@:2}}\"; }}
        printf '[Login]\\nRemoveIPC=yes\\n' >/run/systemd/logind.conf.d/zz.conf
        as 4001 segment create
        as 4002 doctor || true"
    ));
    assert_holds(
        &printed,
        &[
            "ok       shared memory",
            "PROBLEM  permissions: this user may not use the segment: it belongs to user 4001",
            "warning  RemoveIPC: systemd-logind removes the segment when user 4001 logs out",
        ],
    );
    let printed = host
        .run("echo 'RemoveIPC = no' >>/run/systemd/logind.conf.d/zz.conf; tcmesh doctor || true");
    assert_holds(&printed, &["ok       RemoveIPC: it is off"]);
}
