//! `pfmtcacheadmin`: creates, deletes, inspects and repairs the segment.

use std::io::{self, BufRead, ErrorKind, IsTerminal, Read, Write};
use std::time::Duration;

use cachecore::internal::{self, Admin};
use cachecore::{Error, Segment};
use clap::builder::RangedU64ValueParser;
use tcmesh_config::CacheFile;

use super::{Config, report, statistics};
use crate::exit::{Exit, Failure, Outcome};
use crate::{outln, output};

/// Create, delete, inspect and repair this node's cache segment
#[derive(clap::Parser)]
#[command(name = "pfmtcacheadmin", version, arg_required_else_help = true)]
pub struct Args {
    #[command(flatten)]
    action: Action,
    #[command(flatten)]
    config: Config,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Action {
    /// Create the segment; fail if it exists
    #[arg(short = 'c')]
    create: bool,
    /// Delete the segment (asks)
    #[arg(short = 'd')]
    delete: bool,
    /// Delete the segment and create it again (asks)
    #[arg(short = 'r')]
    recreate: bool,
    /// Print the statistics
    #[arg(short = 's')]
    statistics: bool,
    /// Print the statistics every SEC seconds, or every second
    #[arg(short = 'S', value_name = "SEC", value_parser = seconds())]
    watch: Option<Option<u64>>,
    /// Look for stuck locks (slots of dead writers) every SEC seconds, or every second
    #[arg(short = 'C', value_name = "SEC", value_parser = seconds())]
    check: Option<Option<u64>>,
    /// Like -C, and create the segment again on finding one
    #[arg(short = 'R', value_name = "SEC", value_parser = seconds())]
    check_and_recreate: Option<Option<u64>>,
    /// Free the stuck locks of one cache
    #[arg(short = 'u', value_name = "CACHE")]
    unlock: Option<String>,
    /// Free the stuck locks of every cache
    #[arg(short = 'U', value_name = "ALL", value_parser = ["ALL"], hide_possible_values = true)]
    unlock_all: Option<String>,
    /// Switch reads and puts off, or on again; the records stay
    #[arg(short = 't')]
    toggle: bool,
    /// Empty one cache on every node (asks)
    #[arg(short = 'i', value_name = "CACHE")]
    empty: Option<String>,
}

/// Does what the one flag says.
pub fn run(Args { action, config }: Args) -> Outcome {
    let file = config.read()?;
    let key = file.shm_key;
    if action.create {
        outln!("{}", create(&file)?)?;
    } else if action.delete {
        if let Err(missing @ Error::Missing { .. }) = internal::attach(&file) {
            return Err(missing.into());
        }
        ask(&format!("Delete the segment {key:#x} and all its records?"))?;
        internal::delete(&file)?;
        outln!("Deleted the segment {key:#x}.")?;
    } else if action.recreate {
        ask(&format!(
            "Delete the segment {key:#x} and all its records, and create it again?"
        ))?;
        outln!("{}", recreate(&file)?)?;
    } else {
        return attached(action, &config, &internal::attach(&file)?);
    }
    Ok(Exit::Done)
}

fn attached(action: Action, config: &Config, segment: &Segment) -> Outcome {
    if let Some(pause) = action.watch {
        return repeat(pause, || Ok(statistics::text(segment)? + "\n"));
    } else if let Some(pause) = action.check {
        return repeat(pause, || Ok(check(segment)?.1));
    } else if let Some(pause) = action.check_and_recreate {
        return repeat(pause, || match check(segment)? {
            (0, text) => Ok(text),
            (_, text) => Ok(text + &recreate(&config.read()?)? + "\n"),
        });
    } else if let Some(cache) = action.empty {
        return empty(segment, &cache);
    } else if let Some(cache) = action.unlock {
        unlock(segment, &[cache])?;
    } else if action.unlock_all.is_some() {
        unlock(segment, &segment.cache_names()?)?;
    } else if action.toggle {
        let admin = Admin::new(segment)?;
        admin.set_access(!admin.has_access())?;
        outln!("status = {}", statistics::status(&admin))?;
    } else {
        output::bytes(statistics::text(segment)?.as_bytes())?;
    }
    Ok(Exit::Done)
}

fn create(file: &CacheFile) -> Result<String, Failure> {
    file.warnings.iter().for_each(output::warning);
    let size = Admin::new(&internal::create(file)?)?.size();
    Ok(format!(
        "Created the segment {:#x} of {size} bytes.",
        file.shm_key
    ))
}

fn recreate(file: &CacheFile) -> Result<String, Failure> {
    match internal::delete(file) {
        Ok(()) | Err(Error::Missing { .. }) => {}
        Err(error) => return Err(error.into()),
    }
    create(file).or_else(|failure| {
        // A running agent makes a missing segment too, and may have been quicker.
        let Ok(segment) = internal::attach(file) else {
            return Err(failure);
        };
        match Admin::new(&segment)?.settings().differences(file).first() {
            None => Ok(format!("Created the segment {:#x}.", file.shm_key)),
            Some(difference) => Err(Failure::other(format_args!(
                "another process created the segment first, and {difference}"
            ))
            .help("stop the agent, and run this again")),
        }
    })
}

fn empty(segment: &Segment, name: &str) -> Outcome {
    let cache = segment.cache(name)?;
    ask(&format!("Empty the cache {name} on every node?"))?;
    let outcome = cache.invalidate_all()?.wait();
    if !outcome.is_confirmed() {
        return Err(Failure::new(
            Exit::Unconfirmed,
            format_args!("{name} is emptied here, but {outcome}"),
        )
        .help("delivery goes on; `tcmesh status` shows the agent and its links"));
    }
    outln!("Emptied {name}: {outcome}.")?;
    Ok(Exit::Done)
}

/// How many slots dead writers hold, and a line that says so.
fn check(segment: &Segment) -> Result<(u64, String), Failure> {
    watching_deaths(segment)?;
    let (mut total, mut places) = (0, String::new());
    for name in segment.cache_names()? {
        let stuck = segment.cache(&name)?.stats()?.abandoned_slots;
        if stuck > 0 {
            total += stuck;
            places += &format!(", {stuck} in {name}");
        }
    }
    Ok((
        total,
        format!("{} stuck locks = {total}{places}\n", report::now()),
    ))
}

fn unlock(segment: &Segment, caches: &[String]) -> Result<(), Failure> {
    let admin = watching_deaths(segment)?;
    (caches.iter()).try_for_each(|name| outln!("{name}: freed locks = {}", admin.recover(name)?))
}

/// Without its semaphores a segment takes every writer for alive, and would always look healthy.
fn watching_deaths(segment: &Segment) -> Result<Admin, Failure> {
    Some(Admin::new(segment)?).filter(Admin::sees_deaths).ok_or_else(|| {
        Failure::other("the segment's semaphores were removed, so dead writers cannot be told from live ones")
            .help("`pfmtcacheadmin -r` makes both again")
    })
}

/// Prints what `round` gives, until it fails or nobody reads any more.
fn repeat(pause: Option<u64>, round: impl Fn() -> Result<String, Failure>) -> Outcome {
    loop {
        // Another process may be replacing the segment just now.
        let mut text = round();
        for _ in 0..ROUND_RETRIES {
            if text.is_err() {
                std::thread::sleep(RETRY_PAUSE);
                text = round();
            }
        }
        match io::stdout().write_all(text?.as_bytes()) {
            Ok(()) => std::thread::sleep(Duration::from_secs(pause.unwrap_or(1))),
            Err(cause) if cause.kind() == ErrorKind::BrokenPipe => return Ok(Exit::Done),
            Err(cause) => {
                return Err(Failure::other(format_args!(
                    "cannot write to standard output: {cause}"
                )));
            }
        }
    }
}

/// Fails unless the answer, from a terminal or a pipe, is yes.
fn ask(question: &str) -> Result<(), Failure> {
    let _ = write!(io::stderr(), "{question} [y/N] ");
    let mut answer = String::new();
    // An answer that cannot be read is no yes.
    let read = io::stdin().lock().take(MAX_ANSWER).read_line(&mut answer);
    if !io::stdin().is_terminal() || !answer.ends_with('\n') {
        output::message("");
    }
    match (read, answer.trim().to_ascii_lowercase().as_str()) {
        (Ok(_), "y" | "yes") => Ok(()),
        _ => Err(Failure::new(
            Exit::No,
            "the answer was not y, so nothing was changed",
        )),
    }
}

fn seconds() -> RangedU64ValueParser {
    RangedU64ValueParser::new().range(1..=86_400)
}

const MAX_ANSWER: u64 = 256;
const ROUND_RETRIES: usize = 10;
const RETRY_PAUSE: Duration = Duration::from_millis(300);
