use super::Config;

const CONFIG: &str = include_str!("../../../deploy/store/two/config.xml");
const NODES: &str = include_str!("../../../deploy/store/two/nodelist.xml");

fn read(config: &[u8], nodes: &[u8]) -> Result<Config, String> {
    let mut read = Config::parse("config.xml", config).map_err(|error| error.to_string())?;
    read.add_nodes("nodelist.xml", nodes)
        .map_err(|error| error.to_string())?;
    Ok(read)
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn reads_the_example() {
    let expected = Config {
        name: "two".into(),
        host: "localhost".into(),
        port: 8283,
        http_port: 9293,
        internal_host: "localhost".into(),
        internal_port: 7172,
        cleaner_due: 60,
        cleaner_period: 60,
        ping_period: 10,
        failure_count: 3,
        monitor: true,
        nodes: vec![("localhost".into(), 7171)],
        warnings: Vec::new(),
    };
    assert_eq!(read(CONFIG.as_bytes(), NODES.as_bytes()), Ok(expected));
}

#[test]
fn every_way_of_saving_means_the_same() {
    let forms: [fn(&str) -> Vec<u8>; 10] = [
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| {
            utf16(
                &format!("\u{feff}{}", text.replace("utf-8", "utf-16")),
                u16::to_le_bytes,
            )
        },
        |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        |text| utf16(text, u16::to_le_bytes),
        |text| text.replace("utf-8", "utf-16").into(),
        |text| format!("\n\n  {text}\u{1a}").into(),
        |text| text.replace("</", " <!-- note -->\u{a0}</").into(),
        |text| {
            text.replace("localhost", "<![CDATA[LocalHost]]>")
                .replace("true", "True")
                .into()
        },
        |text| {
            text.replace("xmlns:xsd", "xmlns=\"urn:getcache\" xmlns:xsd")
                .into()
        },
        |text| {
            let text = text.replace("utf-8", "windows-1252");
            encoding_rs::WINDOWS_1252.encode(&text).0.into()
        },
    ];
    let config = CONFIG.replace(">two<", ">Zürich &amp; Köln<");
    let expected = read(config.as_bytes(), NODES.as_bytes()).unwrap();
    assert_eq!(expected.name, "Zürich & Köln");
    for (number, form) in forms.iter().enumerate() {
        assert_eq!(
            read(&form(&config), &form(NODES)).as_ref(),
            Ok(&expected),
            "form {number}"
        );
    }
}

#[test]
fn what_is_left_out_has_the_guides_value() {
    let config = br#"<NodeConfiguration xmlns:xsi="x"><NodeName xsi:nil="true"/>
        <LogFolder>logs</LogFolder></NodeConfiguration>"#;
    for nodes in ["", "<ArrayOfGetCacheNode />"] {
        let config = read(config, nodes.as_bytes()).unwrap();
        assert_eq!(
            (config.port, config.http_port, config.internal_port),
            (8282, 9292, 1010)
        );
        assert_eq!((&*config.name, &*config.nodes), ("", &[][..]));
        assert_eq!(config.warnings, ["config.xml:2: <LogFolder> is ignored"]);
    }
}

#[test]
fn a_wrong_file_gets_its_line_and_cause() {
    for (from, to, cause, place) in [
        (
            "8283",
            "82830",
            "<WcfServerPortTcp> cannot be \"82830\"",
            "config.xml:5",
        ),
        ("9293", "8283", "a port each", "config.xml:6"),
        (">10<", ">0<", "from 1 to", "config.xml:11"),
        (">10<", ">1.000<", "whole number", "config.xml:11"),
        (
            ">3<",
            "><",
            "<FailureCount> cannot be \"\"",
            "config.xml:12",
        ),
        ("true", "yes", "true or false", "config.xml:13"),
        (
            "Host>localhost</Wcf",
            "Host>http://a</Wcf",
            "without scheme",
            "config.xml:4",
        ),
        (
            "PingPeriod",
            "PingPerod",
            "write <PingPeriod>",
            "config.xml:11",
        ),
        ("FailureCount", "PingPeriod", "comes twice", "config.xml:12"),
        ("</NodeName>", "</Name>", "not valid XML", "config.xml:3"),
        ("</NodeConfiguration>", "", "not valid XML", "config.xml:13"),
        (
            "NodeConfiguration",
            "Settings",
            "root element is <Settings>",
            "config.xml:2",
        ),
        (
            "?>",
            "?><!DOCTYPE a [<!ENTITY b 'c'>]>",
            "remove the <!DOCTYPE>",
            "config.xml:1",
        ),
        ("7171", "x", "<ComPort> cannot be \"x\"", "nodelist.xml:6"),
        (
            "<Host>localhost</Host>",
            "",
            "has no <Host>",
            "nodelist.xml:3",
        ),
    ] {
        let [config, nodes] = [CONFIG, NODES].map(|text| text.replace(from, to));
        let error = read(config.as_bytes(), nodes.as_bytes()).unwrap_err();
        assert!(
            error.contains(cause) && error.contains(&format!("--> {place}\n")),
            "{error}"
        );
    }
}

#[test]
fn deep_nesting_is_an_error() {
    let deep = format!("<NodeConfiguration>{}", "<a>".repeat(200_000));
    assert!(
        read(deep.as_bytes(), b"")
            .unwrap_err()
            .contains("config.xml:1")
    );
}

/// `FUZZ_ROUNDS` makes it longer.
#[test]
fn fuzz_mutated_files_are_read_or_refused_by_name() {
    let pieces = [
        "<", ">", "</", "/>", "&", "&#0;", "<!--", "]]>", "\"", "\0", "\u{feff}", "-1", "<?",
    ];
    let (mut accepted, rounds) = (0, crate::fuzz::rounds(4000));
    for seed in 0..rounds {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut files = [CONFIG, NODES].map(|text| match random.u8(..4) {
            0 => utf16(text, u16::to_le_bytes),
            _ => text.into(),
        });
        crate::fuzz::mutate(&mut files[random.usize(..2)], &pieces, &mut random);
        match read(&files[0], &files[1]) {
            Ok(config) => {
                accepted += 1;
                assert!(
                    config.port != 0 && config.port != config.http_port,
                    "seed {seed}"
                );
                assert!(
                    config.ping_period > 0 && !config.host.is_empty(),
                    "seed {seed}"
                );
            }
            Err(error) => {
                let is_clean = |line: &str| !line.contains(char::is_control);
                assert!(
                    error.lines().count() == 3 && error.lines().all(is_clean),
                    "{error:?}"
                );
                assert!(error.contains(".xml:"), "seed {seed}: {error}");
            }
        }
    }
    assert!((1..rounds).contains(&accepted));
}
