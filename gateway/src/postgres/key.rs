//! From a row's values to the bytes of its key.

use tcmesh_config::{KeyField, KeyForm};

/// The key that `values` make, one for each field. `None` if it cannot be worked out.
pub(super) fn build(fields: &[KeyField], key_len: u32, values: &[&[u8]]) -> Option<Vec<u8>> {
    let mut key = vec![0; key_len as usize];
    for (field, value) in fields.iter().zip(values) {
        let place = key.get_mut(field.offset..field.offset + field.size)?;
        match field.form {
            KeyForm::Text { fill } => {
                place.fill(fill);
                place.get_mut(..value.len())?.copy_from_slice(value);
            }
            KeyForm::Integer { signed, big_endian } => {
                let (number, span) = (integer(value)?, 1i128 << (field.size * 8));
                let least = if signed { -span / 2 } else { 0 };
                if !(least..least + span).contains(&number) {
                    return None;
                }
                place.copy_from_slice(&number.to_le_bytes()[..field.size]);
                if big_endian {
                    place.reverse();
                }
            }
        }
    }
    Some(key)
}

/// A `numeric` column may show a whole number as `12.00`.
fn integer(value: &[u8]) -> Option<i128> {
    let text = str::from_utf8(value).ok()?.trim();
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let is_whole = fraction.bytes().all(|digit| digit == b'0');
    whole.parse().ok().filter(|_| is_whole)
}

#[cfg(test)]
mod tests {
    use tcmesh_config::CacheFile;

    fn key(layout: &str, size: u32, values: &[&str]) -> Option<Vec<u8>> {
        let text = format!(
            "SHMKEY=1\nCACHE_NAME=C\nSIZE_MEM=9\nSIZE_KEY={size}\nSIZE_REC=64\nTABLE=t\nTABLE_KEY={layout}"
        );
        let file = CacheFile::parse("test", text.as_bytes()).unwrap();
        let values: Vec<_> = values.iter().map(|value| value.as_bytes()).collect();
        super::build(&file.caches[0].table.as_ref().unwrap().key, size, &values)
    }

    #[test]
    fn fields_lie_as_in_a_c_struct() {
        assert_eq!(
            key(
                "a:text(3), b:i32, c:blank(2), d:u16be",
                12,
                &["x", "-2", "y", "258.0"]
            )
            .unwrap(),
            b"x\0\0\0\xfe\xff\xff\xffy \x01\x02"
        );
        assert_eq!(key("id", 4, &["42"]).unwrap(), b"42\0\0");
        assert_eq!(
            key("id:u64", 8, &[&u64::MAX.to_string()]).unwrap(),
            [255; 8]
        );
    }

    #[test]
    fn a_value_that_does_not_fit_is_never_cut_or_wrapped() {
        for (layout, value) in [
            ("a", "xy"),
            ("a:i8", "128"),
            ("a:i8", "-129"),
            ("a:u8", "-1"),
            ("a:u8", "256"),
            ("a:u8", "1.5"),
            ("a:u8", "NaN"),
            ("a:u8", ""),
        ] {
            assert_eq!(key(layout, 1, &[value]), None, "{layout} of {value}");
        }
    }
}
