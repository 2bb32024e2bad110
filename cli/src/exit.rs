//! How a command ends: its exit code, and the error that it prints.

use std::fmt;
use std::process::ExitCode;

use crate::output;

/// What every command returns.
pub type Outcome = Result<Exit, Failure>;

/// Prints the failure, if there is one, and gives the process's exit code.
pub fn finish(outcome: Outcome) -> ExitCode {
    let exit = outcome.unwrap_or_else(|failure| {
        output::message(format_args!("error: {failure}"));
        failure.exit
    });
    ExitCode::from(exit as u8)
}

/// The exit codes. Scripts depend on these numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    /// The command did its work.
    Done = 0,
    /// A plain no: a miss, a refused put, not in sync.
    No = 1,
    /// Bad usage or settings.
    Usage = 2,
    /// Invalidated here and queued, but not confirmed by everyone.
    Unconfirmed = 3,
    /// Any other failure.
    Failed = 4,
}

/// What failed and what to do next, with the exit code that goes with it.
#[derive(Debug)]
pub struct Failure {
    exit: Exit,
    text: String,
}

impl Failure {
    /// A failure with any exit code.
    pub fn new(exit: Exit, message: impl fmt::Display) -> Self {
        Self {
            exit,
            text: message.to_string(),
        }
    }

    /// The command line or the settings are wrong.
    pub fn usage(message: impl fmt::Display) -> Self {
        Self::new(Exit::Usage, message)
    }

    /// Anything else went wrong.
    pub fn other(message: impl fmt::Display) -> Self {
        Self::new(Exit::Failed, message)
    }

    /// Adds what to do next.
    pub fn help(self, help: impl fmt::Display) -> Self {
        Self::new(self.exit, format_args!("{}\n  help: {help}", self.text))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl From<tcmesh_config::Error> for Failure {
    fn from(error: tcmesh_config::Error) -> Self {
        Self::usage(error)
    }
}

impl From<cachecore::Error> for Failure {
    fn from(error: cachecore::Error) -> Self {
        use cachecore::Error::*;
        let failure = match error {
            NoConfig(_)
            | BadConfig(_)
            | UnknownCache(_)
            | KeyTooLong { .. }
            | TooManyTags
            | ReadOnly => Self::usage(&error),
            _ => Self::other(&error),
        };
        match error.help() {
            Some(help) => failure.help(help),
            None => failure,
        }
    }
}

impl From<tcmesh_agent::Error> for Failure {
    fn from(error: tcmesh_agent::Error) -> Self {
        use tcmesh_agent::Error::*;
        match error {
            Segment(error) => error.into(),
            NoService | NoLog | BadRequest(_) => Self::usage(error),
            Declined(_) => Self::new(Exit::No, error),
            _ => Self::other(error),
        }
    }
}
