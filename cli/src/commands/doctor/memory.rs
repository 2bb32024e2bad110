//! The segment, the kernel's limits on it, and what may remove it.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use cachecore::internal::{self, Admin};
use cachecore::{Error, Segment};
use tcmesh_agent::status::NodeStatus;
use tcmesh_config::CacheFile;

use super::{Findings, sysctl};
use crate::exit::Failure;

pub(super) fn examine(findings: &mut Findings, file: &CacheFile) {
    let segments = segments();
    let own = segments
        .iter()
        .find(|segment| segment.key == i64::from(file.shm_key));
    let examined =
        internal::attach(file).and_then(|segment| examine_segment(findings, &segment, file));
    match (examined, own) {
        (Ok(()), _) => {}
        (Err(error @ Error::Missing { .. }), _) => {
            findings.warning("segment", Failure::from(error))
        }
        (Err(Error::System { source, .. }), Some(Listed { mode, uid, gid, .. }))
            if source.kind() == std::io::ErrorKind::PermissionDenied =>
        {
            findings.problem("permissions", format_args!(
                "this user may not use the segment: it belongs to user {uid} and group {gid}, with mode {mode:04o}\n  \
                 help: join that group and make the segment anew with IPCPERM=0660, or run as that user"
            ));
        }
        (Err(error), _) => findings.problem("segment", Failure::from(error)),
    }
    if own.map_or(file.ipc_perm, |own| own.mode) & 0o002 != 0 {
        findings.warning(
            "permissions",
            "IPCPERM lets every user of this host change records\n  help: use 0660 or 0600",
        );
    }
    examine_limits(findings, file, own, &segments);
    examine_logind(
        findings,
        own.map_or(rustix::process::geteuid().as_raw(), |own| own.uid),
    );
}

fn examine_segment(
    findings: &mut Findings,
    segment: &Segment,
    file: &CacheFile,
) -> Result<(), Error> {
    let admin = Admin::new(segment)?;
    match &admin.settings().differences(file)[..] {
        [] => findings.fine("segment", format_args!("{} KB, as the cache file describes it", admin.size() / 1024)),
        differences => findings.problem("segment", format_args!(
            "it does not match the cache file: {}\n  help: `tcmesh segment delete` has it made anew, empty",
            differences.join("; ")
        )),
    }
    if !admin.sees_deaths() {
        findings.problem("segment", "its semaphores were removed, so the death of a process goes unseen\n  help: `tcmesh segment delete` has both made anew");
    }
    if !admin.has_access() {
        findings.problem("segment", Failure::from(Error::NoAccess));
    }
    if admin.settings().agent_service.is_none() {
        return Ok(());
    }
    let status = NodeStatus::without_caches(segment)?;
    match status.trouble() {
        Some(trouble) => findings.problem("agent", trouble),
        None => findings.fine("agent", "in sync"),
    }
    if status.agent == tcmesh_agent::status::Liveness::Running {
        for (name, why) in status
            .mesh
            .peers
            .iter()
            .filter_map(|peer| Some((&peer.name, peer.reason.as_ref()?)))
        {
            findings.warning("agent", format_args!("no link to {name}: {why}"));
        }
    }
    if let names @ [_, ..] = &status.mesh.disagreeing[..] {
        findings.problem(
            "domain file",
            format_args!(
                "it differs on {}\n  help: give all the same file, and send SIGHUP",
                names.join(", ")
            ),
        );
    }
    Ok(())
}

fn examine_limits(findings: &mut Findings, file: &CacheFile, own: Option<&Listed>, all: &[Listed]) {
    let needed = internal::size_for(file) as u64;
    let others: u64 =
        all.iter().map(|segment| segment.size).sum::<u64>() - own.map_or(0, |own| own.size);
    let pages = (others + needed).div_ceil(rustix::param::page_size() as u64);
    let count = all.len() as u64 + u64::from(own.is_none());
    let before = findings.0.len();
    for (name, least) in [
        ("kernel.shmmax", needed),
        ("kernel.shmall", pages),
        ("kernel.shmmni", count),
    ] {
        if let Some(limit) = sysctl(name).filter(|limit| *limit < least) {
            findings.problem(LIMITS, format_args!(
                "{name} is {limit}, too low for a segment of {needed} bytes\n  help: run `sysctl -w {name}={least}`, or lower SIZE_MEM"
            ));
        }
    }
    if sysctl("kernel.shm_rmid_forced") == Some(1) {
        findings.problem(LIMITS, "kernel.shm_rmid_forced is 1, so the segment goes when its last user does\n  help: run `sysctl -w kernel.shm_rmid_forced=0`");
    }
    if let Some(free) = available_memory().filter(|free| own.is_none() && *free < needed) {
        findings.problem(
            LIMITS,
            format_args!(
                "the segment needs {needed} bytes, and {free} are available\n  help: lower SIZE_MEM"
            ),
        );
    }
    if findings.0.len() == before {
        findings.fine(
            LIMITS,
            format_args!("there is room for {} KB", needed / 1024),
        );
    }
}

/// systemd-logind removes the shared memory of an ordinary user who logs out.
fn examine_logind(findings: &mut Findings, owner: u32) {
    let why_safe = if owner < FIRST_ORDINARY_USER {
        "the segment's owner is a system user"
    } else if !Path::new("/run/systemd/system").exists() {
        "systemd does not run here"
    } else if !removes_ipc() {
        "it is off"
    } else {
        return findings.warning(
            "RemoveIPC",
            format_args!(
                "systemd-logind removes the segment when user {owner} logs out\n  \
             help: let a system user make it, or set RemoveIPC=no in /etc/systemd/logind.conf"
            ),
        );
    };
    findings.fine("RemoveIPC", why_safe);
}

/// The last setting wins, and it is on by default. Of drop-ins with one name, that in /etc counts.
fn removes_ipc() -> bool {
    let mut drop_ins = BTreeMap::new();
    for root in ["/usr/lib", "/usr/local/lib", "/run", "/etc"] {
        let entries = fs::read_dir(format!("{root}/systemd/logind.conf.d"))
            .into_iter()
            .flatten()
            .flatten();
        let entries = entries.filter(|entry| entry.path().extension() == Some("conf".as_ref()));
        drop_ins.extend(entries.map(|entry| (entry.file_name(), entry.path())));
    }
    let main = ["/etc", "/usr/lib"]
        .iter()
        .find_map(|root| fs::read_to_string(format!("{root}/systemd/logind.conf")).ok());
    let texts = main.into_iter().chain(
        drop_ins
            .values()
            .filter_map(|path| fs::read_to_string(path).ok()),
    );
    let text = texts.collect::<Vec<_>>().join("\n").to_ascii_lowercase();
    let mut pairs = text.lines().filter_map(|line| line.split_once('='));
    let last = pairs.rfind(|(key, _)| key.trim() == "removeipc");
    !last.is_some_and(|(_, value)| ["no", "n", "false", "f", "off", "0"].contains(&value.trim()))
}

/// A row of `ipcs -m`.
struct Listed {
    key: i64,
    mode: u32,
    size: u64,
    uid: u32,
    gid: u32,
}

fn segments() -> Vec<Listed> {
    let table = fs::read_to_string("/proc/sysvipc/shm").unwrap_or_default();
    let rows = table.lines().filter_map(|row| {
        let [key, _, mode, size, _, _, _, uid, gid, ..] =
            row.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        Some(Listed {
            key: key.parse().ok()?,
            mode: u32::from_str_radix(mode, 8).ok()? & 0o777,
            size: size.parse().ok()?,
            uid: uid.parse().ok()?,
            gid: gid.parse().ok()?,
        })
    });
    rows.collect()
}

fn available_memory() -> Option<u64> {
    let text = fs::read_to_string("/proc/meminfo").ok()?;
    let line = text
        .lines()
        .find_map(|line| line.strip_prefix("MemAvailable:"))?;
    line.split_whitespace()
        .next()?
        .parse::<u64>()
        .ok()?
        .checked_mul(1024)
}

const LIMITS: &str = "shared memory";
const FIRST_ORDINARY_USER: u32 = 1000;
