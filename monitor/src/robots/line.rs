//! One line of a robot's output.

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::Record;

/// Keys and values stay raw, so that no digit of a number is lost to a float.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line<'a> {
    cache: Option<String>,
    #[serde(borrow)]
    key: Option<&'a RawValue>,
    key_hex: Option<String>,
    #[serde(borrow)]
    value: Option<&'a RawValue>,
    value_hex: Option<String>,
    ttl: Option<f64>,
    #[serde(default)]
    tags: Vec<String>,
    #[serde(default)]
    replicated: bool,
}

/// `caches` are the daemon's. Where it has just one, a line need not name it.
pub(super) fn parse(text: &[u8], caches: &[String]) -> Result<Record, String> {
    if !text.trim_ascii_start().starts_with(b"{") {
        return Err("it is not a JSON object".into());
    }
    let line: Line<'_> = serde_json::from_slice(text).map_err(|cause| cause.to_string())?;
    let cache = match (line.cache, caches) {
        (Some(name), _) if caches.contains(&name) => name,
        (Some(name), _) => return Err(format!("there is no cache named {name:?}")),
        (None, []) => String::new(),
        (None, [only]) => only.clone(),
        (None, _) => return Err("it needs \"cache\", since there are several".into()),
    };
    let ttl = line
        .ttl
        .map(std::time::Duration::try_from_secs_f64)
        .transpose();
    Ok(Record {
        cache,
        key: bytes("key", line.key, line.key_hex)?,
        value: bytes("value", line.value, line.value_hex)?,
        ttl: ttl.map_err(|_| "\"ttl\" is not a number of seconds")?,
        tags: line.tags.into_iter().map(String::into_bytes).collect(),
        replicated: line.replicated,
    })
}

/// A string stands for its text, and any other JSON for itself.
fn bytes(field: &str, json: Option<&RawValue>, hex: Option<String>) -> Result<Vec<u8>, String> {
    match (json.map(RawValue::get), hex) {
        (Some(json), None) if json.starts_with('"') => serde_json::from_str(json)
            .map(String::into_bytes)
            .map_err(|cause| cause.to_string()),
        (Some(json), None) => Ok(json.into()),
        (None, Some(digits)) => {
            hex::decode(digits).map_err(|_| format!("\"{field}_hex\" is not hexadecimal"))
        }
        _ => Err(format!("it needs either \"{field}\" or \"{field}_hex\"")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_their_digits_and_mistakes_are_named() {
        let caches = ["A".to_owned(), "B".to_owned()];
        let line =
            br#"{"key": 7, "value": {"sum": 12345678901234567890.10}, "ttl": 1.5, "tags": ["t"]}"#;
        let record = parse(line, &caches[..1]).unwrap();
        assert_eq!((&*record.cache, &*record.key), ("A", &b"7"[..]));
        assert_eq!(record.value, br#"{"sum": 12345678901234567890.10}"#);
        assert_eq!(record.ttl.unwrap().as_millis(), 1500);
        let record = parse(
            br#"{"cache": "B", "key_hex": "00ff", "value": "a\n"}"#,
            &caches,
        )
        .unwrap();
        assert_eq!(
            (&*record.key, &*record.value),
            (&b"\0\xff"[..], &b"a\n"[..])
        );

        for (line, words) in [
            (r#"{"key": "k", "value": "v"}"#, "several"),
            (
                r#"{"cache": "C", "key": "k", "value": "v"}"#,
                "no cache named",
            ),
            (r#"{"cache": "A", "key": "k"}"#, "needs either"),
            (
                r#"{"cache": "A", "key": "k", "value": "v", "ttl": -1}"#,
                "seconds",
            ),
            (
                r#"{"cache": "A", "key": "k", "value": "v", "tag": "t"}"#,
                "unknown field",
            ),
            ("[]", "not a JSON object"),
        ] {
            let error = parse(line.as_bytes(), &caches).unwrap_err();
            assert!(error.contains(words), "{line}: {error}");
        }
    }
}
