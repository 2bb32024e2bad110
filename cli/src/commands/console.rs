//! `tcmesh console`: a prompt, or a piped script, for this node or through a monitor.

use std::io::{self, BufRead, IsTerminal, Read};
use std::path::PathBuf;
use std::sync::Arc;

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Context, Editor};
use tcmesh_agent::Node;
use tcmesh_config::Settings;
use tcmesh_monitor::console::{Answer, COMMANDS, Console, Remote, Request, printable, quoted};

use crate::exit::{Exit, Failure, Outcome};
use crate::monitoring::TokenFlag;
use crate::output;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Go through the monitor at this URL, and not to this node's segment
    #[arg(long, value_name = "URL")]
    remote: Option<String>,
    #[command(flatten)]
    token: TokenFlag,
    /// The certificate that signed the monitor's, in place of the system's CAs
    #[arg(long, value_name = "PEM", requires = "remote")]
    ca: Option<PathBuf>,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    let line = match &args.remote {
        None => Line::Local(Console::new(
            Arc::new(Node::new(settings.cache_file()?)),
            None,
        )),
        Some(url) => {
            let token = args.token.token().ok_or_else(|| {
                Failure::usage("a monitor's console needs its token")
                    .help("pass --monitor-token-file, or set TCMESH_MONITOR_TOKEN")
            })?;
            Line::Remote(Box::new(Remote::new(
                url,
                token.read()?,
                args.ca.as_deref(),
            )?))
        }
    };
    let session = Session { line, cache: None };
    match io::stdin().is_terminal() {
        true => prompt(session),
        false => script(session),
    }
}

/// Goes on after a command that fails, and ends with the highest of their exit codes.
fn script(mut session: Session) -> Outcome {
    let (mut input, mut worst) = (io::stdin().lock(), 0);
    for number in 1.. {
        let mut bytes = Vec::new();
        let read = input
            .by_ref()
            .take(MAX_LINE_BYTES + 1)
            .read_until(b'\n', &mut bytes);
        let read =
            read.map_err(|cause| Failure::other(format_args!("cannot read the script: {cause}")))?;
        if read as u64 > MAX_LINE_BYTES {
            return Err(Failure::usage(format_args!(
                "line {number} is longer than {MAX_LINE_BYTES} bytes"
            )));
        }
        let text = String::from_utf8(bytes).map_err(|_| {
            Failure::usage(format_args!("line {number} is not UTF-8"))
                .help("write other bytes as \"\\xNN\"")
        })?;
        if read == 0 || is_exit(&text) {
            break;
        }
        let answer = session.run(text.trim_start_matches('\u{feff}'))?;
        if let Some(error) = answer.error {
            output::message(format_args!("error: line {number}: {error}"));
        }
        worst = worst.max(answer.code);
    }
    let exits = [Exit::Done, Exit::No, Exit::Usage, Exit::Unconfirmed];
    Ok(exits
        .get(usize::from(worst))
        .copied()
        .unwrap_or(Exit::Failed))
}

fn prompt(mut session: Session) -> Outcome {
    // A wrong URL or token is better learnt before the first command is typed.
    let caches = session.ask("caches")?.output;
    session.cache = caches.lines().next().map(str::to_owned);
    let failed = |cause| Failure::other(format_args!("cannot use the terminal: {cause}"));
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .max_history_size(MAX_HISTORY);
    let config = config.map_err(failed)?.history_ignore_space(true).build();
    let mut editor: Editor<Session, FileHistory> = Editor::with_config(config).map_err(failed)?;
    let history = history_file();
    // The console works without its history.
    let _ = history.as_ref().map(|path| editor.load_history(path));
    output::message("`help` lists the commands, and Tab completes them.");
    editor.set_helper(Some(session));
    loop {
        let cache = editor.helper().and_then(|session| session.cache.as_deref());
        let text = match editor.readline(&format!(
            "{}> ",
            printable(cache.unwrap_or("tcmesh").as_bytes())
        )) {
            Ok(text) if is_exit(&text) => return Ok(Exit::Done),
            Ok(text) => text,
            Err(ReadlineError::Eof) => return Ok(Exit::Done),
            Err(ReadlineError::Interrupted) => continue,
            Err(cause) => return Err(failed(cause)),
        };
        let _ = editor.add_history_entry(&text);
        let _ = history.as_ref().map(|path| editor.append_history(path));
        let Some(session) = editor.helper_mut() else {
            return Ok(Exit::Done);
        };
        for text in text.lines() {
            if let Some(error) = session
                .run(text)
                .map_or_else(|failure| Some(failure.to_string()), |it| it.error)
            {
                output::message(format_args!("error: {error}"));
            }
        }
    }
}

struct Session {
    line: Line,
    cache: Option<String>,
}

enum Line {
    Local(Console),
    Remote(Box<Remote>),
}

impl Session {
    /// Runs a command, and prints its output.
    fn run(&mut self, text: &str) -> Result<Answer, Failure> {
        let answer = self.ask(text)?;
        self.cache.clone_from(&answer.cache);
        output::bytes(answer.output.as_bytes())?;
        Ok(answer)
    }

    fn ask(&self, text: &str) -> Result<Answer, Failure> {
        let request = Request {
            line: text.to_owned(),
            cache: self.cache.clone(),
        };
        match &self.line {
            Line::Local(console) => Ok(console.run(&request)),
            Line::Remote(remote) => Ok(remote.run(&request)?),
        }
    }
}

impl Completer for Session {
    type Candidate = String;

    fn complete(
        &self,
        text: &str,
        at: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = text[..at].rfind(' ').map_or(0, |space| space + 1);
        let (before, begun) = (
            text[..start].split_whitespace().collect::<Vec<_>>(),
            &text[start..at],
        );
        let listed = |command: &str| {
            self.ask(command)
                .map(|answer| answer.output)
                .unwrap_or_default()
        };
        let forms = COMMANDS.iter().map(|(form, _)| form.split([' ', '[', ']']));
        let choices = match before[..] {
            [] => forms
                .flat_map(|form| form.take(1))
                .collect::<Vec<_>>()
                .join("\n"),
            [name, ..] if begun.starts_with('-') => {
                let own = forms.filter(|form| form.clone().next() == Some(name));
                own.flatten().collect::<Vec<_>>().join("\n")
            }
            ["show"] => "node".into(),
            ["use"] => listed("caches"),
            ["get" | "put" | "keys"] | ["invalidate", ..] => {
                listed(&format!("keys {}", quoted(begun.as_bytes())))
            }
            _ => String::new(),
        };
        let fitting = choices
            .lines()
            .filter(|choice| choice.starts_with(begun) && !choice.starts_with('#'));
        Ok((start, fitting.map(|choice| format!("{choice} ")).collect()))
    }
}

impl rustyline::hint::Hinter for Session {
    type Hint = String;
}
impl rustyline::highlight::Highlighter for Session {}
impl rustyline::validate::Validator for Session {}
impl rustyline::Helper for Session {}

fn is_exit(text: &str) -> bool {
    ["exit", "quit"]
        .iter()
        .any(|word| text.trim().eq_ignore_ascii_case(word))
}

/// rustyline gives the file mode 0600, as befits what was put.
fn history_file() -> Option<PathBuf> {
    let absolute = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    let state =
        absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")))?;
    std::fs::create_dir_all(state.join("tcmesh")).ok()?;
    Some(state.join("tcmesh/console-history"))
}

const MAX_LINE_BYTES: u64 = 1 << 20;
const MAX_HISTORY: usize = 1000;
