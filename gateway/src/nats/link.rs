//! A session joined to NATS: the pipe that the pump reads and writes.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use async_nats::message::OutboundMessage;
use async_nats::{Client, Subject};
use bytes::Bytes;
use futures_util::SinkExt;
use rustls_pki_types::CertificateDer;
use tcmesh_mesh::daemon::Pipe;
use tcmesh_mesh::link::Error;
use tokio::sync::mpsc;

use super::envelope::{Address, Body, Envelope};
use super::session::{Receipt, Session};
use super::stream::Stream;

/// Names a session: the far end, and the number that the dialler drew.
pub(super) type Key = (Address, u64);

/// A part's number and bytes.
pub(super) type Part = (u64, Bytes);

/// What a link tells the switchboard. It says each at most once, which bounds their channel.
pub(super) enum Note {
    Duplicate,
    Ended(Error),
}

pub(super) struct Link {
    session: Session,
    key: Key,
    own: Address,
    client: Client,
    subject: Subject,
    part_limit: usize,
    inbox: mpsc::Receiver<Part>,
    notes: mpsc::UnboundedSender<(Key, Note)>,
    saw_duplicate: bool,
}

impl Link {
    /// Also returns where the parts that arrive are to be put. Dropping that ends the link.
    pub fn new(
        session: Session,
        key: Key,
        stream: &Stream,
        notes: mpsc::UnboundedSender<(Key, Note)>,
    ) -> (Self, mpsc::Sender<Part>) {
        let (parts, inbox) = mpsc::channel(MAX_WAITING_PARTS);
        let link = Self {
            session,
            key,
            own: stream.address,
            client: stream.client.clone(),
            subject: stream.subjects.link(key.0),
            part_limit: stream.part_limit,
            inbox,
            notes,
            saw_duplicate: false,
        };
        (link, parts)
    }

    /// Returns the certificates that the peer has proved to be its own.
    pub async fn handshake(&mut self) -> Result<Vec<CertificateDer<'static>>, Error> {
        loop {
            poll_fn(|cx| self.poll_send(cx)).await?;
            if let Some(chain) = self.session.established() {
                return Ok(chain.to_vec());
            }
            if self.session.has_frame()? {
                return Err(Error::Malformed("it came before the first grant".into()));
            }
            poll_fn(|cx| self.poll_receive(cx)).await?;
        }
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let (number, bytes) = ready!(self.inbox.poll_recv(cx)).ok_or(Error::Abandoned)?;
        if self.session.receive(number, &bytes)? == Receipt::Duplicate && !self.saw_duplicate {
            self.saw_duplicate = true;
            let _ = self.notes.send((self.key, Note::Duplicate));
        }
        Poll::Ready(Ok(()))
    }

    /// Asks for no receipt from the stream: the peer sees a loss at the next heartbeat.
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let refused = |cause| Error::Transport(format!("cannot publish: {cause}"));
        while self.session.has_part()? {
            ready!(self.client.poll_ready_unpin(cx)).map_err(refused)?;
            let (from, session) = (self.own, self.key.1);
            let part = self.session.write_part(self.part_limit, |number| {
                let body = Body::Part { session, number };
                Envelope { from, body }.encode()
            })?;
            let message = OutboundMessage {
                subject: self.subject.clone(),
                reply: None,
                payload: part.into(),
                headers: None,
            };
            self.client.start_send_unpin(message).map_err(refused)?;
        }
        Poll::Ready(Ok(()))
    }
}

impl Pipe for Link {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<&[u8], Error>> {
        while !self.session.has_frame()? {
            if self.poll_receive(cx)?.is_pending() {
                // The pump flushes only what it has pushed, and a grant may be waiting.
                ready!(self.poll_send(cx))?;
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(self.session.frame()))
    }

    fn has_room(&self) -> bool {
        self.session.has_credit()
    }

    fn push(&mut self, frame: &[u8]) {
        self.session.push(frame);
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        ready!(self.poll_send(cx))?;
        match self.has_room() {
            true => Poll::Ready(Ok(())),
            // Credit comes through the inbox, for which `poll_frame` has left the same waker.
            false => Poll::Pending,
        }
    }

    fn close(self: Box<Self>, why: Error) {
        let _ = self.notes.send((self.key, Note::Ended(why)));
    }
}

/// More than a peer's credit allows, even in the smallest parts.
const MAX_WAITING_PARTS: usize = 4096;
