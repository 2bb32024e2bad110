//! Replies: writing them for clients, and reading those of other nodes.

use std::fmt::Display;

use super::integer;

/// Replies on their way to one client.
#[derive(Default)]
pub(crate) struct Output {
    pub(crate) bytes: Vec<u8>,
    pub(crate) is_resp3: bool,
}

impl Output {
    #[inline]
    pub(crate) fn ok(&mut self) {
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    pub(crate) fn status(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    /// `text` begins with the error's kind, such as `ERR`.
    pub(crate) fn error(&mut self, text: impl Display) {
        self.line(
            b'-',
            text.to_string().replace(char::is_control, " ").as_bytes(),
        );
    }

    #[inline]
    pub(crate) fn integer(&mut self, number: impl itoa::Integer) {
        self.number(b':', number);
    }

    #[inline]
    pub(crate) fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.bytes.reserve(bytes.len() + 16);
        self.number(b'$', bytes.len());
        self.bytes.extend_from_slice(bytes);
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    pub(crate) fn bulk_or_null(&mut self, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None if self.is_resp3 => self.bytes.extend_from_slice(b"_\r\n"),
            None => self.bytes.extend_from_slice(b"$-1\r\n"),
        }
    }

    /// Lines for people to read.
    pub(crate) fn text(&mut self, text: &str) {
        if !self.is_resp3 {
            return self.bulk(text);
        }
        self.number(b'=', text.len() + 4);
        self.bytes.extend_from_slice(b"txt");
        self.line(b':', text.as_bytes());
    }

    pub(crate) fn array(&mut self, len: usize) {
        self.number(b'*', len);
    }

    pub(crate) fn set(&mut self, len: usize) {
        self.number(if self.is_resp3 { b'~' } else { b'*' }, len);
    }

    pub(crate) fn map(&mut self, pairs: usize) {
        match self.is_resp3 {
            true => self.number(b'%', pairs),
            false => self.array(2 * pairs),
        }
    }

    #[inline]
    fn number(&mut self, kind: u8, number: impl itoa::Integer) {
        self.line(kind, itoa::Buffer::new().format(number).as_bytes());
    }

    #[inline]
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend_from_slice(text);
        self.bytes.extend_from_slice(b"\r\n");
    }
}

/// A reply in RESP2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reply {
    Null,
    Status,
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
}

impl Reply {
    pub(crate) fn parse(mut bytes: &[u8]) -> Self {
        let reply = Self::take(&mut bytes, MAX_DEPTH);
        reply.unwrap_or_else(|| Self::Error("ERR a node sent a malformed reply".into()))
    }

    fn take(bytes: &mut &[u8], depth: usize) -> Option<Self> {
        let end = bytes.iter().position(|&byte| byte == b'\r')?;
        let (kind, line) = bytes.split_off(..end + 2)?[..end].split_first()?;
        let len = || usize::try_from(integer(line)?).ok();
        Some(match kind {
            b'+' => Self::Status,
            b'-' => Self::Error(String::from_utf8_lossy(line).into_owned()),
            b':' => Self::Integer(integer(line)?),
            b'$' if line == b"-1" => Self::Null,
            b'$' => Self::Bulk(bytes.split_off(..len()? + 2)?[..len()?].to_vec()),
            b'*' => {
                let depth = depth.checked_sub(1)?;
                let items = (0..len()?).map(|_| Self::take(bytes, depth));
                Self::Array(items.collect::<Option<_>>()?)
            }
            _ => return None,
        })
    }
}

const MAX_DEPTH: usize = 4;
