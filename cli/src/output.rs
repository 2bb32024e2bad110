//! Results go to standard output, messages to standard error. Neither panics.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use crate::exit::Failure;

/// Writes one line of a result, with `format!`'s arguments. See [`bytes`] for when it fails.
#[macro_export]
macro_rules! outln {
    () => { $crate::output::bytes(b"\n") };
    ($($arguments:tt)*) => { $crate::output::bytes((format!($($arguments)*) + "\n").as_bytes()) };
}

/// Writes part of a result.
///
/// A reader that has left, as `head` does, is no failure: the command goes on to its own exit code.
pub fn bytes(bytes: &[u8]) -> Result<(), Failure> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => Err(Failure::other(format_args!(
            "cannot write to standard output: {cause}"
        ))),
        _ => Ok(()),
    }
}

/// Writes a result as one JSON document.
pub fn json(value: &impl serde::Serialize) -> Result<(), Failure> {
    outln!(
        "{}",
        serde_json::to_string_pretty(value).map_err(Failure::other)?
    )
}

/// Writes a result as indented rows, each column as wide as its widest cell.
pub fn table<const N: usize>(
    head: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<(), Failure> {
    let rows: Vec<_> = [head.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    for row in rows {
        let line: String = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("  {cell:width$}"))
            .collect();
        outln!("{}", line.trim_end())?;
    }
    Ok(())
}

/// Writes one line for the person at the terminal.
pub fn message(text: impl Display) {
    // There is nowhere left to report a failure to.
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}

/// Writes a warning.
pub fn warning(text: impl Display) {
    message(format_args!("warning: {text}"));
}
