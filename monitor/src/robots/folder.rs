//! The robots' folder: what is in it, and writing to it.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::Error;
use crate::console::words::seconds;

/// One executable, as the last scan saw it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Found {
    pub name: String,
    /// Or why it must not run.
    pub schedule: Result<Schedule, String>,
    /// Changes when the file does.
    version: (u64, i64, i64),
}

/// What `NAME.schedule` says: `every=SECS timeout=SECS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Schedule {
    pub(super) every: Duration,
    pub(super) timeout: Duration,
}

impl Schedule {
    pub(crate) fn from_pairs<'a>(
        pairs: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self, String> {
        let mut schedule = Self::default();
        for (key, value) in pairs {
            let place = match key {
                "every" => &mut schedule.every,
                "timeout" => &mut schedule.timeout,
                _ => {
                    return Err(format!(
                        "{key:?} is no part of a schedule; write every=SECS timeout=SECS"
                    ));
                }
            };
            *place = seconds(value)?;
            if !TIMES.contains(place) {
                return Err(format!("{key} must be between 0.2 seconds and 366 days"));
            }
        }
        Ok(schedule)
    }

    fn read(path: &Path) -> Result<Self, String> {
        let mut text = String::new();
        let read = match fs::metadata(path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            // Opening a pipe would block.
            Ok(file) if !file.is_file() => Err(io::Error::other("it is not a file")),
            _ => File::open(path)
                .and_then(|file| file.take(MAX_SCHEDULE_BYTES).read_to_string(&mut text)),
        };
        let lines = text.lines().filter_map(|line| line.split('#').next());
        let words = lines.flat_map(str::split_whitespace);
        read.map_err(|cause| cause.to_string())
            .and_then(|_| {
                Self::from_pairs(words.map(|word| word.split_once('=').unwrap_or((word, ""))))
            })
            .map_err(|problem| format!("{}: {problem}", path.display()))
    }
}

impl Default for Schedule {
    fn default() -> Self {
        Self {
            every: Duration::from_secs(60),
            timeout: Duration::from_secs(60),
        }
    }
}

/// Checks the folder, and gives a path to it that holds from any working directory.
pub(super) fn open(folder: &Path) -> Result<PathBuf, Error> {
    let checked = std::path::absolute(folder).map_err(|cause| cause.to_string());
    checked.and_then(|path| scan(&path).map(|_| path)).map_err(|problem| {
        Error::Usage(format!(
            "cannot run robots: {problem}\n  help: --robots takes a folder that only trusted users can write"
        ))
    })
}

pub(super) fn scan(folder: &Path) -> Result<Vec<Found>, String> {
    let bad = |cause: io::Error| format!("{}: {cause}", folder.display());
    if fs::metadata(folder).map_err(bad)?.mode() & OTHERS_WRITE != 0 {
        return Err(format!("any user can write {}", folder.display()));
    }
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).map_err(bad)? {
        let name = entry
            .map_err(bad)?
            .file_name()
            .into_string()
            .unwrap_or_default();
        let file = is_robot(&name)
            .then(|| fs::metadata(folder.join(&name)).ok())
            .flatten();
        let Some(file) = file.filter(|file| file.is_file() && file.mode() & 0o111 != 0) else {
            continue;
        };
        if found.len() == MAX_ROBOTS {
            return Err(format!(
                "{} holds more than {MAX_ROBOTS} robots",
                folder.display()
            ));
        }
        found.push(Found {
            schedule: match file.mode() & OTHERS_WRITE {
                0 => Schedule::read(&schedule_path(folder, &name)),
                _ => Err("any user can change its file; run `chmod o-w` on it".into()),
            },
            version: (file.ino(), file.ctime(), file.ctime_nsec()),
            name,
        });
    }
    Ok(found)
}

/// Each file is renamed into place, so none runs half written, and a link of that name is replaced
/// and not followed.
pub(super) fn install(
    folder: &Path,
    name: &str,
    program: &[u8],
    schedule: Option<Schedule>,
) -> Result<(), Error> {
    check_name(name)?;
    if program.is_empty() {
        return Err(Error::Usage(
            "the body is empty\n  help: send the executable as the body".into(),
        ));
    }
    let robots = scan(folder).map_err(Error::Failed)?;
    if robots.len() == MAX_ROBOTS && robots.iter().all(|robot| robot.name != name) {
        return Err(Error::Usage(format!(
            "there are {MAX_ROBOTS} robots already"
        )));
    }
    let save = |path: PathBuf, bytes: &[u8], mode| {
        let written = tempfile::Builder::new()
            .prefix(".upload")
            .tempfile_in(folder)
            .and_then(|mut file| {
                file.write_all(bytes)?;
                file.as_file()
                    .set_permissions(Permissions::from_mode(mode))?;
                file.as_file().sync_all()?;
                Ok(file.into_temp_path().persist(&path)?)
            });
        written.map_err(|cause| Error::Failed(format!("cannot write {}: {cause}", path.display())))
    };
    if let Some(Schedule { every, timeout }) = schedule {
        let text = format!(
            "every={} timeout={}\n",
            every.as_secs_f64(),
            timeout.as_secs_f64()
        );
        save(schedule_path(folder, name), text.as_bytes(), 0o640)?;
    }
    save(folder.join(name), program, 0o750)
}

pub(super) fn remove(folder: &Path, name: &str) -> Result<bool, Error> {
    check_name(name)?;
    let unlink = |path: PathBuf| match fs::remove_file(&path) {
        Ok(()) => Ok(true),
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(false),
        Err(cause) => Err(Error::Failed(format!(
            "cannot remove {}: {cause}",
            path.display()
        ))),
    };
    let was_there = unlink(folder.join(name))?;
    unlink(schedule_path(folder, name))?;
    Ok(was_there)
}

/// Leaves out hidden files, schedules, and what editors and package managers leave behind.
fn is_robot(name: &str) -> bool {
    let is_odd = name.is_empty() || name.starts_with(['.', '#']) || name.contains(char::is_control);
    !is_odd && !name.ends_with('~') && !name.ends_with(SCHEDULE) && !name.contains(".dpkg-")
}

fn check_name(name: &str) -> Result<(), Error> {
    let is_plain = name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    match is_plain && name.len() <= MAX_NAME && is_robot(name) {
        true => Ok(()),
        false => Err(Error::Usage(format!(
            "{name:?} cannot name a robot\n  help: use up to {MAX_NAME} letters, digits, dots, - and _; \
             begin with no dot, and do not end with {SCHEDULE}"
        ))),
    }
}

fn schedule_path(folder: &Path, name: &str) -> PathBuf {
    folder.join(format!("{name}{SCHEDULE}"))
}

const SCHEDULE: &str = ".schedule";
const TIMES: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(200)..=Duration::from_secs(366 * 86_400);
const MAX_SCHEDULE_BYTES: u64 = 4096;
const MAX_ROBOTS: usize = 256;
const MAX_NAME: usize = 63;
const OTHERS_WRITE: u32 = 0o002;
