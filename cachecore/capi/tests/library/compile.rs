//! Builds C programs against the library that cargo made for this test.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

/// A file of the library's package. The tests of the executables include this module too.
pub fn source(path: &str) -> PathBuf {
    let mut above = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    let package =
        above.find_map(|folder| Some(folder.join("cachecore/capi")).filter(|path| path.is_dir()));
    package.unwrap().join(path)
}

/// Cargo leaves both libraries beside the test's own executable.
pub fn libraries() -> PathBuf {
    let folder = env::current_exe().unwrap().parent().unwrap().to_owned();
    assert!(
        folder.join("libpfmTCache.so").is_file(),
        "no libpfmTCache.so in {folder:?}"
    );
    folder
}

/// The C compiler, with every warning an error.
pub fn cc() -> Command {
    strict(env::var_os("CC").unwrap_or("cc".into()))
}

pub fn strict(compiler: OsString) -> Command {
    let mut command = Command::new(compiler);
    command.args(["-Wall", "-Wextra", "-Werror", "-pedantic", "-g", "-pthread"]);
    command
}

/// Compiles `path` and links it with the shared library, as `output`.
#[track_caller]
pub fn build(compiler: &mut Command, path: &str, output: PathBuf) -> PathBuf {
    compiler
        .arg("-I")
        .arg(source("include"))
        .arg(source(path))
        .arg("-o")
        .arg(&output);
    // An RPATH, unlike a RUNPATH, beats the older copy that cargo's LD_LIBRARY_PATH may hold.
    compiler
        .arg("-L")
        .arg(libraries())
        .arg("-Wl,--disable-new-dtags");
    succeed(
        compiler
            .args(["-Xlinker", "-rpath", "-Xlinker"])
            .arg(libraries())
            .arg("-lpfmTCache"),
    );
    output
}

/// Runs a command that must exit with 0, and gives its standard output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stdout}{stderr}",
        output.status
    );
    stdout.into_owned()
}
