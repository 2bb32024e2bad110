//! Redis's patterns, on bytes: `*`, `?`, `[a-z]`, `[^a]` and `\`.

/// It takes at most the product of the two lengths in steps.
pub(super) fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // Only the last `*` ever needs to take more.
    let mut retry = None;
    while let [byte, rest @ ..] = text {
        if let [b'*', after @ ..] = pattern {
            retry = Some((after, rest));
            pattern = after;
        } else if let Some(after) = step(pattern, *byte) {
            (pattern, text) = (after, rest);
        } else if let Some((after, from)) = retry {
            (pattern, text) = (after, from);
            retry = Some((after, from.get(1..).unwrap_or_default()));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of the pattern, if its first item fits the byte.
fn step(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (fits, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', set @ ..] => {
            let (is_in, rest) = class(set, byte);
            (!is_in, rest)
        }
        [b'[', set @ ..] => class(set, byte),
        [b'\\', plain, rest @ ..] | [plain, rest @ ..] => (*plain == byte, rest),
    };
    fits.then_some(rest)
}

fn class(mut set: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_in = false;
    loop {
        let (low, high, rest) = match set {
            [] => return (is_in, set),
            [b']', rest @ ..] => return (is_in, rest),
            [b'\\', plain, rest @ ..] => (plain, plain, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [plain, rest @ ..] => (plain, plain, rest),
        };
        is_in |= (low..=high).contains(&&byte);
        set = rest;
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn matches_as_redis_does() {
        for (pattern, yes, no) in [
            ("h?llo", "hello", "hllo"),
            ("h*llo", "hllo", "hellox"),
            ("*a*b", "xaxbab", "xaxba"),
            ("h[ae]llo", "hallo", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("h[b-a]llo", "hbllo", "hcllo"),
            (r"a\*", "a*", "ab"),
            ("", "", "a"),
        ] {
            assert!(
                super::matches(pattern.as_bytes(), yes.as_bytes()),
                "{pattern}"
            );
            assert!(
                !super::matches(pattern.as_bytes(), no.as_bytes()),
                "{pattern}"
            );
        }
    }
}
