//! The console's commands. A line and the cache in use go in, text comes out: it keeps no state, so
//! it is the same in this process and behind a monitor.

mod remote;
pub(crate) mod words;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::remote::Remote;
pub use self::words::{printable, quoted};

use crate::robots::Robots;
use crate::view::{View, span};
use crate::{Backend, Error, Record, Records, Target};

#[derive(Clone)]
pub struct Console {
    backend: Arc<dyn Backend>,
    robots: Option<Robots>,
}

/// The body of `POST /api/console`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Request {
    pub line: String,
    /// The cache in use. By default, the first.
    #[serde(default)]
    pub cache: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    /// Whole lines, with no control character but their ends.
    pub output: String,
    pub error: Option<String>,
    /// As the exit codes of `tcmesh`.
    pub code: u8,
    /// The cache in use for the next line.
    pub cache: Option<String>,
}

impl Console {
    pub fn new(backend: Arc<dyn Backend>, robots: Option<Robots>) -> Self {
        Self { backend, robots }
    }

    pub fn run(&self, request: &Request) -> Answer {
        let mut turn = Turn {
            console: self,
            answer: Answer {
                cache: request.cache.clone(),
                ..Answer::default()
            },
        };
        if let Err(error) = words::split(&request.line).and_then(|words| turn.run(&words)) {
            turn.answer.code = match error {
                Error::Usage(_) => 2,
                Error::Unconfirmed(_) => 3,
                Error::Failed(_) => 4,
            };
            turn.answer.error = Some(error.to_string());
        }
        turn.answer
    }
}

/// One command being answered.
struct Turn<'a> {
    console: &'a Console,
    answer: Answer,
}

impl<'a> Turn<'a> {
    fn run(&mut self, words: &[words::Word]) -> Result<(), Error> {
        let Some((name, rest)) = words.split_first() else {
            return Ok(());
        };
        let name = printable(&name.bytes).to_ascii_lowercase();
        match (&*name, rest) {
            ("help" | "?", _) => {
                self.table(COMMANDS.map(|(form, does)| [form.into(), does.into()]))
            }
            ("put", [key, value, options @ ..]) => self.put(&key.bytes, &value.bytes, options)?,
            ("get", [key]) => {
                let (records, cache) = self.place()?;
                let shown = printable(&key.bytes);
                match records.get(&cache, &key.bytes)? {
                    Some(value) if value.len() > MAX_SHOWN_BYTES => {
                        let start = printable(&value[..MAX_SHOWN_BYTES]);
                        self.say(format!(
                            "{shown} => {start}… ({} bytes in all)",
                            value.len()
                        ));
                    }
                    Some(value) => self.say(format!("{shown} => {}", printable(&value))),
                    None => self.say(format!("{shown} not found")),
                }
            }
            ("keys", []) => self.keys(&[])?,
            ("keys", [prefix]) => self.keys(&prefix.bytes)?,
            ("count", []) => {
                let (records, cache) = self.place()?;
                self.say(records.count(&cache)?.to_string());
            }
            ("invalidate", [_, ..]) => {
                let (records, cache) = self.place()?;
                self.say(records.invalidate(&cache, &target(rest)?)?);
            }
            ("use", [cache]) => self.choose(&cache.bytes)?,
            ("caches", []) => {
                let names = self.records()?.caches()?;
                names.into_iter().for_each(|name| self.say(name));
            }
            ("status", []) => self.status(&self.console.backend.snapshot()?.view),
            ("show", [what]) if what.bytes.eq_ignore_ascii_case(b"node") => {
                let lines = self.console.backend.describe()?.into_iter();
                self.table(lines.map(|(label, value)| [format!("{label}:"), value]));
            }
            ("robots", []) => self.robots(),
            ("exit" | "quit", []) => {}
            _ => return Err(misuse(&name)),
        }
        Ok(())
    }

    fn put(&mut self, key: &[u8], value: &[u8], mut options: &[words::Word]) -> Result<(), Error> {
        let (records, cache) = self.place()?;
        let mut record = Record {
            cache,
            key: key.to_vec(),
            value: value.to_vec(),
            ..Record::default()
        };
        loop {
            options = match options {
                [] => break,
                [flag, rest @ ..] if flag.is("--replicated") => {
                    record.replicated = true;
                    rest
                }
                [flag, tag, rest @ ..] if flag.is("--tag") => {
                    record.tags.push(tag.bytes.clone());
                    rest
                }
                [flag, ttl, rest @ ..] if flag.is("--ttl") => {
                    record.ttl =
                        Some(words::seconds(&printable(&ttl.bytes)).map_err(Error::Usage)?);
                    rest
                }
                _ => return Err(misuse("put")),
            };
        }
        if records.begin_load()?.put(&record)? {
            self.say("stored");
        } else {
            self.answer.code = 1;
            self.say("refused: the key has just been invalidated");
        }
        Ok(())
    }

    fn keys(&mut self, prefix: &[u8]) -> Result<(), Error> {
        let (records, cache) = self.place()?;
        let mut keys = records.keys(&cache, prefix, MAX_KEYS + 1)?;
        let is_cut = keys.len() > MAX_KEYS;
        keys.truncate(MAX_KEYS);
        keys.sort_unstable();
        keys.dedup();
        keys.iter().for_each(|key| self.say(quoted(key)));
        if is_cut {
            self.say(format!(
                "# only {MAX_KEYS} are shown; `keys PREFIX` narrows them"
            ));
        }
        Ok(())
    }

    /// A wrong name is kept too, so that a script's next lines fail and do not go to the old cache.
    fn choose(&mut self, cache: &[u8]) -> Result<(), Error> {
        self.answer.cache = Some(String::from_utf8_lossy(cache).into_owned());
        self.place().map(drop)
    }

    fn status(&mut self, view: &View) {
        self.say(&view.headline);
        view.warnings
            .iter()
            .for_each(|text| self.say(format!("warning: {text}")));
        self.table(
            view.facts
                .iter()
                .map(|(label, value)| [format!("{label}:"), value.clone()]),
        );
        if !view.bars.rows.is_empty() {
            self.say(format!("{}:", view.bars.title));
            self.table(
                view.bars
                    .rows
                    .iter()
                    .map(|bar| [format!("  {}", bar.name), bar.text.clone()]),
            );
        }
        if !view.caches.is_empty() {
            let head = ["CACHE", "RECORDS", "HIDDEN", "FILL", "HITS", "MISSES"].map(String::from);
            let rows = view.caches.iter().map(|cache| {
                [
                    cache.name.clone(),
                    cache.records.to_string(),
                    cache.hidden_records.to_string(),
                    format!("{:.0}%", cache.fill * 100.0),
                    cache.hits.to_string(),
                    cache.misses.to_string(),
                ]
            });
            self.table([head].into_iter().chain(rows));
        }
    }

    fn robots(&mut self) {
        let Some(robots) = &self.console.robots else {
            return self
                .say("no robots run in this process; a daemon's are shown through its monitor");
        };
        let head = ["ROBOT", "EVERY", "RUNS", "FAILURES", "LAST"].map(String::from);
        let rows = robots.list().into_iter().map(|robot| {
            [
                robot.name,
                span(robot.every_ms),
                robot.runs.to_string(),
                robot.failures.to_string(),
                format!("{}  {}", robot.last, robot.detail),
            ]
        });
        self.table([head].into_iter().chain(rows));
    }

    fn records(&self) -> Result<&'a dyn Records, Error> {
        self.console.backend.records().ok_or_else(|| {
            Error::Usage("this daemon holds no records\n  help: ask an agent's monitor".into())
        })
    }

    /// The records, and the cache in use.
    fn place(&mut self) -> Result<(&'a dyn Records, String), Error> {
        let records = self.records()?;
        let caches = records.caches()?;
        match &self.answer.cache {
            None => self.answer.cache = caches.into_iter().next(),
            Some(name) if caches.contains(name) => {}
            Some(name) => {
                return Err(Error::Usage(format!(
                    "there is no cache named {name:?}\n  help: `caches` lists them, and `use CACHE` picks one"
                )));
            }
        }
        Ok((records, self.answer.cache.clone().unwrap_or_default()))
    }

    fn table<const N: usize>(&mut self, rows: impl IntoIterator<Item = [String; N]>) {
        let rows: Vec<_> = rows.into_iter().collect();
        let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
        let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
        for row in &rows {
            let cells = row.iter().zip(widths);
            let line: String = cells
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect();
            self.say(line.trim_end());
        }
    }

    fn say(&mut self, line: impl AsRef<str>) {
        self.answer.output += &printable(line.as_ref().as_bytes());
        self.answer.output.push('\n');
    }
}

fn target(words: &[words::Word]) -> Result<Target, Error> {
    Ok(match words {
        [flag] if flag.is("--all") => Target::All,
        [flag, tag] if flag.is("--tag") => Target::Tag(tag.bytes.clone()),
        [flag, prefix] if flag.is("--prefix") => Target::Prefix(prefix.bytes.clone()),
        keys if keys.iter().any(words::Word::is_flag) => return Err(misuse("invalidate")),
        keys => Target::Keys(keys.iter().map(|key| key.bytes.clone()).collect()),
    })
}

fn misuse(name: &str) -> Error {
    let mut forms = COMMANDS.iter().map(|(form, _)| form);
    Error::Usage(
        match forms.find(|form| form.split(' ').next() == Some(name)) {
            Some(form) => {
                format!("write `{form}`\n  help: put quotes around a word that holds spaces")
            }
            None => format!("there is no command {name:?}\n  help: `help` lists the commands"),
        },
    )
}

/// Each command's form, and what it does.
#[rustfmt::skip]
pub const COMMANDS: [(&str, &str); 12] = [
    ("put KEY \"VALUE\" [--ttl SECS] [--tag T] [--replicated]", "Store a record"),
    ("get KEY", "Print KEY => VALUE"),
    ("keys [PREFIX]", "List the keys"),
    ("count", "Count the records"),
    ("invalidate KEY... | --all | --tag T | --prefix P", "Drop records everywhere, and wait"),
    ("caches", "List the caches"),
    ("use CACHE", "Pick the cache for the commands above"),
    ("status", "Show how this node is doing"),
    ("show node", "Show what this node is"),
    ("robots", "List the robots and their last runs"),
    ("help", "Show this list"),
    ("exit", "Leave"),
];

pub(crate) const ROUTE: &str = "/api/console";
const MAX_KEYS: usize = 10_000;
const MAX_SHOWN_BYTES: usize = 1 << 20;
