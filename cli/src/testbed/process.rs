//! Runs and signals child processes, never waiting without a bound.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::exit::{Exit, Failure};

/// A command that has ended, and what it printed.
#[derive(Debug)]
pub struct Ran {
    pub command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    /// Whether it ended with this exit code.
    pub fn is(&self, exit: Exit) -> bool {
        self.status.code() == Some(exit as i32)
    }

    /// Fails unless it ended with this exit code.
    pub fn require(self, exit: Exit) -> Result<Self, Failure> {
        match self.is(exit) {
            true => Ok(self),
            false => Err(Failure::other(format_args!(
                "expected exit code {}, but {self}",
                exit as u8
            ))),
        }
    }
}

impl fmt::Display for Ran {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ended with {}", self.command, self.status)?;
        self.stdout
            .lines()
            .chain(self.stderr.lines())
            .try_for_each(|line| write!(f, "\n    {line}"))
    }
}

/// Runs `command` to its end. It is killed if `give_up` says so, or after [`MAX_RUN`].
///
/// It gets a process group of its own, so that Ctrl-C cannot cut the making or removing of a segment in two.
pub fn run(mut command: Command, mut give_up: impl FnMut() -> bool) -> Result<Ran, Failure> {
    let words = [command.get_program()]
        .into_iter()
        .chain(command.get_args());
    let text = format!(
        "`{}`",
        words
            .map(|word| word.to_string_lossy())
            .collect::<Vec<_>>()
            .join(" ")
    );
    let mut attempt = || {
        // Files, unlike pipes, take any amount of output with no one reading.
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        command
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(stdout.try_clone()?)
            .stderr(stderr.try_clone()?);
        let status = wait_or_kill(&mut command.spawn()?, MAX_RUN, &mut give_up)?;
        Ok(Ran {
            command: text.clone(),
            status,
            stdout: content(stdout)?,
            stderr: content(stderr)?,
        })
    };
    attempt().map_err(|cause: io::Error| Failure::other(format_args!("cannot run {text}: {cause}")))
}

/// Waits for `child` to end, and kills it after `patience` or once `give_up` says so.
pub fn wait_or_kill(
    child: &mut Child,
    patience: Duration,
    mut give_up: impl FnMut() -> bool,
) -> io::Result<ExitStatus> {
    let deadline = Instant::now() + patience;
    while child.try_wait()?.is_none() {
        if Instant::now() >= deadline || give_up() {
            child.kill()?;
            break;
        }
        thread::sleep(POLL);
    }
    child.wait()
}

/// Signals `child` unless it has ended: after that its id may be someone else's.
pub fn signal(child: &mut Child, signal: Signal) -> io::Result<()> {
    if child.try_wait()?.is_none() {
        kill_process(Pid::from_child(child), signal)?;
    }
    Ok(())
}

fn content(mut file: File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The longest that one command may take.
pub const MAX_RUN: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(2);
