//! Finds ports and segment keys that nothing on this host uses.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use crate::exit::Failure;

/// A UDP port that is free at `ip`, and that this process has not handed out before.
pub fn port(ip: IpAddr) -> Result<u16, Failure> {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let mut given = GIVEN.lock().unwrap_or_else(PoisonError::into_inner);
    let mut cause = "all were taken".to_owned();
    for port in (0..MAX_TRIES)
        .map(|_| fastrand::u16(PORTS))
        .filter(|port| given.insert(*port))
    {
        // A child that another thread is forking shares this socket until it execs, which is long
        // before a daemon binds the port.
        match UdpSocket::bind((ip, port)) {
            Ok(_) => return Ok(port),
            Err(error) => cause = error.to_string(),
        }
    }
    Err(
        Failure::other(format_args!("cannot find a free UDP port at {ip}: {cause}"))
            .help("check that the loopback interface is up"),
    )
}

/// A TCP port that is free on loopback.
pub fn tcp_address() -> Result<SocketAddr, Failure> {
    let mut addresses = (0..MAX_TRIES).map(|_| (Ipv4Addr::LOCALHOST, fastrand::u16(PORTS)).into());
    let free = addresses.find(|address| TcpListener::bind(address).is_ok());
    free.ok_or_else(|| Failure::other("cannot find a free TCP port on loopback"))
}

/// A System V key that names neither a segment nor a semaphore set.
pub fn shm_key() -> Result<i32, Failure> {
    for key in (0..MAX_TRIES).map(|_| fastrand::i32(KEYS)) {
        if !key_in_use(key)? {
            return Ok(key);
        }
    }
    Err(Failure::other("cannot find a free System V key").help("see what `ipcs` lists"))
}

/// Whether a segment or a semaphore set has this key.
pub fn key_in_use(key: i32) -> Result<bool, Failure> {
    let key = key.to_string();
    for path in ["/proc/sysvipc/shm", "/proc/sysvipc/sem"] {
        let table = fs::read_to_string(path).map_err(|cause| {
            Failure::other(format_args!("cannot read {path}: {cause}"))
                .help("tcmesh needs Linux with System V IPC")
        })?;
        if table
            .lines()
            .any(|row| row.split_whitespace().next() == Some(&key))
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Below the ports that Linux hands out by itself, so that none is taken while its daemon is down.
const PORTS: Range<u16> = 12_000..32_000;
/// Far above the keys that people write in their files.
const KEYS: Range<i32> = 0x1000_0000..0x7FFF_FFFF;
const MAX_TRIES: usize = 1000;
