use fastrand::Rng;

use super::{Output, Parsed, Parser, Reply, integer};
use crate::commands::is_key;
use crate::fuzz;

#[derive(Debug, PartialEq, Eq)]
enum Event {
    Request(Vec<Vec<u8>>),
    Refused(&'static str),
    Broken,
}

/// What comes of `bytes` when they arrive in pieces, and the most that had to be held.
fn parse(
    mut bytes: &[u8],
    is_trusted: bool,
    mut piece: impl FnMut() -> usize,
) -> (Vec<Event>, usize) {
    let (mut parser, mut held, mut events, mut most) =
        (Parser::default(), Vec::new(), Vec::new(), 0);
    loop {
        let taken = match parser.parse(&held, is_trusted, is_key) {
            Parsed::Request(len) => {
                let words = parser.words(&held).from(0).map(<[u8]>::to_vec);
                events.push(Event::Request(words.collect()));
                len
            }
            Parsed::Skip(len) => len,
            Parsed::Refused(len, why) => {
                events.push(Event::Refused(why));
                len
            }
            Parsed::Broken(_) => {
                events.push(Event::Broken);
                return (events, most);
            }
            Parsed::Needs(_) if bytes.is_empty() => return (events, most),
            Parsed::Needs(len) => {
                assert!(len > held.len());
                held.extend(bytes.split_off(..piece().min(bytes.len())).unwrap());
                most = most.max(held.len()).max(len);
                0
            }
        };
        held.drain(..taken);
    }
}

fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut out = Output::default();
    out.array(words.len());
    words.iter().for_each(|word| out.bulk(word));
    out.bytes
}

fn request(words: &[&str]) -> Event {
    Event::Request(words.iter().map(|&word| word.into()).collect())
}

#[test]
fn reads_arrays_and_typed_lines() {
    let input = b"*2\r\n$3\r\nGET\r\n$0\r\n\r\n*0\r\n\r\n set  \"a b\\x41\\n\" 'c\\d'\n";
    let expected = [request(&["GET", ""]), request(&["set", "a bA\n", "c\\d"])];
    assert_eq!(parse(input, true, || 1).0, expected);
}

#[test]
fn a_request_past_a_limit_is_refused_unbuffered_and_the_next_is_read() {
    let long = |len| "x".repeat(len);
    for (words, is_trusted, why) in [
        (
            vec!["SET".into(), long(100_000), long(1)],
            true,
            "a key may",
        ),
        (
            vec!["mset".into(), long(1), long(1), long(1025), long(1)],
            true,
            "a key may",
        ),
        (
            vec!["SET".into(), long(1), long((64 << 20) + 1), long(1)],
            true,
            "a value may",
        ),
        (vec![long(1); 131_073], true, "131072 words"),
        (vec!["AUTH".into(), long(20_000)], false, "NOAUTH"),
    ] {
        let input = [encode(&words), encode(&["PING"])].concat();
        let (events, held) = parse(&input, is_trusted, || 2048);
        assert!(
            matches!(&events[0], Event::Refused(text) if text.contains(why)),
            "{why}"
        );
        assert_eq!(events[1..], [request(&["PING"])]);
        assert!(held < 4096, "{why}: {held}");
    }
}

#[test]
fn numbers_are_read_as_redis_reads_them() {
    assert_eq!(integer(b"-9223372036854775808"), Some(i64::MIN));
    assert_eq!(integer(b"0"), Some(0));
    for wrong in [
        "",
        "-",
        "-0",
        "01",
        "+1",
        " 1",
        "1.0",
        "9223372036854775808",
    ] {
        assert_eq!(integer(wrong.as_bytes()), None, "{wrong}");
    }
}

/// `FUZZ_ROUNDS` makes it longer.
#[test]
fn fuzz_how_bytes_arrive_changes_nothing() {
    let pieces = [
        "*",
        "$",
        "\r\n",
        "\n",
        "-1",
        "9223372036854775807",
        "1025",
        "\"",
        "\\x",
        "*1\r\n",
    ];
    for seed in 0..fuzz::rounds(20_000) {
        let mut random = Rng::with_seed(seed);
        let mut word = || {
            (0..random.usize(..9))
                .map(|_| random.u8(..))
                .collect::<Vec<_>>()
        };
        let requests = [vec![b"SET".to_vec(), word(), word()], vec![word()]];
        let mut input = [encode(&requests[0]), encode(&requests[1])].concat();
        let (events, _) = parse(&input, true, || random.usize(1..9));
        assert_eq!(events, requests.map(Event::Request), "seed {seed}");

        fuzz::mutate(&mut input, &pieces, &mut random);
        let is_trusted = random.bool();
        let (whole, _) = parse(&input, is_trusted, || usize::MAX);
        let (in_pieces, _) = parse(&input, is_trusted, || random.usize(1..9));
        assert_eq!(whole, in_pieces, "seed {seed}");
        Reply::parse(&input);
    }
}
