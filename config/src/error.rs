//! The one error type, and the position that it points at.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What is wrong with the settings, where, and what to do about it.
///
/// `Display` gives all three, ready to follow `error: `:
///
/// ```text
/// SIZE_KEY (64) is larger than SIZE_REC (32)
///   --> pfmtcache.cfg:14
///   help: a record begins with its key, so raise SIZE_REC to at least 64
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error(Box<Inner>);

#[derive(Debug, Clone, PartialEq, Eq)]
struct Inner {
    message: String,
    place: Option<Place>,
    help: String,
    unreadable: bool,
}

impl Error {
    pub(crate) fn new(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self(Box::new(Inner {
            message: message.into(),
            place: None,
            help: help.into(),
            unreadable: false,
        }))
    }

    pub(crate) fn unreadable(message: impl Into<String>, help: impl Into<String>) -> Self {
        let mut error = Self::new(message, help);
        error.0.unreadable = true;
        error
    }

    /// The cause, on one line.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The remedy, on one line.
    pub fn help(&self) -> &str {
        &self.0.help
    }

    /// The file at fault, if it is a file's fault.
    pub fn file(&self) -> Option<&str> {
        self.0.place.as_ref().map(|place| place.file.as_str())
    }

    /// The line at fault, counted from 1.
    pub fn line(&self) -> Option<usize> {
        self.0.place.as_ref().and_then(|place| place.line)
    }

    /// True if no file was named or it could not be read; false if what was read is wrong.
    pub fn is_unreadable(&self) -> bool {
        self.0.unreadable
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())?;
        if let Some(place) = &self.0.place {
            write!(f, "\n  --> {place}")?;
        }
        write!(f, "\n  help: {}", self.help())
    }
}

impl std::error::Error for Error {}

/// A file, or one of its lines.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
    file: String,
    line: Option<usize>,
}

impl Place {
    pub(crate) fn file(file: &str) -> Self {
        Self {
            file: file.to_owned(),
            line: None,
        }
    }

    pub(crate) fn line(file: &str, line: usize) -> Self {
        Self {
            file: file.to_owned(),
            line: Some(line),
        }
    }

    pub(crate) fn file_name(&self) -> &str {
        &self.file
    }

    pub(crate) fn error(&self, message: impl Into<String>, help: impl Into<String>) -> Error {
        let mut error = Error::new(message, help);
        error.0.place = Some(self.clone());
        error
    }

    pub(crate) fn warning(&self, message: impl fmt::Display) -> String {
        format!("{self}: {message}")
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}", self.file),
            None => f.write_str(&self.file),
        }
    }
}

/// Text from a file, made short and harmless enough to print on a terminal.
pub(crate) fn shown(text: &str) -> String {
    // What stands before a URL's `@` is a password.
    let (mut out, text) = match text.rsplit_once('@') {
        Some((user, host)) if user.contains(':') => ("…@".to_owned(), host),
        _ => (String::new(), text),
    };
    for (count, c) in text.chars().enumerate() {
        match c {
            _ if count == MAX_SHOWN_CHARS => return out + "…",
            '"' | '\'' | '\\' => out.push(c),
            _ => out.extend(c.escape_debug()),
        }
    }
    out
}

/// The one of `names` that `word` is most likely a misspelling of.
pub(crate) fn nearest<'a>(word: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    if word.len() > MAX_SHOWN_CHARS {
        return None;
    }
    let word = word.to_ascii_uppercase();
    names
        .into_iter()
        .filter(|name| name.len().abs_diff(word.len()) <= 2)
        .map(|name| {
            (
                strsim::osa_distance(&word, &name.to_ascii_uppercase()),
                name,
            )
        })
        .filter(|(distance, name)| *distance <= if name.len() < 6 { 1 } else { 2 })
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}

const MAX_SHOWN_CHARS: usize = 80;
