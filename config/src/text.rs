//! Turns a file, however it was saved, into text with plain spaces and `\n` line ends.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::error::{Error, Place};
use crate::limits::MAX_FILE_BYTES;

/// Reads at most one byte past the limit, which [`decode`] then refuses.
pub(crate) fn read(path: &Path, what: &str, named_by: &str) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|cause| {
            Error::unreadable(
                format!("cannot read the {what} {}: {cause}", path.display()),
                format!("let {named_by} name a file that this user may read"),
            )
        })?;
    Ok(bytes)
}

/// Decodes `bytes`. Characters of a legacy code page become [`UNDECODED`].
pub(crate) fn decode(name: &str, bytes: &[u8]) -> Result<String, Error> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(Place::file(name).error(
            format!("the file is larger than {} MiB", MAX_FILE_BYTES >> 20),
            "check that this is the right file",
        ));
    }
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] => utf32(bytes, u32::from_be_bytes),
        // Without a mark, UTF-16 shows in the zero half of the first character, which is ASCII.
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => narrow(bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes)),
    };
    let text = tidy(&text);
    match text.lines().position(|line| line.contains('\0')) {
        Some(index) => Err(Place::line(name, index + 1).error(
            "this is not a text file: it holds a NUL byte",
            "name the text file, not a compiled or damaged one",
        )),
        None => Ok(text),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, rest) = bytes.as_chunks();
    char::decode_utf16(units.iter().copied().map(unit))
        .map(|c| c.unwrap_or(UNDECODED))
        .chain(rest.first().map(|_| UNDECODED))
        .collect()
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, rest) = bytes.as_chunks();
    units
        .iter()
        .map(|bytes| char::from_u32(unit(*bytes)).unwrap_or(UNDECODED))
        .chain(rest.first().map(|_| UNDECODED))
        .collect()
}

/// Line by line, since a file that many people have edited may mix encodings.
fn narrow(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for line in bytes.split_inclusive(|byte| matches!(byte, b'\n' | b'\r')) {
        match std::str::from_utf8(line) {
            Ok(line) => text.push_str(line),
            Err(_) => legacy(line, &mut text),
        }
    }
    text
}

/// The code page need not be known. In Shift-JIS, EUC-JP and CP949 a second byte is 0x40 or more,
/// and everything with a meaning in our files (`#`, `"`, `=`, `,`, blanks) lies below that.
fn legacy(mut line: &[u8], text: &mut String) {
    loop {
        let (c, rest) = match line {
            [] => return,
            [byte @ 0..=0x7F, rest @ ..] => (char::from(*byte), rest),
            // The wide space of Shift-JIS and of EUC, and Latin-1's no-break space.
            [0x81, 0x40, rest @ ..] | [0xA1, 0xA1, rest @ ..] | [0xA0, rest @ ..] => (' ', rest),
            [_, 0x40..=0xFF, rest @ ..] | [_, rest @ ..] => (UNDECODED, rest),
        };
        text.push(c);
        line = rest;
    }
}

fn tidy(text: &str) -> String {
    // A file that was converted to CRLF twice has two CRs.
    text.replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .chars()
        .filter_map(|c| match c {
            '\r' | '\n' => Some('\n'),
            // Byte-order marks (also of files joined together), zero-width spaces, DOS's end of file.
            '\u{FEFF}' | '\u{200B}' | '\u{1A}' => None,
            '“' | '”' => Some('"'),
            c if c.is_whitespace() => Some(' '),
            c => Some(c),
        })
        .collect()
}

/// Stands for bytes that are not valid in the file's encoding.
pub(crate) const UNDECODED: char = char::REPLACEMENT_CHARACTER;
