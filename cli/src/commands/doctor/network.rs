//! Whether the members that this node talks to have a usable name, and answer on UDP.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::thread;
use std::time::Duration;

use tcmesh_config::{Address, Node, Topology};

use super::{Findings, sysctl};

pub(super) fn examine(findings: &mut Findings, topology: &Topology, own: Option<&Node>) {
    examine_buffers(findings);
    if let Some(own) = own.filter(|own| {
        UdpSocket::bind((own.listen.ip(), 0)).is_err() && !own.listen.ip().is_unspecified()
    }) {
        findings.problem(
            "names",
            format_args!(
                "the IP of {}, {}, is no address of this host\n  help: mend IP in the domain file",
                own.name,
                own.listen.ip()
            ),
        );
    }
    let mut members: Vec<_> = topology
        .cousins()
        .map(|node| (node.name.clone(), &node.reach))
        .collect();
    for gateway in &topology.gateways {
        members.push((gateway.name.clone(), &gateway.reach));
        if own.is_some_and(|own| own.name == gateway.node) {
            let remotes = gateway.remote.iter().chain(&gateway.backup);
            members.extend(
                remotes.map(|address| (format!("the far end of {}", gateway.name), address)),
            );
        }
    }
    let is_spread = |host: &str| {
        members
            .iter()
            .any(|(_, other)| other.host != host && !is_meant_local(&other.host))
    };
    for batch in members.chunks(MAX_PROBES) {
        thread::scope(|scope| {
            let probes = batch.iter().map(|(name, address)| {
                let is_own = own.is_some_and(|own| own.reach.host == address.host);
                let is_spread = is_spread(&address.host);
                scope.spawn(move || examine_member(name, address, is_own, is_spread))
            });
            let probes: Vec<_> = probes.collect();
            findings.0.extend(
                probes
                    .into_iter()
                    .flat_map(|probe| probe.join().unwrap_or_default().0),
            );
        });
    }
}

fn examine_buffers(findings: &mut Findings) {
    for name in ["net.core.rmem_max", "net.core.wmem_max"] {
        match sysctl(name) {
            Some(limit) if limit < WANTED_BUFFER => findings.warning("socket buffers", format_args!(
                "{name} is {limit}, so bursts lose packets and slow down\n  help: run `sysctl -w {name}={WANTED_BUFFER}`"
            )),
            Some(limit) => findings.fine("socket buffers", format_args!("{name} is {limit}")),
            None => findings.warning("socket buffers", format_args!("{name} cannot be read here\n  help: look at it outside the container")),
        }
    }
}

/// `is_own` if it runs on this host; `is_spread` if some other member is on a real host of its own.
fn examine_member(name: &str, address: &Address, is_own: bool, is_spread: bool) -> Findings {
    let mut findings = Findings::default();
    let host = &address.host;
    let found: Vec<_> = match address.to_socket_addrs() {
        Ok(found) => found.take(MAX_ADDRESSES).collect(),
        Err(cause) => {
            findings.problem("names", format_args!("{host}, the host of {name}, does not resolve: {cause}\n  help: mend the name, or give the node an IP"));
            return findings;
        }
    };
    if let Some(local) = found
        .first()
        .filter(|_| found.iter().all(|found| found.ip().is_loopback()))
    {
        let text = format!(
            "{host}, the host of {name}, resolves to the loopback address {}",
            local.ip()
        );
        let help = "help: mend /etc/hosts, or give the node an IP that other hosts can reach";
        match (is_meant_local(host), is_own) {
            (false, false) => findings.problem(
                "names",
                format_args!("{text}, so this host dials itself\n  {help}"),
            ),
            _ if is_spread => findings.warning(
                "names",
                format_args!("{text}, which leads no other host to it\n  {help}"),
            ),
            _ => {}
        }
    }
    let mut failure = None;
    for target in found {
        match probe(target) {
            Ok(()) => {
                findings.fine("UDP", format_args!("{name} answers at {target}"));
                return findings;
            }
            Err(cause) => failure = failure.or(Some((target, cause))),
        }
    }
    if let Some((target, cause)) = failure {
        findings.problem("UDP", match cause.kind() {
            ErrorKind::ConnectionRefused => format!("nothing listens for {name} at {target}\n  help: start its daemon; a firewall that rejects looks the same"),
            ErrorKind::TimedOut => format!(
                "no answer from {name} at {target}: UDP is blocked, or the host is down\n  help: open UDP port {} in both directions; TCP is not used",
                target.port()
            ),
            _ => format!("cannot send to {name} at {target}: {cause}\n  help: look at this host's routes and firewall"),
        });
    }
    findings
}

/// Offers a QUIC version that nobody speaks. Any QUIC server answers with those that it does speak
/// (RFC 9000, section 6), so this needs no certificate and disturbs no link.
fn probe(target: SocketAddr) -> io::Result<()> {
    let any: IpAddr = if target.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(target)?;
    socket.set_read_timeout(Some(PROBE_WAIT))?;
    let mut packet = b"\xc0\x1a\x2a\x3a\x4a\x08tcmesh-d\x08tcmesh-s".to_vec();
    packet.resize(MIN_QUIC_PACKET, 0);
    for _ in 0..PROBE_TRIES {
        socket.send(&packet)?;
        let mut answer = [0xff; 64];
        match socket.recv(&mut answer) {
            Ok(_) if answer[1..5] == [0; 4] => return Ok(()),
            Ok(_) => return Err(io::Error::other("something answers there, but not in QUIC")),
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => {}
            Err(cause) => return Err(cause),
        }
    }
    Err(ErrorKind::TimedOut.into())
}

fn is_meant_local(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// What the daemons ask the kernel for.
const WANTED_BUFFER: u64 = 4 << 20;
const MAX_PROBES: usize = 64;
const MAX_ADDRESSES: usize = 4;
const MIN_QUIC_PACKET: usize = 1200;
const PROBE_TRIES: usize = 4;
const PROBE_WAIT: Duration = Duration::from_millis(500);
