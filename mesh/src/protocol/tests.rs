//! The wire format, and what a member refuses. Whole meshes are tested in `tests/sim`.

use std::sync::{Arc, Mutex};

use super::wire::{Ack, ListedGateway, Listing, Message, Reader, WireCard, Writer};
use super::*;

#[test]
fn messages_keep_their_bytes() {
    let listing = Listing {
        domain_name: "d".into(),
        nodes: vec![(1, true)],
        gateways: vec![ListedGateway {
            member: 2,
            feed: false,
            trusts: vec![3],
        }],
        learnt: vec![4],
    };
    let full_card = WireCard {
        run: 5,
        serial: 6,
        role: Role::Gateway,
        incarnation: Some(7),
        stale_limit: Some(1000),
        listing: Some(listing),
        links: vec![(1, true)],
        drop_count: 9,
        dropped: vec![8],
    };
    let ack = Ack {
        position: 3,
        edition: 4,
        witness: Some(5),
        hops: 6,
    };
    let (id, origin, incarnation, after) = (1, 1, 2, 3);
    #[rustfmt::skip]
    let golden = [
        (Message::Clock { token: 300, echo: Some(2), interval: 40 }, "00ac02010228"),
        (define(1, HOME, "n"), "010111111111111111111111111111111111016e"),
        (Message::Card { id, card: full_card }, "0201050601010701e80701016401010101020001030104010101090108"),
        (Message::Head { id, head: 128 }, "03018001"),
        (Message::Fresh { first: 1, count: 32, offset: -3 }, "04012005"),
        (Message::Retired { id, offset: 3 }, "050106"),
        (Message::Subscribe { origin, incarnation, after }, "06010203"),
        (Message::Unsubscribe { origin }, "0701"),
        (Message::Fetch { origin, after }, "080103"),
        (Message::Data { origin, incarnation, after, to: 4, lossy: true, ops: &[0] }, "0901020304010100"),
        (Message::Ack { origin, node: 2, ack }, "0a01020304010506"),
        (Message::Reack { origin, hops: 2 }, "0b0102"),
    ];
    for (message, bytes) in golden {
        let frame = frame(std::slice::from_ref(&message));
        assert_eq!(hex(&frame), format!("01{bytes}"));
        assert_eq!(Reader::new(&frame).unwrap().next(), Ok(Some(message)));
    }
}

#[test]
fn ops_keep_their_bytes() {
    let cache = || String::from("c");
    #[rustfmt::skip]
    let golden = [
        (Op::Keys { cache: cache(), key_len: 1, keys: vec![7, 200] }, "000163010207c8"),
        (Op::Clear { cache: cache() }, "010163"),
        (Op::Lost { cache: cache() }, "020163"),
        (Op::Tag { cache: cache(), tag: 9 }, "03016309"),
        (Op::Prefix { cache: cache(), prefix: vec![200] }, "04016301c8"),
        (Op::Probe { id: 9, plant: true }, "050901"),
    ];
    for (op, bytes) in golden {
        assert_eq!(hex(&postcard::to_allocvec(&op).unwrap()), bytes);
    }
}

#[test]
fn messages_that_outgrow_a_frame_begin_another() {
    let ops = vec![0; 200 << 10];
    let mut writer = Writer::default();
    writer.push(&data(&ops));
    writer.push(&data(&ops));
    for _ in 0..2 {
        assert_eq!(writer.pop(), Some(frame(&[data(&ops)])));
    }
    assert_eq!(writer.pop(), None);
}

#[test]
fn a_bad_frame_ends_its_link_and_no_other() {
    let fresh = |first, count| Message::Fresh {
        first,
        count,
        offset: 0,
    };
    let mut huge_list = frame(&[card(1, "b", &[])]);
    huge_list.truncate(huge_list.len() - 1);
    huge_list.extend([0xff; 8].into_iter().chain([1]));
    let not_its_own = Violation::NotItsOwn("c".into());
    let cases = [
        (vec![], Violation::Malformed),
        (vec![VERSION], Violation::Malformed),
        (vec![VERSION, 99], Violation::Malformed),
        (huge_list, Violation::Malformed),
        (vec![2, 0], Violation::Version(2)),
        (
            vec![VERSION; MAX_FRAME + 1],
            Violation::Oversized(MAX_FRAME + 1),
        ),
        (frame(&[clock(Some(NOW + 1))]), Violation::Unasked),
        (frame(&[clock(Some(NOW - 1))]), Violation::Unasked),
        (frame(&[clock(None), fresh(1, 1)]), Violation::Unasked),
        (frame(&[fresh(9, 1)]), Violation::Undefined),
        (frame(&[fresh(u16::MAX, 2)]), Violation::Undefined),
        (frame(&[fresh(2, 1)]), Violation::OutOfOrder),
        (frame(&[fresh(1, 1), fresh(1, 1)]), Violation::OutOfOrder),
        (frame(&[define(1, HOME, "again")]), Violation::OutOfOrder),
        (frame(&[define(9, HOME, "\x1b[2J")]), Violation::BadName),
        (
            frame(&[define(u16::MAX, HOME, "z")]),
            Violation::TooMany("names"),
        ),
        (frame(&[card(2, "d", &[])]), not_its_own.clone()),
        (frame(&[ack(2, 0)]), not_its_own),
        (
            frame(&[define(9, AWAY, "z"), card(1, "d", &[9])]),
            Violation::BadRoster,
        ),
    ];
    for (bad, expected) in cases {
        let (mut member, _) = node_with_cousin();
        member
            .link_up(NOW, LinkId(2), peer(HOME, "c", Role::Node))
            .unwrap();
        member
            .handle_frame(NOW, LinkId(2), &frame(&[clock(None)]))
            .unwrap();
        assert_eq!(member.handle_frame(NOW, LINK, &bad), Err(expected));
        let peers = member.status(NOW).peers;
        let connected: Vec<_> = peers.iter().map(|p| (&*p.name, p.connected)).collect();
        assert_eq!(connected, [("b", false), ("c", true)]);
    }
}

#[test]
fn only_trusted_gateways_cross_domains_and_never_speak_for_ours() {
    let mut settings = settings("g");
    settings.gateways.push(Gateway {
        name: "g".into(),
        trusts: vec![AWAY],
        feed: false,
    });
    let mut gateway = Member::gateway(NOW, 1, settings.clone()).unwrap();
    let remote = peer(AWAY, "b", Role::Gateway);
    for (stranger, expected) in [
        (peer(AWAY, "b", Role::Node), Violation::Foreign),
        (
            peer(DomainId([3; 16]), "b", Role::Gateway),
            Violation::Untrusted,
        ),
        (peer(HOME, "g", Role::Gateway), Violation::SameName),
    ] {
        assert_eq!(gateway.link_up(NOW, LINK, stranger), Err(expected));
    }
    let (mut node, _) = node_with_cousin();
    assert_eq!(
        node.link_up(NOW, LINK, remote.clone()),
        Err(Violation::Foreign)
    );

    gateway.link_up(NOW, LINK, remote.clone()).unwrap();
    let forged = frame(&[clock(None), define(1, HOME, "b"), card(1, "d", &[])]);
    let refusal = Violation::NotItsOwn("b".into());
    assert_eq!(gateway.handle_frame(NOW, LINK, &forged), Err(refusal));

    gateway.link_up(NOW, LINK, remote).unwrap();
    settings.gateways[0].trusts.clear();
    gateway.reconfigure(NOW, settings).unwrap();
    assert_eq!(
        gateway.poll_event(),
        Some(Event::Close(LINK, CloseReason::Untrusted))
    );
}

#[test]
fn ops_of_a_newer_version_cause_a_clear_and_the_stream_goes_on() {
    let (mut member, host) = node_with_cousin();
    member
        .handle_frame(NOW, LINK, &frame(&[data(&[1, 99])]))
        .unwrap();
    let host = host.0.lock().unwrap();
    assert_eq!(
        host.clears,
        [
            // Its own segment, and then its cousin's.
            ClearCause::NewIncarnation,
            ClearCause::NewIncarnation,
            ClearCause::Unreadable
        ]
    );
    assert_eq!(host.position, 4);
}

#[test]
fn an_ack_counts_only_with_its_card_and_only_up_to_the_head() {
    let (mut member, _) = node_with_cousin();
    let subscribe = Message::Subscribe {
        origin: 3,
        incarnation: INCARNATION,
        after: 0,
    };
    let mut position_after = |messages: &[Message<'_>]| {
        member.handle_frame(NOW, LINK, &frame(messages)).unwrap();
        member.poll_confirmations().unwrap().rows[0].position
    };
    assert_eq!(position_after(&[subscribe, ack(1, 99)]), None);
    assert_eq!(position_after(&[ack(1, 0)]), Some(HEAD));
}

#[test]
fn a_jump_of_the_clock_is_not_vouched_for() {
    for (elapsed, vouched) in [(30, 30), (1_000_000, 0)] {
        let (mut member, _) = node_with_cousin();
        let frame = member.poll_transmit(NOW + elapsed, LINK).unwrap();
        let mut reader = Reader::new(&frame).unwrap();
        let offset =
            std::iter::from_fn(|| reader.next().unwrap()).find_map(|message| match message {
                Message::Fresh { offset, .. } => Some(offset),
                _ => None,
            });
        assert_eq!(offset, Some(vouched));
    }
}

#[test]
fn a_replaced_segment_sends_nothing_more() {
    let (mut member, host) = node_with_cousin();
    host.0.lock().unwrap().replaced = true;
    assert_eq!(member.poll_transmit(NOW, LINK), None);
    assert_eq!(
        member.poll_event(),
        Some(Event::Close(LINK, CloseReason::NotLive))
    );
}

#[test]
fn a_peer_that_never_reads_queues_one_event_and_is_closed_when_silent() {
    let (mut member, _) = node_with_cousin();
    let subscribe = Message::Subscribe {
        origin: 3,
        incarnation: INCARNATION,
        after: 0,
    };
    let subscribe = frame(&[subscribe]);
    for now in NOW..NOW + 1000 {
        member.handle_frame(now, LINK, &subscribe).unwrap();
        member.handle_append(now);
        member.handle_timeout(now);
    }
    assert_eq!(member.poll_event(), Some(Event::Transmit(LINK)));
    assert_eq!(member.poll_event(), None);
    member.handle_timeout(NOW + 5000);
    assert_eq!(
        member.poll_event(),
        Some(Event::Close(LINK, CloseReason::Silent))
    );
}

#[test]
fn bad_settings_are_refused_and_the_old_ones_stay() {
    let (mut member, _) = node_with_cousin();
    let (mut twice, mut long) = (settings("a"), settings("a"));
    twice.cousins[2].name = "b".into();
    long.cousins[2].name = "x".repeat(MAX_NAME + 1);
    for (bad, expected) in [
        (twice, SettingsError::Duplicate("b".into())),
        (long, SettingsError::BadName("x".repeat(MAX_NAME + 1))),
        (settings("b"), SettingsError::IdentityChanged),
    ] {
        assert_eq!(member.reconfigure(NOW, bad), Err(expected));
        assert_eq!(member.settings(), &settings("a"));
    }
}

/// Node `a`, greeted on `LINK` by its cousin `b`, whose ids are 1 (itself), 2 (`c`) and 3 (`a`).
fn node_with_cousin() -> (Member, Host) {
    let host = Host::default();
    let (source, sink) = (Box::new(host.clone()), Box::new(host.clone()));
    let mut member = Member::node(NOW, 1, settings("a"), source, sink).unwrap();
    member
        .link_up(NOW, LINK, peer(HOME, "b", Role::Node))
        .unwrap();
    member.poll_transmit(NOW, LINK).unwrap();
    let greeting = frame(&[
        clock(Some(NOW)),
        define(1, HOME, "b"),
        define(2, HOME, "c"),
        define(3, HOME, "a"),
        card(1, "d", &[3, 1, 2]),
        Message::Fresh {
            first: 1,
            count: 1,
            offset: 0,
        },
    ]);
    member.handle_frame(NOW, LINK, &greeting).unwrap();
    (member, host)
}

fn settings(name: &str) -> Settings {
    let mut settings = Settings::new(HOME, "d", name);
    settings.cousins.extend(["a", "b", "c"].map(|name| Cousin {
        name: name.into(),
        read_only: false,
    }));
    settings
}

fn peer(domain: DomainId, name: &str, role: Role) -> Peer {
    let name = name.into();
    Peer { domain, name, role }
}

fn clock(echo: Option<u64>) -> Message<'static> {
    Message::Clock {
        token: 5,
        echo,
        interval: 100,
    }
}

fn define(id: u16, domain: DomainId, name: &str) -> Message<'_> {
    Message::Define { id, domain, name }
}

fn card(id: u16, domain_name: &str, nodes: &[u16]) -> Message<'static> {
    let listing = Listing {
        domain_name: domain_name.into(),
        nodes: nodes.iter().map(|&node| (node, false)).collect(),
        gateways: Vec::new(),
        learnt: Vec::new(),
    };
    let card = WireCard {
        run: 0,
        serial: 0,
        role: Role::Node,
        incarnation: Some(INCARNATION),
        stale_limit: None,
        listing: Some(listing),
        links: Vec::new(),
        drop_count: 0,
        dropped: Vec::new(),
    };
    Message::Card { id, card }
}

fn data(ops: &[u8]) -> Message<'_> {
    Message::Data {
        origin: 1,
        incarnation: INCARNATION,
        after: 0,
        to: 4,
        lossy: false,
        ops,
    }
}

fn ack(node: u16, edition: u32) -> Message<'static> {
    let ack = Ack {
        position: u64::MAX,
        edition,
        witness: None,
        hops: 0,
    };
    Message::Ack {
        origin: 3,
        node,
        ack,
    }
}

fn frame(messages: &[Message<'_>]) -> Vec<u8> {
    let mut writer = Writer::default();
    messages.iter().for_each(|message| writer.push(message));
    writer.pop().unwrap()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[derive(Clone, Default)]
struct Host(Arc<Mutex<Recorded>>);

#[derive(Default)]
struct Recorded {
    replaced: bool,
    clears: Vec<ClearCause>,
    position: u64,
}

impl Source for Host {
    fn incarnation(&self) -> u64 {
        INCARNATION
    }

    fn head(&mut self) -> u64 {
        HEAD
    }

    fn read(&mut self, _: u64, _: usize) -> Option<Batch> {
        None
    }

    fn is_live(&mut self) -> bool {
        !self.0.lock().unwrap().replaced
    }
}

impl Sink for Host {
    fn apply(&mut self, _: &Origin, _: &[Op]) -> Option<u64> {
        None
    }

    fn clear_all(&mut self, cause: ClearCause) {
        self.0.lock().unwrap().clears.push(cause);
    }

    fn load_cursors(&mut self) -> Vec<(Origin, Cursor)> {
        Vec::new()
    }

    fn save_cursor(&mut self, _: &Origin, cursor: Cursor) {
        self.0.lock().unwrap().position = cursor.position;
    }

    fn remove_cursor(&mut self, _: &Origin) {}

    fn set_frontier(&mut self, _: u64) {}
}

const HOME: DomainId = DomainId([0x11; 16]);
const AWAY: DomainId = DomainId([0x22; 16]);
const LINK: LinkId = LinkId(1);
const NOW: u64 = 1000;
const HEAD: u64 = 10;
const INCARNATION: u64 = 77;
