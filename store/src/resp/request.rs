//! Requests, read as their bytes arrive. Each length is judged before its bytes are kept, and the
//! rest of a refused request is thrown away, so that the connection stays usable.

use std::ops::Range;

use super::integer;
use crate::limits::{MAX_KEY, MAX_REQUEST, MAX_SHORT_REQUEST, MAX_VALUE, MAX_WORDS};

#[derive(Default)]
pub(crate) struct Parser {
    words: Vec<Range<usize>>,
    /// The words of a request that was typed as a line.
    typed: Vec<u8>,
    is_typed: bool,
    /// How much of the request has been read.
    at: usize,
    /// How many words have yet to come.
    words_left: usize,
    /// While a refused request passes: the bytes left of the current word.
    skipping: Option<usize>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Parsed {
    /// A request of this many bytes. See [`Parser::words`].
    Request(usize),
    /// These bytes can go.
    Skip(usize),
    /// These bytes can go, and the client is told why.
    Refused(usize, &'static str),
    /// Nothing can be done with less input than this.
    Needs(usize),
    /// This is not the protocol.
    Broken(&'static str),
}

impl Parser {
    /// `input` begins after the bytes that earlier answers accounted for. `is_key` says whether a
    /// command's nth word is a key.
    #[inline]
    pub(crate) fn parse(
        &mut self,
        input: &[u8],
        is_trusted: bool,
        is_key: fn(&[u8], usize) -> bool,
    ) -> Parsed {
        let parsed = match self.skipping {
            None => self.request(input, is_trusted, is_key),
            Some(bytes) => self.skip(input, bytes),
        };
        parsed.unwrap_or_else(|early| early)
    }

    /// The words of the request that `input` begins with.
    #[inline]
    pub(crate) fn words<'a>(&'a self, input: &'a [u8]) -> Words<'a> {
        Words {
            bytes: if self.is_typed { &self.typed } else { input },
            ranges: &self.words,
        }
    }

    /// Gives up the request that has begun to arrive.
    pub(crate) fn refuse(&mut self, why: &'static str) -> Parsed {
        self.skipping = Some(0);
        self.words = Vec::new();
        Parsed::Refused(std::mem::take(&mut self.at), why)
    }

    #[inline]
    fn request(
        &mut self,
        input: &[u8],
        is_trusted: bool,
        is_key: fn(&[u8], usize) -> bool,
    ) -> Result<Parsed, Parsed> {
        if self.at == 0 {
            self.words.clear();
            self.is_typed = *input.first().ok_or(Parsed::Needs(1))? != b'*';
            if self.is_typed {
                return self.line(input);
            }
            let (count, end) = header(input, 0, b'*')?;
            if count <= 0 {
                return Ok(Parsed::Skip(end));
            }
            (self.words_left, self.at) = (count as usize, end);
            if self.words_left > MAX_WORDS {
                return Ok(self.refuse("ERR a request may have at most 131072 words"));
            }
        }
        while self.words_left > 0 {
            let (len, start) = word_header(input, self.at)?;
            let end = start.saturating_add(len);
            if !is_trusted && end > MAX_SHORT_REQUEST {
                return Ok(self.refuse("NOAUTH Authentication required."));
            }
            if (len > MAX_KEY || end > MAX_REQUEST)
                && let Some(why) = self.objection(input, len, end, is_key)
            {
                return Ok(self.refuse(why));
            }
            match input.get(end..end + 2) {
                Some(b"\r\n") => self.words.push(start..end),
                Some(_) => return Err(Parsed::Broken("a word is longer than its length says")),
                None => return Err(Parsed::Needs(end + 2)),
            }
            self.at = end + 2;
            self.words_left -= 1;
        }
        Ok(Parsed::Request(std::mem::take(&mut self.at)))
    }

    #[cold]
    fn objection(
        &self,
        input: &[u8],
        len: usize,
        end: usize,
        is_key: fn(&[u8], usize) -> bool,
    ) -> Option<&'static str> {
        match self.words.first() {
            None => Some("ERR unknown command: its name is too long"),
            Some(name) if len > MAX_KEY && is_key(&input[name.clone()], self.words.len()) => {
                Some("ERR a key may have at most 1024 bytes")
            }
            _ if len > MAX_VALUE => Some("ERR a value may have at most 64 MiB"),
            _ => (end > MAX_REQUEST).then_some("ERR a request may have at most 65 MiB"),
        }
    }

    fn skip(&mut self, input: &[u8], bytes: usize) -> Result<Parsed, Parsed> {
        if bytes > 0 {
            let here = Some(bytes.min(input.len())).filter(|&here| here > 0);
            let here = here.ok_or(Parsed::Needs(1))?;
            self.skipping = Some(bytes - here);
            return Ok(Parsed::Skip(here));
        }
        if self.words_left == 0 {
            self.skipping = None;
            return Ok(Parsed::Skip(0));
        }
        let (len, start) = word_header(input, 0)?;
        self.words_left -= 1;
        self.skipping = Some(len.saturating_add(2));
        Ok(Parsed::Skip(start))
    }

    /// Words apart by blanks. Quotes join them, and within double quotes `\` escapes.
    fn line(&mut self, input: &[u8]) -> Result<Parsed, Parsed> {
        let window = &input[..input.len().min(MAX_SHORT_REQUEST)];
        let Some(end) = window.iter().position(|&byte| byte == b'\n') else {
            return Err(match window.len() {
                MAX_SHORT_REQUEST => Parsed::Broken("too big inline request"),
                len => Parsed::Needs(len + 1),
            });
        };
        self.typed.clear();
        let mut rest = input[..end].trim_ascii();
        while !rest.is_empty() {
            let (start, mut quote) = (self.typed.len(), None);
            loop {
                let byte;
                (byte, rest) = match (quote, rest) {
                    (Some(_), []) => return Err(Parsed::Broken("unbalanced quotes in request")),
                    (None, []) => break,
                    (None, [blank, ..]) if blank.is_ascii_whitespace() => break,
                    (None, [mark @ (b'"' | b'\''), rest @ ..]) => {
                        quote = Some(*mark);
                        (None, rest)
                    }
                    (Some(open), [mark, rest @ ..]) if open == *mark => {
                        quote = None;
                        (None, rest)
                    }
                    (Some(b'"'), [b'\\', first, rest @ ..]) => escape(*first, rest),
                    (_, [byte, rest @ ..]) => (Some(*byte), rest),
                };
                self.typed.extend(byte);
            }
            self.words.push(start..self.typed.len());
            rest = rest.trim_ascii_start();
        }
        Ok(match self.words.is_empty() {
            true => Parsed::Skip(end + 1),
            false => Parsed::Request(end + 1),
        })
    }
}

/// A request's words. The first names the command.
#[derive(Clone, Copy)]
pub(crate) struct Words<'a> {
    bytes: &'a [u8],
    ranges: &'a [Range<usize>],
}

impl<'a> Words<'a> {
    /// Each range lies within `bytes`.
    pub(crate) fn new(bytes: &'a [u8], ranges: &'a [Range<usize>]) -> Self {
        Self { bytes, ranges }
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.ranges.len()
    }

    /// Empty past the last.
    #[inline]
    pub(crate) fn at(self, index: usize) -> &'a [u8] {
        (self.ranges.get(index)).map_or(&[], |range| &self.bytes[range.clone()])
    }

    #[inline]
    pub(crate) fn from(self, index: usize) -> impl Iterator<Item = &'a [u8]> + Clone {
        (index..self.len()).map(move |index| self.at(index))
    }
}

#[inline]
fn word_header(input: &[u8], at: usize) -> Result<(usize, usize), Parsed> {
    let (len, end) = header(input, at, b'$')?;
    let len = usize::try_from(len).map_err(|_| Parsed::Broken("invalid bulk length"))?;
    Ok((len, end))
}

/// The number on the line at `at`, and where the next line begins.
#[inline]
fn header(input: &[u8], at: usize, kind: u8) -> Result<(i64, usize), Parsed> {
    let more = Parsed::Needs(input.len() + 1);
    let line = match input.get(at..) {
        Some([first, line @ ..]) if *first == kind => line,
        Some([_, ..]) => return Err(Parsed::Broken("expected '$'")),
        _ => return Err(more),
    };
    let broken = Parsed::Broken("invalid length");
    let Some(digits) = line.iter().take(MAX_DIGITS).position(|&byte| byte == b'\r') else {
        return Err(if line.len() < MAX_DIGITS {
            more
        } else {
            broken
        });
    };
    match (integer(&line[..digits]), line.get(digits + 1)) {
        (Some(number), Some(b'\n')) => Ok((number, at + digits + 3)),
        (Some(_), None) => Err(more),
        _ => Err(broken),
    }
}

fn escape(first: u8, rest: &[u8]) -> (Option<u8>, &[u8]) {
    let hex =
        (rest.get(..2)).and_then(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok());
    match first {
        b'x' if hex.is_some() => (hex, &rest[2..]),
        b'n' => (Some(b'\n'), rest),
        b'r' => (Some(b'\r'), rest),
        b't' => (Some(b'\t'), rest),
        other => (Some(other), rest),
    }
}

const MAX_DIGITS: usize = 21;
