//! A whole mesh on one host, as real processes in a temporary folder, for the demo and the tests.
//!
//! Everything is done through the `tcmesh` command, as an operator would do it. Dropping the
//! [`Testbed`] ends its daemons and removes its segments and its folder.

pub mod free;
mod plan;
pub mod process;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

pub use plan::{Dial, GatewayPlan, NodePlan, Plan};
pub use process::Ran;
pub use rustix::process::Signal;
use tcmesh_config::CacheFile;
use tempfile::TempDir;

use crate::exit::{Exit, Failure};
use crate::output;

pub struct Testbed {
    executable: PathBuf,
    folder: TempDir,
    members: Vec<Member>,
    daemons: BTreeMap<String, Child>,
    /// The keys that were free when their nodes were added, with a cache file that names each.
    segments: BTreeMap<i32, PathBuf>,
}

impl Testbed {
    /// An empty testbed whose commands and daemons run `executable`.
    pub fn new(executable: impl Into<PathBuf>, folder_prefix: &str) -> Result<Self, Failure> {
        let folder = tempfile::Builder::new()
            .prefix(folder_prefix)
            .tempdir()
            .map_err(|cause| {
                Failure::other(format_args!("cannot make a temporary folder: {cause}"))
                    .help("set TMPDIR to a folder that this user may write")
            })?;
        Ok(Self {
            executable: executable.into(),
            folder,
            members: Vec::new(),
            daemons: BTreeMap::new(),
            segments: BTreeMap::new(),
        })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Makes the certificates of `members`, and CAs for those whose folder has none. Starts nothing.
    pub fn add(&mut self, members: Vec<Member>) -> Result<(), Failure> {
        for member in &members {
            if let Role::Node { config } = &member.role {
                let key = CacheFile::load(config)?.shm_key;
                // Otherwise cleaning up would remove a segment that is someone else's.
                if free::key_in_use(key)? {
                    return Err(Failure::other(format_args!(
                        "the SHMKEY of {} is in use",
                        member.name
                    )));
                }
                self.segments.insert(key, config.clone());
            }
            if !member.certs.join(CA_FILE).exists() {
                self.cert(member, &["init".into()])?;
            }
            self.cert(member, &["issue".into(), (&member.name).into()])?;
        }
        for member in &members {
            if let Role::Gateway { trusts } = &member.role {
                for certs in trusts {
                    self.cert(
                        member,
                        &[
                            "trust".into(),
                            (&member.name).into(),
                            certs.join(CA_FILE).into(),
                        ],
                    )?;
                }
            }
        }
        self.members.extend(members);
        Ok(())
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn member(&self, name: &str) -> Result<&Member, Failure> {
        let found = self.members.iter().find(|member| member.name == name);
        found.ok_or_else(|| Failure::other(format_args!("the testbed has no member {name}")))
    }

    /// `tcmesh` with none of the caller's own settings, behind `prefix` (`ip netns exec NAME`, say).
    pub fn command(&self, prefix: &[OsString]) -> Command {
        let mut command = Command::new(
            prefix
                .first()
                .map_or(self.executable.as_os_str(), OsString::as_os_str),
        );
        if let [_, rest @ ..] = prefix {
            command.args(rest).arg(&self.executable);
        }
        for variable in [
            "TCACHECONF",
            "TCMESH_DOMAIN",
            "TCMESH_NODE",
            "TCMESH_CERTS",
            "TCMESH_STATE",
            "TCMESH_MONITOR_TOKEN",
            "TCMESH_MONITOR_TOKEN_FILE",
        ] {
            command.env_remove(variable);
        }
        command
    }

    /// `tcmesh` as an application's host would run it: with the cache file of `node` alone.
    pub fn client(&self, node: &str, arguments: &[&str]) -> Result<Command, Failure> {
        let mut command = self.command(&[]);
        command
            .arg("--config")
            .arg(self.member(node)?.config()?)
            .args(arguments);
        Ok(command)
    }

    /// The command that runs a member's daemon. A gateway gets no cache file, as its host may have none.
    pub fn daemon(&self, name: &str, prefix: &[OsString]) -> Result<Command, Failure> {
        let member = self.member(name)?;
        let mut command = self.command(prefix);
        match &member.role {
            Role::Node { config } => command
                .args(["agent", "--node", name, "--config"])
                .arg(config),
            Role::Gateway { .. } => command.args(["gateway", name]),
        };
        command
            .arg("--domain")
            .arg(&member.domain)
            .arg("--certs")
            .arg(&member.certs);
        command
            .arg("--state")
            .arg(self.folder().join("state").join(name));
        Ok(command)
    }

    /// Starts `command` as the daemon `name`, and returns its process id. Its log is appended to.
    pub fn start(&mut self, name: &str, mut command: Command) -> Result<u32, Failure> {
        if self.daemons.contains_key(name) {
            return Err(Failure::other(format_args!(
                "{name} has been started already"
            )));
        }
        let child = File::options()
            .create(true)
            .append(true)
            .open(self.log_path(name))
            .and_then(|log| {
                command
                    .stdin(Stdio::null())
                    .stdout(log.try_clone()?)
                    .stderr(log)
                    .spawn()
            })
            .map_err(|cause| Failure::other(format_args!("cannot start {name}: {cause}")))?;
        let id = child.id();
        self.daemons.insert(name.to_owned(), child);
        Ok(id)
    }

    /// The process id of a daemon that has been started and not ended through [`Testbed::end`].
    pub fn process_id(&self, name: &str) -> Option<u32> {
        self.daemons.get(name).map(Child::id)
    }

    /// Sends a signal that the daemon is meant to survive.
    pub fn signal(&mut self, name: &str, signal: Signal) -> Result<(), Failure> {
        self.with_daemon(name, |child| process::signal(child, signal))
    }

    /// Sends `signal` and waits for the daemon to end. One that does not is killed.
    pub fn end(&mut self, name: &str, signal: Signal) -> Result<ExitStatus, Failure> {
        let status = self.with_daemon(name, |child| {
            process::signal(child, signal)?;
            process::signal(child, Signal::CONT)?;
            process::wait_or_kill(child, MAX_STOP, || false)
        })?;
        self.daemons.remove(name);
        Ok(status)
    }

    /// The daemons that have ended without [`Testbed::end`].
    pub fn dead(&mut self) -> Vec<(String, ExitStatus)> {
        let daemons = self.daemons.iter_mut();
        daemons
            .filter_map(|(name, child)| Some((name.clone(), child.try_wait().ok()??)))
            .collect()
    }

    /// All that a daemon has printed, over all its runs.
    pub fn log(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path(name)).unwrap_or_default()).into_owned()
    }

    /// The last `lines` of each member's log, under its name.
    pub fn log_tails(&self, lines: usize) -> String {
        let mut text = String::new();
        for member in &self.members {
            let log = self.log(&member.name);
            text += &format!("--- log of {} ---\n", member.name);
            text.extend(
                log.split_inclusive('\n')
                    .skip(log.lines().count().saturating_sub(lines)),
            );
        }
        text
    }

    /// Ends the daemons and removes the segments. It goes on after a failure, and returns the first.
    pub fn clear(&mut self) -> Result<(), Failure> {
        let mut result = Ok(());
        // All are told at once, so that none spends time on a peer that has gone.
        for child in self.daemons.values_mut() {
            let _ = process::signal(child, Signal::TERM);
        }
        for name in Vec::from_iter(self.daemons.keys().cloned()) {
            result = result.and(self.end(&name, Signal::CONT).map(drop));
        }
        for (key, config) in std::mem::take(&mut self.segments) {
            result = result.and(self.remove_segment(key, &config));
        }
        result
    }

    fn remove_segment(&self, key: i32, config: &Path) -> Result<(), Failure> {
        let mut last = String::new();
        for _ in 0..MAX_REMOVALS {
            let mut command = self.command(&[]);
            command.args(["segment", "delete", "--config"]).arg(config);
            last = process::run(command, || false)?.to_string();
            if !free::key_in_use(key)? {
                return Ok(());
            }
        }
        Err(
            Failure::other(format_args!("cannot remove segment {key:#x}: {last}"))
                .help(format_args!("run `ipcrm -M {key:#x} -S {key:#x}`")),
        )
    }

    fn cert(&self, member: &Member, arguments: &[OsString]) -> Result<(), Failure> {
        let mut command = self.command(&[]);
        command
            .arg("cert")
            .args(arguments)
            .arg("--domain")
            .arg(&member.domain)
            .arg("--certs")
            .arg(&member.certs);
        process::run(command, || false)?
            .require(Exit::Done)
            .map(drop)
    }

    fn with_daemon<T>(
        &mut self,
        name: &str,
        act: impl FnOnce(&mut Child) -> io::Result<T>,
    ) -> Result<T, Failure> {
        let child = self
            .daemons
            .get_mut(name)
            .ok_or_else(|| Failure::other(format_args!("{name} is not running")))?;
        act(child).map_err(|cause| Failure::other(format_args!("cannot signal {name}: {cause}")))
    }

    fn log_path(&self, name: &str) -> PathBuf {
        self.folder().join(format!("{name}.log"))
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        if let Err(failure) = self.clear() {
            output::warning(failure);
        }
    }
}

/// A node or a gateway, and the files that it runs from.
#[derive(Debug, Clone)]
pub struct Member {
    pub name: String,
    pub domain: PathBuf,
    pub certs: PathBuf,
    pub role: Role,
}

impl Member {
    /// A node's cache file.
    pub fn config(&self) -> Result<&Path, Failure> {
        match &self.role {
            Role::Node { config } => Ok(config),
            Role::Gateway { .. } => Err(Failure::other(format_args!(
                "{} is a gateway, and has no cache",
                self.name
            ))),
        }
    }
}

#[derive(Debug, Clone)]
pub enum Role {
    Node {
        config: PathBuf,
    },
    Gateway {
        /// The certificate folders of the domains that it talks to.
        trusts: Vec<PathBuf>,
    },
}

const CA_FILE: &str = "ca.pem";
const MAX_STOP: Duration = Duration::from_secs(20);
/// A signal can reach a child in the instant before it has its own process group.
const MAX_REMOVALS: usize = 100;
