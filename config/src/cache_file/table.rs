//! `TABLE` and `TABLE_KEY`: the database table behind a cache, and how its columns make a key.

use std::fmt;

use crate::error::{Error, shown};
use crate::item::{Item, Items};
use crate::text::UNDECODED;

/// The table whose rows a cache holds. Names are exact, as if quoted in SQL. `Display` gives the name.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Table {
    /// Without it the database's `search_path` decides.
    pub schema: Option<String>,
    /// The table's own name.
    pub name: String,
    /// At least one, by rising offset, all within `SIZE_KEY`. Bytes between them are 0.
    pub key: Vec<KeyField>,
}

impl Table {
    pub(super) fn read(items: &Items, size_key: u32) -> Result<Option<Self>, Error> {
        let (table, key) = match (items.get("TABLE"), items.get("TABLE_KEY")) {
            (None, None) => return Ok(None),
            (Some(table), Some(key)) => (table, key),
            (Some(table), None) => {
                let help = "add TABLE_KEY, with the columns that make the cache's key";
                return Err(table.error("has no TABLE_KEY", help));
            }
            (None, Some(key)) => {
                let help = "add TABLE, with the table that has these columns";
                return Err(key.error("has no TABLE", help));
            }
        };
        let (schema, name) = match split(&table.value, '.')[..] {
            [name] => (None, identifier(table, name)?),
            [schema, name] => (Some(identifier(table, schema)?), identifier(table, name)?),
            _ => return Err(table.error("has too many dots", "write table or schema.table")),
        };
        let key = layout(key, size_key as usize)?;
        Ok(Some(Self { schema, name, key }))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

/// One column's place in a key. `Display` gives `column:type@offset`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyField {
    /// The column's exact name.
    pub column: String,
    /// Bytes from the start of the key.
    pub offset: usize,
    /// Bytes in the field: 1, 2, 4 or 8 for an integer.
    pub size: usize,
    /// How the column's value is written there.
    pub form: KeyForm,
}

impl fmt::Display for KeyField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", self.column)?;
        match self.form {
            KeyForm::Text { fill: 0 } => write!(f, "text({})", self.size)?,
            KeyForm::Text { .. } => write!(f, "blank({})", self.size)?,
            KeyForm::Integer { signed, big_endian } => {
                let sign = if signed { "i" } else { "u" };
                let order = if big_endian { "be" } else { "" };
                write!(f, "{sign}{}{order}", self.size * 8)?;
            }
        }
        write!(f, "@{}", self.offset)
    }
}

/// How a value is written in a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyForm {
    /// The value's text, then `fill` up to the field's end.
    Text { fill: u8 },
    /// Two's complement, or unsigned.
    Integer { signed: bool, big_endian: bool },
}

/// Places the fields as a C compiler does: each integer at a multiple of its size, unless `packed`.
fn layout(item: &Item, size_key: usize) -> Result<Vec<KeyField>, Error> {
    let parts = split(&item.value, ',');
    let (packed, parts) = match &parts[..] {
        [column] if split(column, ':').len() == 1 && sized(column, "pad").is_none() => {
            return Ok(vec![KeyField {
                column: identifier(item, column)?,
                offset: 0,
                size: size_key,
                form: KeyForm::Text { fill: 0 },
            }]);
        }
        [first, rest @ ..] if first.eq_ignore_ascii_case("packed") => (true, rest),
        all => (false, all),
    };
    let (mut fields, mut end, mut widest) = (Vec::new(), 0usize, 1);
    for part in parts {
        if let Some(size) = sized(part, "pad") {
            end += size;
            continue;
        }
        let typed = match split(part, ':')[..] {
            [column, kind] => form(kind).map(|form| (column, form)),
            _ => None,
        };
        let (column, (size, form)) = typed.ok_or_else(|| {
            item.error(
                &format!("has the field `{}`, whose type is not known", shown(part)),
                "write pad(N), or COLUMN:TYPE with one of text(N), blank(N), i8 to i64 and u8 to u64",
            )
        })?;
        let alignment = match form {
            KeyForm::Integer { .. } if !packed => size,
            _ => 1,
        };
        let offset = end.next_multiple_of(alignment);
        (end, widest) = (offset + size, widest.max(alignment));
        fields.push(KeyField {
            column: identifier(item, column)?,
            offset,
            size,
            form,
        });
    }
    if fields.is_empty() {
        return Err(item.error("names no column", "add one, such as id:i64"));
    }
    // A field that was forgotten would make every invalidation miss its record, so nothing is assumed.
    if size_key != end && size_key != end.next_multiple_of(widest) {
        let help = match size_key.checked_sub(end) {
            Some(rest) => format!("add the missing fields, or pad({rest}) if the rest is always 0"),
            None => "correct a size, or begin with `packed,` if the struct has no gaps".to_owned(),
        };
        return Err(item.error(
            &format!("makes a key of {end} bytes, but SIZE_KEY is {size_key}"),
            help,
        ));
    }
    Ok(fields)
}

fn form(text: &str) -> Option<(usize, KeyForm)> {
    for (name, fill) in [("text", 0), ("blank", b' ')] {
        if let Some(size) = sized(text, name) {
            return Some((size, KeyForm::Text { fill }));
        }
    }
    let text = text.to_ascii_lowercase();
    let bits = text.strip_prefix(['i', 'u'])?;
    let size = match bits.strip_suffix("be").unwrap_or(bits) {
        "8" => 1,
        "16" => 2,
        "32" => 4,
        "64" => 8,
        _ => return None,
    };
    let (signed, big_endian) = (text.starts_with('i'), text.ends_with("be"));
    Some((size, KeyForm::Integer { signed, big_endian }))
}

/// The `N` of `name(N)`.
fn sized(text: &str, name: &str) -> Option<usize> {
    let (word, size) = text.strip_suffix(')')?.split_once('(')?;
    let size: u16 = size.trim().parse().ok()?;
    (size > 0 && word.trim().eq_ignore_ascii_case(name)).then_some(size.into())
}

/// Splits at each `separator` that is outside double quotes.
fn split(text: &str, separator: char) -> Vec<&str> {
    let mut quoted = false;
    let parts = text.split(|c| {
        quoted ^= c == '"';
        c == separator && !quoted
    });
    parts.map(str::trim).collect()
}

fn identifier(item: &Item, text: &str) -> Result<String, Error> {
    let inside = text.strip_prefix('"').and_then(|t| t.strip_suffix('"'));
    let name = inside.map_or(text.to_owned(), |inside| inside.replace("\"\"", "\""));
    let stray_quote = inside.map_or(text.contains('"'), |t| t.replace("\"\"", "").contains('"'));
    let unreadable = name.chars().any(|c| c.is_control() || c == UNDECODED);
    if stray_quote || unreadable || !(1..=MAX_IDENTIFIER_BYTES).contains(&name.len()) {
        return Err(item.error(
            &format!("has `{}`, which cannot be a name", shown(text)),
            format!(
                "use 1 to {MAX_IDENTIFIER_BYTES} bytes of UTF-8, in double quotes if they hold one of . , : \""
            ),
        ));
    }
    Ok(name)
}

/// PostgreSQL would cut a longer name short in silence.
const MAX_IDENTIFIER_BYTES: usize = 63;
