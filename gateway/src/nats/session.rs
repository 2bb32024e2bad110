//! One TLS session between two gateways, cut into numbered parts. It does no I/O.
//!
//! Inside TLS is a row of 32-bit little-endian words. One with its top bit set grants credit; any
//! other is the length of the frame that follows it. The first word each way is a grant, so it
//! also shows that the peer has accepted our certificate.

use std::cmp::Ordering;
use std::io::{BufRead, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use rustls::{ClientConnection, Connection, ServerConnection};
use rustls_pki_types::CertificateDer;
use tcmesh_mesh::cert::Credentials;
use tcmesh_mesh::link::{Error, Expect, tls};
use tcmesh_mesh::protocol::MAX_FRAME;

pub(super) struct Session {
    tls: Connection,
    parts_sent: u64,
    parts_received: u64,
    /// `inbox[taken..]` is decrypted and has not been handed out.
    inbox: Vec<u8>,
    taken: usize,
    /// Not yet encrypted, so that what is pushed together shares a record.
    outbox: Vec<u8>,
    /// What we may still send; `None` before the first grant. The last frame may overdraw it.
    credit: Option<i64>,
    /// What we have handed out and not yet granted anew.
    owed: u32,
}

/// What became of a part.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Receipt {
    Taken,
    /// It has come before, and was passed over.
    Duplicate,
}

impl Session {
    pub fn dial(credentials: &Credentials) -> Result<Self, Error> {
        let config = tls::client(credentials, ALPN, Expect::RemoteDomain).map_err(explain)?;
        // The verifier goes by the certificate's URI, and no name is sent.
        let name = IpAddr::from(Ipv4Addr::UNSPECIFIED).into();
        let tls = ClientConnection::new(Arc::new(config), name).map_err(explain)?;
        Ok(Self::new(tls.into()))
    }

    pub fn answer(credentials: &Credentials) -> Result<Self, Error> {
        let config = tls::server(credentials, ALPN).map_err(explain)?;
        let tls = ServerConnection::new(Arc::new(config)).map_err(explain)?;
        Ok(Self::new(tls.into()))
    }

    fn new(mut tls: Connection) -> Self {
        // Credit bounds it. rustls holds the first grant back until it has checked the peer.
        tls.set_buffer_limit(None);
        Self {
            tls,
            parts_sent: 0,
            parts_received: 0,
            inbox: Vec::new(),
            taken: 0,
            outbox: (GRANT | WINDOW).to_le_bytes().into(),
            credit: None,
            owed: 0,
        }
    }

    /// The peer's certificates, once each side has accepted the other's.
    pub fn established(&self) -> Option<&[CertificateDer<'static>]> {
        self.credit.and(self.tls.peer_certificates())
    }

    pub fn receive(&mut self, number: u64, mut bytes: &[u8]) -> Result<Receipt, Error> {
        match number.cmp(&self.parts_received) {
            Ordering::Less => return Ok(Receipt::Duplicate),
            Ordering::Equal => self.parts_received += 1,
            Ordering::Greater => return Err(Error::Transport(LOST.into())),
        }
        self.inbox.drain(..std::mem::take(&mut self.taken));
        while !bytes.is_empty() {
            if !matches!(self.tls.read_tls(&mut bytes), Ok(1..)) {
                return Err(Error::Malformed("it is no TLS record".into()));
            }
            self.tls.process_new_packets().map_err(explain)?;
            let mut reader = self.tls.reader();
            while let Ok(plain @ [_, ..]) = reader.fill_buf() {
                self.inbox.extend_from_slice(plain);
                let length = plain.len();
                reader.consume(length);
            }
        }
        self.take_grants();
        Ok(Receipt::Taken)
    }

    /// Whether [`frame`](Self::frame) has a whole one to give.
    pub fn has_frame(&mut self) -> Result<bool, Error> {
        self.take_grants();
        match self.word().map(|word| word as usize) {
            Some(length) if length > MAX_FRAME => Err(Error::Oversized {
                length,
                limit: MAX_FRAME,
            }),
            Some(length) => Ok(self.inbox.len() - self.taken >= WORD + length),
            None => Ok(false),
        }
    }

    /// Takes the frame that [`has_frame`](Self::has_frame) has found.
    pub fn frame(&mut self) -> &[u8] {
        let length = self.word().unwrap_or(0);
        self.owed += length + FRAME_COST;
        if self.owed >= WINDOW / 4 {
            let grant = GRANT | std::mem::take(&mut self.owed);
            self.outbox.extend(grant.to_le_bytes());
        }
        let start = self.taken + WORD;
        self.taken = start + length as usize;
        &self.inbox[start..self.taken]
    }

    pub fn has_credit(&self) -> bool {
        self.credit > Some(0)
    }

    pub fn push(&mut self, frame: &[u8]) {
        let length = frame.len() as u32;
        self.credit = (self.credit).map(|credit| credit - i64::from(length + FRAME_COST));
        self.outbox.extend(length.to_le_bytes());
        self.outbox.extend_from_slice(frame);
    }

    /// Whether [`write_part`](Self::write_part) has anything to write.
    pub fn has_part(&mut self) -> Result<bool, Error> {
        if !self.outbox.is_empty() {
            self.tls.writer().write_all(&self.outbox).map_err(broken)?;
            self.outbox.clear();
        }
        Ok(self.tls.wants_write())
    }

    /// The next part, of at most `limit` bytes with what `envelope` makes of its number.
    pub fn write_part(
        &mut self,
        limit: usize,
        envelope: impl FnOnce(u64) -> Vec<u8>,
    ) -> Result<Vec<u8>, Error> {
        let mut part = Bounded(envelope(self.parts_sent), limit);
        self.parts_sent += 1;
        while self.tls.wants_write() && self.tls.write_tls(&mut part).map_err(broken)? > 0 {}
        Ok(part.0)
    }

    fn take_grants(&mut self) {
        while let Some(word) = self.word().filter(|word| word & GRANT != 0) {
            let credit = self.credit.unwrap_or(0) + i64::from(word & !GRANT);
            // Whatever the peer grants, our own buffers stay bounded.
            self.credit = Some(credit.min(MAX_CREDIT));
            self.taken += WORD;
        }
    }

    fn word(&self) -> Option<u32> {
        let bytes = self.inbox[self.taken..].first_chunk()?;
        Some(u32::from_le_bytes(*bytes))
    }
}

/// A vector that takes no more than its limit.
struct Bounded(Vec<u8>, usize);

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let room = self.1.saturating_sub(self.0.len());
        self.0.write(&bytes[..bytes.len().min(room)])
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

fn explain(error: rustls::Error) -> Error {
    match error {
        // The words of our own verifier.
        rustls::Error::General(refusal) => Error::Certificate(refusal),
        rustls::Error::NoApplicationProtocol => Error::Version,
        rustls::Error::DecryptError => Error::Transport(NOT_AUTHENTIC.into()),
        other => Error::Transport(format!("TLS failed: {other}")),
    }
}

fn broken(error: std::io::Error) -> Error {
    Error::Transport(format!("TLS failed: {error}"))
}

const LOST: &str = "messages are missing: the stream dropped them, was purged or lost its leader";
const NOT_AUTHENTIC: &str = "a message is not authentic: it was altered, or is of another session";

/// The version of what is inside TLS.
const ALPN: &[u8] = b"tcmesh-nats/1";
const WORD: usize = 4;
const GRANT: u32 = 1 << 31;
/// NATS takes whatever it is given, so this is what keeps a backlog in the origin's log and out of
/// the stream, where retention would drop it.
const WINDOW: u32 = 512 << 10;
/// Added to each frame's length, so that the window bounds messages as well as bytes.
const FRAME_COST: u32 = 1 << 10;
const MAX_CREDIT: i64 = 16 << 20;

#[cfg(test)]
mod tests;
