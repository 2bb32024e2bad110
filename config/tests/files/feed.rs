//! `TABLE`, `TABLE_KEY` and `GWTYPE=POSTGRES`.

use tcmesh_config::{Error, GatewayType, Table};

use crate::{COUSINS_CACHE, COUSINS_DOMAIN, cache, domain, gateways, refused};

/// `TABLE` is on line 6, and `TABLE_KEY` on line 7.
fn table(size_key: u32, name: &str, key: &str) -> Result<Table, Error> {
    let text = format!(
        "SHMKEY=1\nCACHE_NAME=C\nSIZE_MEM=9\nSIZE_KEY={size_key}\nSIZE_REC=64\nTABLE={name}\nTABLE_KEY={key}"
    );
    cache(text).map(|mut file| file.caches.remove(0).table.unwrap())
}

#[test]
fn names_are_exact_and_may_be_quoted() {
    for (text, schema, name) in [
        ("Rates", None, "Rates"),
        ("\"bank.My Rates\"", Some("bank"), "My Rates"),
        (r#""a.b"."c""d""#, Some("a.b"), "c\"d"),
    ] {
        let table = table(8, text, "id").unwrap();
        assert_eq!((table.schema.as_deref(), &*table.name), (schema, name));
    }
    refused(table(8, "a.b.c", "id"), 6, "too many dots");
    for text in ["a.", "a\"b", &"x".repeat(64)] {
        refused(table(8, text, "id"), 6, "cannot be a name");
    }
}

#[test]
fn fields_are_placed_as_a_c_compiler_does() {
    for (size, key, placed) in [
        (8, "id", "id:text(8)@0"),
        (16, "a:text(3), b:I64", "a:text(3)@0 b:i64@8"),
        (11, "packed, a:blank(3), b:u64be", "a:blank(3)@0 b:u64be@3"),
        (8, "a:i32, b:u8", "a:i32@0 b:u8@4"),
        (7, "pad(1), a:i16, pad(3)", "a:i16@2"),
    ] {
        let fields = table(size, "t", key).unwrap().key;
        let fields: Vec<_> = fields.iter().map(ToString::to_string).collect();
        assert_eq!(fields.join(" "), placed);
    }
    refused(table(16, "t", "a:i32"), 7, "pad(12)");
    refused(table(11, "t", "a:text(3), b:i64"), 7, "packed");
    refused(table(8, "t", "pad(8)"), 7, "names no column");
    for key in [
        "a, b",
        "a:int8",
        "a:text(0)",
        "a:text(99999999999999999999)",
    ] {
        refused(table(8, "t", key), 7, "type is not known");
    }
}

#[test]
fn a_feed_is_used_though_no_service_leads_to_it() {
    let text = format!(
        "{COUSINS_DOMAIN}\n*GATEWAY\ndb NODENAME=BCS01 PORTNO=9 GWTYPE=postgres DSN=\"host=h\""
    );
    let topology = domain(&text, Some(&cache(COUSINS_CACHE).unwrap())).unwrap();
    assert_eq!(gateways(&topology), ["db"]);
    assert_eq!(topology.gateways[0].kind, GatewayType::Postgres);
    assert_eq!(topology.gateways[0].feed.as_ref().unwrap().dsn, "host=h");
    let misspelt = domain(text.replace("=postgres", "=postgre"), None);
    refused(misspelt, text.lines().count(), "did you mean POSTGRES?");
}

#[test]
fn a_feeds_entry_is_checked_and_its_dsn_is_never_shown() {
    let entry = |items: &str| {
        let result = domain(
            format!("*DOMAIN\nd\n*NODE\nn\n*GATEWAY\ng NODENAME=n PORTNO=9 {items}"),
            None,
        );
        assert!(!format!("{result:?}").contains("secret"), "{result:?}");
        result
    };
    let feed = "GWTYPE=POSTGRES DSN=\"password=secret\"";
    assert_eq!(entry(feed).unwrap().warnings, [""; 0]);
    for (items, words) in [
        ("GWTYPE=POSTGRES", "has no DSN"),
        (
            "DSN=\"password=secret\"",
            "does not go with GWTYPE=TMAXNONTX",
        ),
        ("GWTYPE=POSTGRES DSN=password=secret", "no value in quotes"),
        ("GWTYPE=POSTGRES DSN=\"password=secret", "not closed"),
        ("GWTYPE=POSTGRES DSN=\"password=a\"secret\"b\"", "in quotes"),
        (&format!("{feed} DSN=\"user=secret\""), "set twice"),
        (&format!("{feed} SIZE_WAL=1"), "out of range"),
        (&format!("{feed} RGWADDR=a RGWPORTNO=1"), "second gateway"),
    ] {
        refused(entry(items), 6, words);
    }
}
