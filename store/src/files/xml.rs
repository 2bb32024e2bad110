//! XML as .NET and Windows editors save it, with a line number for everything.

use std::fs::File;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use roxmltree::{Document, Node, ParsingOptions};

use crate::Error;

/// Reads at most one byte past the limit, which [`Source::new`] then refuses.
pub(super) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    (File::open(path)?.take(MAX_BYTES as u64 + 1)).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// One file's text.
pub(super) struct Source<'a> {
    name: &'a str,
    text: String,
    /// Blank lines before the text, which XML forbids and people add.
    skipped: usize,
}

impl<'a> Source<'a> {
    pub(super) fn new(name: &'a str, bytes: &[u8]) -> Result<Self, Error> {
        if bytes.len() > MAX_BYTES {
            let help = "check that this is the right file";
            return Err(Error::usage("the file is larger than 1 MiB", help).at(name));
        }
        let whole =
            (decode(bytes).replace("\r\r\n", "\n").replace("\r\n", "\n")).replace('\r', "\n");
        let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}' | '\0');
        let text = whole.trim_start_matches(is_padding);
        Ok(Self {
            name,
            skipped: whole[..whole.len() - text.len()].matches('\n').count(),
            text: text.trim_end_matches(is_padding).to_owned(),
        })
    }

    pub(super) fn is_blank(&self) -> bool {
        self.text.is_empty()
    }

    /// The document, whose root must have this name.
    pub(super) fn parse(&self, root: &str) -> Result<Document<'_>, Error> {
        let options = ParsingOptions {
            nodes_limit: MAX_NODES,
            ..ParsingOptions::default()
        };
        let document = Document::parse_with_options(&self.text, options);
        let document = document.map_err(|error| self.malformed(&error, root))?;
        let found = document.root_element();
        if !found.tag_name().name().eq_ignore_ascii_case(root) {
            let name = shown(found.tag_name().name());
            return Err(self.error(
                found,
                format!("the root element is <{name}>, not <{root}>"),
                "name config.xml first, and the node list after --nodes",
            ));
        }
        Ok(document)
    }

    /// The children of `parent`, each with its spelling in `known`. Others are passed over with a
    /// warning, unless they look like a slip.
    pub(super) fn children<'d>(
        &self,
        parent: Node<'d, 'd>,
        known: &[&'static str],
        warnings: &mut Vec<String>,
    ) -> Result<Vec<(&'static str, Node<'d, 'd>)>, Error> {
        let mut children = Vec::new();
        for child in parent.children().filter(Node::is_element) {
            let name = shown(child.tag_name().name());
            let distance = |known: &str| {
                strsim::osa_distance(&known.to_ascii_lowercase(), &name.to_ascii_lowercase())
            };
            match known.iter().map(|&known| (distance(known), known)).min() {
                Some((0, known)) => children.push((known, child)),
                Some((slips, known)) if slips <= 1 + usize::from(known.len() > 7) => {
                    let message = format!("there is no element <{name}>");
                    return Err(self.error(child, message, format!("write <{known}>")));
                }
                _ => warnings.push(format!("{}: <{name}> is ignored", self.place(child))),
            }
        }
        Ok(children)
    }

    /// Like [`Source::children`], for elements that hold one value and come once.
    pub(super) fn fields<'d>(
        &'d self,
        parent: Node<'d, 'd>,
        known: &[&'static str],
        warnings: &mut Vec<String>,
    ) -> Result<Fields<'d>, Error> {
        let mut fields: Vec<Field<'d>> = Vec::new();
        for (name, node) in self.children(parent, known, warnings)? {
            if fields.iter().any(|field| field.name == name) {
                let message = format!("<{name}> comes twice");
                return Err(self.error(node, message, "remove one of them"));
            }
            if let Some(inner) = node.first_element_child() {
                let message = format!("<{name}> holds another element");
                return Err(self.error(inner, message, "write its value as plain text"));
            }
            let parts = node.children().filter(Node::is_text);
            let text: String = parts.filter_map(|part| part.text()).collect();
            if text.contains(char::REPLACEMENT_CHARACTER) {
                let message =
                    format!("<{name}> holds bytes that its file's encoding does not have");
                return Err(self.error(node, message, "save the file as UTF-8"));
            }
            let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}');
            fields.push(Field {
                source: self,
                node,
                name,
                text: text.trim_matches(is_padding).to_owned(),
            });
        }
        Ok(Fields(fields))
    }

    pub(super) fn error(
        &self,
        node: Node<'_, '_>,
        message: String,
        help: impl Into<String>,
    ) -> Error {
        Error::usage(message, help).at(self.place(node))
    }

    fn place(&self, node: Node<'_, '_>) -> String {
        let before = self.text.get(..node.range().start).unwrap_or_default();
        self.line(before.matches('\n').count() + 1)
    }

    fn line(&self, line: usize) -> String {
        format!("{}:{}", self.name, line + self.skipped)
    }

    fn malformed(&self, error: &roxmltree::Error, root: &str) -> Error {
        use roxmltree::Error::{DtdDetected, NoRootNode, UnclosedRootNode, UnexpectedEndOfStream};
        let line = match error {
            UnclosedRootNode | UnexpectedEndOfStream => self.text.lines().count().max(1),
            _ => error.pos().row as usize,
        };
        let help = match error {
            NoRootNode => format!("begin it with <{root}> and end it with </{root}>"),
            DtdDetected => "remove the <!DOCTYPE>".into(),
            _ => "close every element, use straight quotes, and write & as &amp;".into(),
        };
        let cause = error.to_string();
        let cause = cause
            .strip_suffix(&format!(" at {}", error.pos()))
            .unwrap_or(&cause);
        Error::usage(
            format_args!("this is not valid XML: {}", shown(cause)),
            help,
        )
        .at(self.line(line))
    }
}

pub(super) struct Fields<'d>(Vec<Field<'d>>);

impl<'d> Fields<'d> {
    pub(super) fn get(&self, name: &str) -> Option<&Field<'d>> {
        self.0.iter().find(|field| field.name == name)
    }
}

pub(super) struct Field<'d> {
    source: &'d Source<'d>,
    node: Node<'d, 'd>,
    name: &'static str,
    pub(super) text: String,
}

impl Field<'_> {
    pub(super) fn number(&self, range: RangeInclusive<u32>) -> Result<u32, Error> {
        let number = self
            .text
            .parse()
            .ok()
            .filter(|number| range.contains(number));
        let (least, most) = range.into_inner();
        number.ok_or_else(|| self.wrong(format!("write a whole number from {least} to {most}")))
    }

    pub(super) fn port(&self) -> Result<u16, Error> {
        self.number(1..=u16::MAX.into()).map(|port| port as u16)
    }

    pub(super) fn flag(&self) -> Result<bool, Error> {
        match &*self.text.to_ascii_lowercase() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(self.wrong("write true or false")),
        }
    }

    /// A name or an address, without the brackets of IPv6.
    pub(super) fn host(&self) -> Result<String, Error> {
        let bare = self.text.trim_start_matches('[').trim_end_matches(']');
        let is_name = (1..=MAX_HOST).contains(&bare.len())
            && (bare.chars()).all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        match is_name || bare.parse::<std::net::IpAddr>().is_ok() {
            true => Ok(bare.to_ascii_lowercase()),
            false => Err(self.wrong("write a host's name or address, without scheme or port")),
        }
    }

    pub(super) fn wrong(&self, help: impl Into<String>) -> Error {
        let message = format!("<{}> cannot be \"{}\"", self.name, shown(&self.text));
        self.source.error(self.node, message, help)
    }
}

/// The bytes decide before the declaration does: .NET declares UTF-16 in text that is then saved as
/// UTF-8, and editors change the encoding and leave the declaration.
fn decode(bytes: &[u8]) -> String {
    let marked = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let encoding = marked.unwrap_or_else(|| match bytes {
        [1..=0x7f, 0, ..] => UTF_16LE,
        [0, 1..=0x7f, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => declared(bytes).unwrap_or(UTF_8),
    });
    encoding.decode(bytes).0.into_owned()
}

fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(bytes.split(|&byte| byte == b'>').next()?);
    let label = head.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    Encoding::for_label(label.as_bytes()).filter(|encoding| encoding.is_ascii_compatible())
}

/// Text from a file, made short and harmless enough to print on a terminal.
fn shown(text: &str) -> String {
    let visible = |c: char| if c.is_control() { '?' } else { c };
    text.chars().take(MAX_SHOWN).map(visible).collect()
}

const MAX_BYTES: usize = 1 << 20;
/// Room for a list of some hundred nodes. It also bounds how deeply elements nest.
const MAX_NODES: u32 = 4096;
const MAX_HOST: usize = 253;
const MAX_SHOWN: usize = 100;
