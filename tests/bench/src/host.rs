//! Processors and processes.
#![allow(unsafe_code)]

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

pub fn describe() -> String {
    let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!(
        "{} × {}, Linux {}",
        allowed().len(),
        model.map_or("unknown processor", |found| found.1),
        kernel.trim()
    )
}

/// A file of the release build, which this executable is an example of.
pub fn built(name: &str) -> PathBuf {
    let own = std::env::current_exe().unwrap();
    own.ancestors().nth(2).unwrap().join(name)
}

/// Keeps this thread, and the processes that it starts, on one processor until it is dropped.
pub struct Pin(Vec<usize>);

impl Pin {
    pub fn to(nth: usize) -> Self {
        let before = allowed();
        allow(&[before[nth % before.len()]]);
        Self(before)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        allow(&self.0);
    }
}

/// A child that ends when it is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self(
            command
                .spawn()
                .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")),
        )
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A job gets ready, calls its argument to wait for the others, and gives its figure.
pub type Job<'a> = &'a dyn Fn(&mut dyn FnMut()) -> f64;

/// Runs each job in a process and on a processor of its own.
pub fn side_by_side(jobs: &[Job<'_>]) -> Vec<f64> {
    let start = |(nth, job): (usize, &Job<'_>)| {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        // SAFETY: this process has one thread, and the child never returns.
        let id = unsafe { libc::fork() };
        if id == 0 {
            let _ = catch_unwind(AssertUnwindSafe(|| {
                let _pin = Pin::to(nth);
                let figure = job(&mut || {
                    theirs.write_all(&[0]).unwrap();
                    theirs.read_exact(&mut [0]).unwrap();
                });
                theirs.write_all(&figure.to_ne_bytes()).unwrap();
            }));
            // SAFETY: ends the child without running the parent's destructors.
            unsafe { libc::_exit(0) }
        }
        (id, ours)
    };
    let mut children: Vec<_> = jobs.iter().enumerate().map(start).collect();
    children
        .iter_mut()
        .for_each(|(_, pipe)| pipe.read_exact(&mut [0]).unwrap());
    children
        .iter_mut()
        .for_each(|(_, pipe)| pipe.write_all(&[0]).unwrap());
    let finish = |(id, mut pipe): (libc::pid_t, UnixStream)| {
        let mut figure = [0; 8];
        pipe.read_exact(&mut figure).unwrap();
        // SAFETY: a null status is allowed.
        unsafe { libc::waitpid(id, std::ptr::null_mut(), 0) };
        f64::from_ne_bytes(figure)
    };
    children.into_iter().map(finish).collect()
}

pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn allowed() -> Vec<usize> {
    // SAFETY: the set is integers alone, and its size is passed along.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        (0..libc::CPU_SETSIZE as usize)
            .filter(|&cpu| libc::CPU_ISSET(cpu, &set))
            .collect()
    }
}

fn allow(cpus: &[usize]) {
    // SAFETY: as above.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        cpus.iter().for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
        libc::sched_setaffinity(0, size_of_val(&set), &set);
    }
}
