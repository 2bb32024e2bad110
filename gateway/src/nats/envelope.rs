//! What NATS sees: subjects, and messages of a version byte and a postcard [`Envelope`].
//!
//! Nothing in an envelope is believed. It only says which TLS session is to check the bytes.

use async_nats::Subject;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tcmesh_mesh::protocol::DomainId;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Envelope {
    pub from: Address,
    pub body: Body,
}

impl Envelope {
    /// The bytes of a [`Body::Part`] are appended to this.
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![VERSION]).unwrap_or_default()
    }

    /// Also returns the bytes that follow the envelope.
    pub fn decode(message: &Bytes) -> Result<(Self, Bytes), Unreadable> {
        match message.split_first() {
            Some((&VERSION, rest)) => {
                let (envelope, rest) =
                    postcard::take_from_bytes(rest).map_err(|_| Unreadable::Damaged)?;
                Ok((envelope, message.slice(message.len() - rest.len()..)))
            }
            Some(_) => Err(Unreadable::Version),
            None => Err(Unreadable::Damaged),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Body {
    /// The sender can be reached at its address.
    Call,
    /// Sent to oneself, to see that the stream and the consumer work.
    Probe,
    /// The next TLS bytes of a session. Each side numbers its parts from 0.
    Part {
        session: u64,
        number: u64,
    },
    Close {
        session: u64,
        reason: String,
    },
}

/// One consumer of one gateway. A gateway takes a new address with each connection, so that it is
/// never handed what was meant for an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Address {
    pub domain: DomainId,
    pub instance: [u8; 8],
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Unreadable {
    #[error("it is damaged")]
    Damaged,
    #[error("it is of another program, or another version of tcmesh")]
    Version,
}

/// The subjects that belong to one stream's name.
pub(super) struct Subjects(String);

impl Subjects {
    pub fn new(stream: &str) -> Self {
        Self(format!("tcmesh.{stream}"))
    }

    /// What the stream stores.
    pub fn stored(&self) -> String {
        format!("{}.link.>", self.0)
    }

    pub fn link(&self, to: Address) -> Subject {
        let instance = u64::from_be_bytes(to.instance);
        format!("{}.link.{}.{instance:016x}", self.0, to.domain).into()
    }

    /// Outside the stream: a call is of use only to whoever listens now.
    pub fn call(&self, to: DomainId) -> Subject {
        format!("{}.call.{to}", self.0).into()
    }
}

const VERSION: u8 = 1;

#[cfg(test)]
mod tests {
    use super::*;

    const FROM: Address = Address {
        domain: DomainId([0xAA; 16]),
        instance: [0xBB; 8],
    };

    #[test]
    fn the_bytes_and_subjects_never_change() {
        let (session, number, reason) = (300, 5, "no".to_owned());
        for (body, tail) in [
            (Body::Call, &[0][..]),
            (Body::Probe, &[1]),
            (Body::Part { session, number }, &[2, 0xAC, 2, 5]),
            (Body::Close { session, reason }, b"\x03\xAC\x02\x02no"),
        ] {
            let envelope = Envelope { from: FROM, body };
            let bytes = [&[1][..], &[0xAA; 16], &[0xBB; 8], tail].concat();
            assert_eq!(envelope.encode(), bytes);
            for cut in 0..bytes.len() {
                let cut = Bytes::copy_from_slice(&bytes[..cut]);
                assert_eq!(Envelope::decode(&cut), Err(Unreadable::Damaged));
            }
            let message = [&bytes[..], b"rest"].concat().into();
            assert_eq!(Envelope::decode(&message), Ok((envelope, "rest".into())));
        }
        assert_eq!(Envelope::decode(&"{}".into()), Err(Unreadable::Version));

        let (subjects, id) = (Subjects::new("S"), "a".repeat(32));
        assert_eq!(*subjects.call(FROM.domain), format!("tcmesh.S.call.{id}"));
        assert_eq!(
            *subjects.link(FROM),
            format!("tcmesh.S.link.{id}.bbbbbbbbbbbbbbbb")
        );
    }
}
