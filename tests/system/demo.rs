//! `tcmesh demo` does its job, and leaves nothing behind however it ends.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use rustix::process::{Pid, kill_process_group};
use tcmesh_cli::exit::Exit;
use tcmesh_cli::testbed::{Signal, free, process};
use tcmesh_config::CacheFile;
use tempfile::{NamedTempFile, TempDir};

use crate::harness::{PATIENCE, TCMESH, run, wait_for};
use crate::operations::site::Site;

/// A demo in a process group of its own, as a shell would start it, and with its own `TMPDIR`.
struct Demo {
    child: Child,
    temporary: TempDir,
    output: NamedTempFile,
    keys: BTreeSet<i32>,
}

impl Demo {
    fn start(arguments: &[&str]) -> Self {
        let temporary = tempfile::Builder::new()
            .prefix("tcmesh's test ")
            .tempdir()
            .unwrap();
        let output = NamedTempFile::new().unwrap();
        let file = File::options().append(true).open(&output).unwrap();
        let child = Command::new(TCMESH)
            .arg("demo")
            .args(arguments)
            .env("TMPDIR", temporary.path())
            // The user's own settings are none of the demo's business.
            .envs(["TCACHECONF", "TCMESH_DOMAIN", "TCMESH_NODE"].map(|name| (name, "unrelated")))
            .process_group(0)
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn()
            .unwrap();
        Self {
            child,
            temporary,
            output,
            keys: BTreeSet::new(),
        }
    }

    fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).unwrap()).into_owned()
    }

    #[track_caller]
    fn wait_for_output(&mut self, words: &str) {
        wait_for(words, || {
            let ended = self.child.try_wait().unwrap().is_some();
            let found = self.output().contains(words);
            assert!(found || !ended, "the demo ended without saying `{words}`");
            found.then_some(())
        });
    }

    /// Learns the keys from the cache files, for when the demo will not get as far as printing them.
    fn wait_for_a_segment(&mut self) {
        wait_for("the first segment", || {
            let files = children(self.temporary.path())
                .flat_map(|root| children(&root))
                .flat_map(|domain| children(&domain));
            self.keys
                .extend(files.filter_map(|path| Some(CacheFile::load(path).ok()?.shm_key)));
            (self.keys.len() == 4 && self.keys.iter().any(|key| free::key_in_use(*key).unwrap()))
                .then_some(())
        });
    }

    fn ctrl_c(&self) {
        kill_process_group(Pid::from_child(&self.child), Signal::INT).unwrap();
    }

    /// Waits for the end, and checks that no process, file, segment or semaphore is left.
    #[track_caller]
    fn finish(&mut self, exit: Exit) {
        let status = process::wait_or_kill(&mut self.child, PATIENCE, || false).unwrap();
        assert_eq!(status.code(), Some(exit as i32));

        let output = self.output();
        let printed = output
            .lines()
            .filter_map(|line| line.split_once("segment 0x"));
        self.keys
            .extend(printed.map(|(_, key)| i32::from_str_radix(key, 16).unwrap()));
        assert_eq!(self.keys.len(), 4);
        assert!(
            self.keys.iter().all(|key| !free::key_in_use(*key).unwrap()),
            "{:x?}",
            self.keys
        );
        assert_eq!(
            Vec::from_iter(children(self.temporary.path())),
            [""; 0].map(PathBuf::from)
        );

        let folder = self.temporary.path().to_str().unwrap();
        for process in children(Path::new("/proc")) {
            let line = fs::read(process.join("cmdline")).unwrap_or_default();
            assert!(
                !String::from_utf8_lossy(&line).contains(folder),
                "{process:?} is left"
            );
        }
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = process::signal(&mut self.child, Signal::TERM);
        let _ = process::wait_or_kill(&mut self.child, PATIENCE, || false);
        if std::thread::panicking() {
            eprintln!("{}", self.output());
        }
    }
}

fn children(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
}

#[test]
fn it_shows_the_main_job_and_cleans_up() {
    let mut demo = Demo::start(&[]);
    demo.finish(Exit::Done);
    let output = demo.output();
    let (_, after) = output.split_once("invalidate RATES USD").unwrap();
    for node in ["seoul1", "seoul2", "tokyo1", "tokyo2"] {
        let command = format!("{node}$ tcmesh get RATES USD");
        assert!(
            after
                .lines()
                .any(|line| line.contains(&command) && line.ends_with("-> miss")),
            "{node}"
        );
    }
}

#[test]
fn ctrl_c_while_it_makes_segments_leaves_nothing() {
    let mut demo = Demo::start(&["--keep"]);
    demo.wait_for_a_segment();
    demo.ctrl_c();
    demo.finish(Exit::Failed);
    assert!(demo.output().contains("error: the demo was interrupted"));
}

#[test]
fn ctrl_c_held_down_while_daemons_start_leaves_nothing() {
    let mut demo = Demo::start(&["--keep"]);
    demo.wait_for_output("gateway  127.0.0.1");
    wait_for("the demo to end", || {
        demo.ctrl_c();
        demo.child.try_wait().unwrap()
    });
    demo.finish(Exit::Failed);
}

#[test]
fn keep_prints_commands_that_work_and_sigterm_cleans_up() {
    let mut demo = Demo::start(&["--keep"]);
    demo.wait_for_output("Press Ctrl-C");
    let output = demo.output();
    let results: Vec<_> = (output.lines().filter(|line| line.contains(" --config ")))
        .map(|line| {
            let mut shell = Command::new("sh");
            shell.args(["-c", line]);
            run(shell)
        })
        .collect();
    let codes: Vec<_> = results
        .iter()
        .map(|ran| ran.status.code().unwrap())
        .collect();
    assert_eq!(codes, [0, 0, 0, 1, 0], "{results:#?}");
    assert_eq!(results[1].stdout.trim_end(), "1790");
    let address = output
        .split_once("is at http://")
        .unwrap()
        .1
        .split('/')
        .next();
    let dashboard = Site(address.unwrap().parse().unwrap());
    assert!(dashboard.get("/").1.contains("dashboard.js"));
    assert!(dashboard.get("/api/view").1.contains("tokyo2@tokyo"));

    process::signal(&mut demo.child, Signal::TERM).unwrap();
    demo.finish(Exit::Done);
}
