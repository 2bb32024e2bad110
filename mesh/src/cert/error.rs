use std::io;
use std::path::{Path, PathBuf};

/// A certificate folder could not be read or changed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The folder or an argument is wrong, and the operator can mend it.
    #[error("{problem}\n  --> {}\n  help: {help}", path.display())]
    Invalid {
        problem: String,
        path: PathBuf,
        help: String,
    },
    #[error("{name:?} cannot name a node or gateway: {reason}")]
    Name { name: String, reason: &'static str },
    #[error("cannot {action} {}: {source}", path.display())]
    Io {
        action: &'static str,
        path: PathBuf,
        source: io::Error,
    },
    #[error("cannot make a certificate: {0}")]
    Mint(#[from] rcgen::Error),
}

impl Error {
    pub fn invalid(path: &Path, problem: impl Into<String>, help: impl Into<String>) -> Self {
        Self::Invalid {
            problem: problem.into(),
            path: path.to_owned(),
            help: help.into(),
        }
    }

    pub(super) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io {
            action,
            path: path.to_owned(),
            source,
        }
    }
}
