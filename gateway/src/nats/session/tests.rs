use std::iter;

use tcmesh_mesh::cert::Folder;

use super::*;

type Part = (u64, Vec<u8>);

/// The credentials of two domains' gateways. `trusts` says whether each trusts the other.
fn gateways(trusts: [bool; 2]) -> [Credentials; 2] {
    let dirs = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let folders = dirs.each_ref().map(|dir| Folder::new(dir.path()));
    for folder in &folders {
        folder.init(None).unwrap();
        folder.issue(&["gw"], 30).unwrap();
    }
    [0, 1].map(|side| {
        if trusts[side] {
            let ca = dirs[1 - side].path().join("ca.pem");
            folders[side].trust("gw", &ca, false).unwrap();
        }
        Credentials::load(&folders[side], "gw").unwrap()
    })
}

fn parts(from: &mut Session) -> Vec<Part> {
    let next = || {
        let mut number = 0;
        from.has_part().unwrap().then(|| {
            let part = from.write_part(LIMIT, |n| {
                number = n;
                Vec::new()
            });
            (number, part.unwrap())
        })
    };
    iter::from_fn(next).collect()
}

fn deliver(parts: &[Part], to: &mut Session) -> Result<Vec<Vec<u8>>, Error> {
    let mut frames = Vec::new();
    for (number, bytes) in parts {
        assert!(bytes.len() <= LIMIT);
        to.receive(*number, bytes)?;
        while to.has_frame()? {
            frames.push(to.frame().to_vec());
        }
    }
    Ok(frames)
}

/// Also returns what the dialler sent.
fn handshake([one, other]: &[Credentials; 2]) -> Result<(Session, Session, Vec<Part>), Error> {
    let (mut dialler, mut answerer) = (Session::dial(one)?, Session::answer(other)?);
    let mut sent = Vec::new();
    for _ in 0..2 {
        assert!(dialler.established().is_none() && answerer.established().is_none());
        let flight = parts(&mut dialler);
        deliver(&flight, &mut answerer)?;
        deliver(&parts(&mut answerer), &mut dialler)?;
        sent.extend(flight);
    }
    assert!(dialler.established().is_some() && answerer.established().is_some());
    Ok((dialler, answerer, sent))
}

fn linked() -> (Session, Session) {
    let (dialler, answerer, _) = handshake(&gateways([true; 2])).unwrap();
    (dialler, answerer)
}

fn send(from: &mut Session, frame: &[u8]) -> Vec<Part> {
    from.push(frame);
    parts(from)
}

#[test]
fn frames_of_any_size_cross_in_small_parts_and_unreadably() {
    let (mut one, mut other) = linked();
    for length in [0, 1, LIMIT, MAX_FRAME] {
        let frame = vec![b'k'; length];
        let sent = send(&mut one, &frame);
        assert!(!(sent.iter()).any(|(_, part)| part.windows(8).any(|w| w == b"kkkkkkkk")));
        assert_eq!(deliver(&sent, &mut other), Ok(vec![frame]));
    }
    let refused = deliver(&send(&mut one, &vec![0; MAX_FRAME + 1])[..20], &mut other);
    assert!(matches!(refused, Err(Error::Oversized { .. })));
}

#[test]
fn a_sender_waits_for_credit_and_gets_it_back() {
    let (mut one, mut other) = linked();
    for _ in 0..3 {
        let mut pushed = 0;
        while one.has_credit() {
            one.push(b"frame");
            pushed += 1;
        }
        assert!((1..=WINDOW / FRAME_COST).contains(&pushed));
        let frames = deliver(&parts(&mut one), &mut other).unwrap();
        assert_eq!(frames.len(), pushed as usize);
        assert_eq!(deliver(&parts(&mut other), &mut one), Ok(Vec::new()));
    }
}

#[test]
fn a_duplicate_is_passed_over_and_a_hole_ends_the_session() {
    let (mut one, mut other) = linked();
    let [first, _, third] = [b"1", b"2", b"3"].map(|frame| send(&mut one, frame));
    assert_eq!(deliver(&first, &mut other), Ok(vec![b"1".to_vec()]));
    assert_eq!(
        other.receive(first[0].0, &first[0].1),
        Ok(Receipt::Duplicate)
    );
    assert_eq!(other.has_frame(), Ok(false));
    assert_eq!(
        deliver(&third, &mut other),
        Err(Error::Transport(LOST.into()))
    );
}

#[test]
fn a_part_that_is_altered_or_renumbered_gives_no_frame() {
    let changes: [fn(Part, Part) -> Part; 2] = [
        |(number, mut bytes), _| {
            *bytes.last_mut().unwrap() ^= 1;
            (number, bytes)
        },
        |(number, _), (_, later)| (number, later),
    ];
    for change in changes {
        let (mut one, mut other) = linked();
        let [first, second] = [b"1", b"2"].map(|frame| send(&mut one, frame).remove(0));
        let outcome = deliver(&[change(first, second)], &mut other);
        assert_eq!(outcome, Err(Error::Transport(NOT_AUTHENTIC.into())));
    }
}

#[test]
fn a_recorded_session_is_of_no_use_again() {
    let gateways = gateways([true; 2]);
    let (mut dialler, _, mut recorded) = handshake(&gateways).unwrap();
    recorded.extend(send(&mut dialler, b"confirmed"));
    let mut answerer = Session::answer(&gateways[1]).unwrap();
    let outcome = deliver(&recorded, &mut answerer);
    assert_eq!(outcome, Err(Error::Transport(NOT_AUTHENTIC.into())));
    assert!(answerer.established().is_none());
}

#[test]
fn each_side_must_trust_the_other() {
    for trusts in [[true, false], [false, true]] {
        let refusal = handshake(&gateways(trusts)).err();
        assert!(
            matches!(refusal, Some(Error::Certificate(_))),
            "{refusal:?}"
        );
    }
}

const LIMIT: usize = 1000;
