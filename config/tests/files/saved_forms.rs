//! Files as people save them give the same result as clean ones.

use encoding_rs::{EUC_JP, EUC_KR, Encoding, ISO_2022_JP, SHIFT_JIS};

use crate::*;

/// In Shift-JIS, 表, ソ and 能 end in the byte of `\`, and ポ in that of `|`.
const JAPANESE: &str = "ポート表ソ能";
const KOREAN: &str = "캐시 설정 똠";

fn forms(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let each_line = |change: &dyn Fn(&str) -> String| {
        text.lines()
            .map(|line| change(line) + "\n")
            .collect::<String>()
    };
    let utf16 =
        |text: String, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let commented = |comment: &str| each_line(&|line| format!("{line} # {comment}"));
    let legacy = |encoding: &'static Encoding, text: String| {
        let (bytes, _, lossy) = encoding.encode(&text);
        assert!(!lossy);
        bytes.into_owned()
    };
    let lower_keys = |line: &str| match line.split_once('=') {
        Some((key, value)) if !key.trim().contains(' ') => {
            format!("{}={value}", key.to_lowercase())
        }
        _ if line.starts_with('*') => line.to_lowercase(),
        _ => line.to_owned(),
    };
    vec![
        ("UTF-8 with a mark", format!("\u{FEFF}{text}").into()),
        (
            "UTF-16LE with a mark",
            utf16(format!("\u{FEFF}{}", commented(KOREAN)), u16::to_le_bytes),
        ),
        (
            "UTF-16BE with a mark",
            utf16(format!("\u{FEFF}{text}"), u16::to_be_bytes),
        ),
        (
            "UTF-16LE",
            utf16(text.replace('\n', "\r\n"), u16::to_le_bytes),
        ),
        ("UTF-16BE", utf16(text.to_owned(), u16::to_be_bytes)),
        (
            "UTF-32",
            format!("\u{FEFF}{text}")
                .chars()
                .flat_map(|c| u32::from(c).to_le_bytes())
                .collect(),
        ),
        ("CP949", legacy(EUC_KR, commented(KOREAN))),
        ("Shift-JIS", legacy(SHIFT_JIS, commented(JAPANESE))),
        ("EUC-JP", legacy(EUC_JP, commented(JAPANESE))),
        ("ISO-2022-JP", legacy(ISO_2022_JP, commented(JAPANESE))),
        (
            "Shift-JIS wide spaces",
            legacy(SHIFT_JIS, text.replace(' ', "\u{3000}")),
        ),
        (
            "CP949 wide spaces",
            legacy(EUC_KR, text.replace(' ', "\u{3000}")),
        ),
        (
            "Shift-JIS in a quoted path",
            legacy(SHIFT_JIS, text.replace("/appbin", JAPANESE)),
        ),
        (
            "CRLF and DOS's end mark",
            (text.replace('\n', "\r\n") + "\x1a").into(),
        ),
        ("CR", text.replace('\n', "\r").into()),
        ("CR CR LF", text.replace('\n', "\r\r\n").into()),
        ("no last line end", text.trim_end().into()),
        ("tabs", text.replace(' ', "\t").into()),
        ("no-break spaces", text.replace(' ', "\u{A0}").into()),
        (
            "curly quotes",
            text.replace("= \"", "= “").replace('"', "”").into(),
        ),
        ("lower-case keys", each_line(&lower_keys).into()),
        ("missing commas", text.replace(',', " ").into()),
        (
            "stray commas",
            each_line(&|line| line.replace(',', ",,") + ",").into(),
        ),
    ]
}

#[test]
fn cache_files() {
    for text in [COUSINS_CACHE, GATEWAY_CACHE, MINIMAL_CACHE] {
        for (form, bytes) in forms(text) {
            assert_eq!(cache(bytes), Ok(cache(text).unwrap()), "{form}");
        }
    }
}

#[test]
fn domain_files() {
    for text in [COUSINS_DOMAIN, GATEWAY_DOMAIN, MINIMAL_DOMAIN] {
        for (form, bytes) in forms(text) {
            assert_eq!(
                domain(bytes, None),
                Ok(domain(text, None).unwrap()),
                "{form}"
            );
        }
    }
}

#[test]
fn items_that_lost_their_indent_stay_with_their_entry() {
    let flush: String = GATEWAY_DOMAIN
        .lines()
        .map(|line| line.trim_start().to_owned() + "\n")
        .collect();
    assert_eq!(
        domain(flush, None).unwrap(),
        domain(GATEWAY_DOMAIN, None).unwrap()
    );
}

#[test]
fn a_name_in_an_unknown_code_page_is_not_guessed_at() {
    let text = edit(MINIMAL_CACHE, "RATES", "환율");
    assert_eq!(cache(&text).unwrap().caches[0].name, "환율");
    refused(cache(EUC_KR.encode(&text).0), 7, "save the file as UTF-8");
}

#[test]
fn a_compiled_file_is_named_as_such() {
    refused(domain(b"tmconfig\0\x01\x02", None), 1, "not a text file");
}
