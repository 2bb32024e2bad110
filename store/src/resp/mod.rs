//! The Redis protocol, RESP2 and RESP3.

mod reply;
mod request;
#[cfg(test)]
mod tests;

pub(crate) use self::reply::{Output, Reply};
pub(crate) use self::request::{Parsed, Parser, Words};

/// A decimal number as Redis writes it: no sign but `-`, no leading zero, no blanks.
#[inline]
pub(crate) fn integer(text: &[u8]) -> Option<i64> {
    let (sign, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (-1, digits),
        digits => (1, digits),
    };
    if matches!(digits, [] | [b'0', ..]) {
        return None;
    }
    digits.iter().try_fold(0i64, |sum, &digit| {
        let digit = digit.is_ascii_digit().then(|| i64::from(digit - b'0'))?;
        sum.checked_mul(10)?.checked_add(sign * digit)
    })
}
