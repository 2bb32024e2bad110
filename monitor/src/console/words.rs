//! Between typed text and bytes, in both directions.

use std::fmt::Write;
use std::time::Duration;

use crate::Error;

#[derive(Debug, Default)]
pub(super) struct Word {
    pub bytes: Vec<u8>,
    /// A quoted word is never a flag.
    is_quoted: bool,
}

impl Word {
    pub(super) fn is(&self, flag: &str) -> bool {
        !self.is_quoted && self.bytes == flag.as_bytes()
    }

    pub(super) fn is_flag(&self) -> bool {
        !self.is_quoted && self.bytes.starts_with(b"--")
    }
}

/// Splits at spaces. A word that begins with a quote runs to the next: `'…'` as it stands, `"…"` with
/// backslash escapes. A line that begins with `#` is a comment.
pub(super) fn split(line: &str) -> Result<Vec<Word>, Error> {
    let mut words = Vec::new();
    let mut rest = line.as_bytes().trim_ascii();
    if rest.starts_with(b"#") {
        return Ok(words);
    }
    while let [first, inside @ ..] = rest {
        let is_quoted = matches!(first, b'"' | b'\'');
        let (bytes, after) = if is_quoted {
            until_quote(*first, inside)?
        } else {
            let end = rest.iter().position(u8::is_ascii_whitespace);
            let (word, after) = rest.split_at(end.unwrap_or(rest.len()));
            (word.to_vec(), after)
        };
        words.push(Word { bytes, is_quoted });
        rest = after.trim_ascii_start();
    }
    Ok(words)
}

fn until_quote(quote: u8, mut rest: &[u8]) -> Result<(Vec<u8>, &[u8]), Error> {
    let bad = |problem: &str| {
        Error::Usage(format!(
            "{problem}\n  help: between double quotes write \\\" \\\\ \\n \\r \\t or \\xNN; between single quotes, anything"
        ))
    };
    let mut bytes = Vec::new();
    loop {
        let (byte, length) = match rest {
            [] => return Err(bad("a quote is not closed")),
            [end, next, ..] if *end == quote && !next.is_ascii_whitespace() => {
                return Err(bad("a closing quote is not followed by a space"));
            }
            [end, after @ ..] if *end == quote => return Ok((bytes, after)),
            [b'\\', escape @ ..] if quote == b'"' => match escape {
                [b'n', ..] => (b'\n', 2),
                [b'r', ..] => (b'\r', 2),
                [b't', ..] => (b'\t', 2),
                [byte @ (b'"' | b'\\'), ..] => (*byte, 2),
                [b'x', high, low, ..] => {
                    let byte = hex::decode([*high, *low]);
                    (
                        byte.map_err(|_| bad("\\x needs two hexadecimal digits"))?[0],
                        4,
                    )
                }
                _ => return Err(bad("a backslash begins no known escape")),
            },
            [byte, ..] => (*byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}

/// The bytes as text that cannot steer a terminal: control characters and bad UTF-8 become `\xNN`.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let escape = |text: &mut String, bytes: &[u8]| {
        // Writing to a `String` cannot fail.
        let _ = bytes
            .iter()
            .try_for_each(|byte| write!(text, "\\x{byte:02x}"));
    };
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c.is_control() {
                true => escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes()),
                false => text.push(c),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

/// The bytes as one word that the console reads back to the same bytes.
pub fn quoted(bytes: &[u8]) -> String {
    let plain = printable(bytes);
    let is_odd = plain.is_empty() || plain.starts_with(['"', '\'', '#']) || plain.starts_with("--");
    if plain.as_bytes() == bytes && !is_odd && !plain.contains(' ') {
        return plain;
    }
    let escaped = bytes.iter().flat_map(|&byte| {
        let backslash = matches!(byte, b'"' | b'\\').then_some(b'\\');
        backslash.into_iter().chain([byte])
    });
    format!("\"{}\"", printable(&escaped.collect::<Vec<_>>()))
}

pub(crate) fn seconds(text: &str) -> Result<Duration, String> {
    let time = text
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    time.ok_or_else(|| format!("{text:?} is not a number of seconds, such as 10 or 0.5"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes_of(line: &str) -> Vec<Vec<u8>> {
        split(line)
            .unwrap()
            .into_iter()
            .map(|word| word.bytes)
            .collect()
    }

    #[test]
    fn quotes_group_and_escape() {
        let expected: [&[u8]; 5] = [b"put", b"a b", b"\"\\\n\xff", br#"{"x":"\n"}"#, b"it's"];
        assert_eq!(
            bytes_of(r#" put "a b"  "\"\\\n\xff" '{"x":"\n"}' it's "#),
            expected
        );
        assert!(bytes_of("  # put a b").is_empty());
        for bad in [r#""a"#, r#""a"b"#, r#""\q""#, r#""\x1""#, r#""\"#, "'a"] {
            assert!(split(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn any_key_is_read_back_as_it_was_listed() {
        let pairs = (0..=255).flat_map(|a| (0..=255).map(move |b| vec![a, b]));
        for key in pairs.chain([vec![], "계좌 1".into(), "--all".into()]) {
            let word = quoted(&key);
            assert!(!word.contains(char::is_control), "{word:?}");
            let words = split(&word).unwrap();
            assert!(
                matches!(&words[..], [one] if one.bytes == key && !one.is_flag()),
                "{word}"
            );
        }
    }
}
