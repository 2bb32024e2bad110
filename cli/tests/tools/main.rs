//! `pfmtcacheadmin`, `pfmtcachebackup` and `pfmtcacherestore`, as a site's scripts call them.

#[path = "../../../cachecore/capi/tests/library/compile.rs"]
mod compile;
#[path = "../../../cachecore/capi/tests/library/site.rs"]
mod site;

mod admin;
mod backup;
mod restore;

use std::io::Write;
use std::process::{Command, Stdio};

use site::Site;

const ADMIN: &str = env!("CARGO_BIN_EXE_pfmtcacheadmin");
const BACKUP: &str = env!("CARGO_BIN_EXE_pfmtcachebackup");
const RESTORE: &str = env!("CARGO_BIN_EXE_pfmtcacherestore");
const ROWS: &str = "CACHE_NAME=ROWS SIZE_MEM=512 SIZE_KEY=8 SIZE_REC=64";

/// What a tool printed.
struct Said {
    out: String,
    err: String,
}

impl Said {
    /// The numbers of the lines `LABEL : [ n]`.
    fn counts(&self, label: &str) -> Vec<u64> {
        let start = format!("{label} : [ ");
        let numbers = self
            .out
            .lines()
            .filter_map(|line| line.trim().strip_prefix(&start)?.strip_suffix(']'));
        numbers.map(|number| number.parse().unwrap()).collect()
    }

    /// The day in the name of the file.
    fn day(&self) -> &str {
        &self.out.split_once("FILE NAME : [ ./").unwrap().1[..8]
    }
}

impl Site {
    /// Runs a tool, which must end with `exit`. `arguments` are separated by blanks.
    #[track_caller]
    fn run(&self, tool: &str, arguments: &str, exit: i32) -> Said {
        self.answer(tool, arguments, "", exit)
    }

    #[track_caller]
    fn answer(&self, tool: &str, arguments: &str, input: &str, exit: i32) -> Said {
        finish(
            self.command(tool).args(arguments.split_whitespace()),
            input,
            exit,
        )
    }

    fn value(&self, cache: &str, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        self.cache(cache).get(key).unwrap().hit()
    }
}

#[track_caller]
fn finish(command: &mut Command, input: &str, exit: i32) -> Said {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // A tool that fails before it asks has closed the pipe.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.code(), Some(exit), "{command:?}\n{out}{err}");
    Said { out, err }
}
