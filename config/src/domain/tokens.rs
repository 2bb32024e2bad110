//! Cuts one line of a domain file into tokens.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Word,
    Quoted,
    /// Text from a quote that the line does not close. The token's text is the whole line, because
    /// the missing quote may be any of them.
    Unclosed,
    /// `DEFAULT:` at the start of a line.
    Default,
    Equals,
    Comma,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Token<'a> {
    pub(super) kind: Kind,
    pub(super) text: &'a str,
    pub(super) line: usize,
    pub(super) opens_line: bool,
}

/// The tokens of line number `line`, up to its comment.
pub(super) fn split(whole: &str, line: usize) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    let mut rest = whole.trim_start();
    while !rest.is_empty() && !rest.starts_with('#') {
        let (kind, text, after) = if let Some(after) = rest.strip_prefix('=') {
            (Kind::Equals, "=", after)
        } else if let Some(after) = rest.strip_prefix([',', ';']) {
            (Kind::Comma, ",", after)
        } else if let Some(inside) = rest.strip_prefix('"') {
            match inside.split_once('"') {
                Some((text, after)) => (Kind::Quoted, text.trim(), after),
                None => (Kind::Unclosed, whole, ""),
            }
        } else if let Some(after) = after_default(rest).filter(|_| tokens.is_empty()) {
            (Kind::Default, "DEFAULT:", after)
        } else {
            let (word, after) = rest.split_at(rest.find(ENDS_WORD).unwrap_or(rest.len()));
            (Kind::Word, word, after)
        };
        tokens.push(Token {
            kind,
            text,
            line,
            opens_line: tokens.is_empty(),
        });
        rest = after.trim_start();
    }
    tokens
}

fn after_default(text: &str) -> Option<&str> {
    let (word, after) = text.split_once(':')?;
    word.trim_end()
        .eq_ignore_ascii_case("DEFAULT")
        .then_some(after)
}

pub(super) const ENDS_WORD: [char; 6] = [' ', '=', ',', ';', '"', '#'];
