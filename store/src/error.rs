//! Why a node cannot start.

use std::fmt;

/// What failed, where, and what to do next. `Display` gives all three.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    message: String,
    place: Option<String>,
    help: String,
    is_usage: bool,
}

impl Error {
    /// Whether the files, flags or environment are at fault, as opposed to the system.
    pub fn is_usage(&self) -> bool {
        self.is_usage
    }

    pub(crate) fn usage(message: impl fmt::Display, help: impl Into<String>) -> Self {
        Self {
            is_usage: true,
            ..Self::system(message, help)
        }
    }

    pub(crate) fn system(message: impl fmt::Display, help: impl Into<String>) -> Self {
        Self {
            message: message.to_string(),
            place: None,
            help: help.into(),
            is_usage: false,
        }
    }

    pub(crate) fn at(mut self, place: impl fmt::Display) -> Self {
        self.place = Some(place.to_string());
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        if let Some(place) = &self.place {
            write!(f, "\n  --> {place}")?;
        }
        write!(f, "\n  help: {}", self.help)
    }
}

impl std::error::Error for Error {}
