//! Frames on one QUIC stream: a 32-bit little-endian length, then that many bytes.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use quinn::{ReadError, RecvStream, SendStream, WriteError};

use super::{Connection, Error};

/// Both directions of a stream. All progress lives in its buffers, so any call may be abandoned.
#[derive(Debug)]
pub struct Framed {
    connection: Connection,
    send: SendStream,
    recv: RecvStream,
    limit: usize,
    /// `inbox[taken..filled]` has arrived and has not been handed out.
    inbox: Vec<u8>,
    taken: usize,
    filled: usize,
    outbox: Vec<u8>,
}

impl Framed {
    /// Opens the stream. The far end sees it with the first frame. Longer frames than `limit` are refused.
    pub async fn open(connection: Connection, limit: usize) -> Result<Self, Error> {
        let streams = connection.quic().open_bi().await;
        let streams = streams.map_err(|error| connection.explain(error))?;
        Ok(Self::new(connection, streams, limit))
    }

    /// Takes the stream that the far end opened.
    pub async fn accept(connection: Connection, limit: usize) -> Result<Self, Error> {
        let streams = connection.quic().accept_bi().await;
        let streams = streams.map_err(|error| connection.explain(error))?;
        Ok(Self::new(connection, streams, limit))
    }

    fn new(connection: Connection, (send, recv): (SendStream, RecvStream), limit: usize) -> Self {
        Self {
            connection,
            send,
            recv,
            limit,
            inbox: vec![0; INBOX_BYTES],
            taken: 0,
            filled: 0,
            outbox: Vec::new(),
        }
    }

    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    /// The next whole frame.
    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<&[u8], Error>> {
        loop {
            let held = &self.inbox[self.taken..self.filled];
            let length = held
                .first_chunk()
                .map_or(0, |prefix| u32::from_le_bytes(*prefix) as usize);
            if length > self.limit {
                let limit = self.limit;
                return Poll::Ready(Err(Error::Oversized { length, limit }));
            }
            let whole = PREFIX_BYTES + length;
            if held.len() >= whole {
                self.taken += whole;
                return Poll::Ready(Ok(&self.inbox[self.taken - length..self.taken]));
            }
            ready!(self.poll_fill(cx, whole))?;
        }
    }

    /// Reads more, into a buffer with room for the `whole` of the frame that has begun.
    fn poll_fill(&mut self, cx: &mut Context<'_>, whole: usize) -> Poll<Result<(), Error>> {
        if self.taken > 0 {
            self.inbox.copy_within(self.taken..self.filled, 0);
            self.filled -= std::mem::take(&mut self.taken);
        }
        if self.inbox.len() < whole {
            self.inbox.resize(whole, 0);
        }
        let read = ready!(self.recv.poll_read(cx, &mut self.inbox[self.filled..]));
        Poll::Ready(match read {
            Ok(0) => Err(Error::Closed("its stream ended".into())),
            Ok(count) => {
                self.filled += count;
                Ok(())
            }
            Err(ReadError::ConnectionLost(error)) => Err(self.connection.explain(error)),
            Err(other) => Err(Error::Closed(other.to_string())),
        })
    }

    /// Back-pressure: while this is false, a caller with more to say keeps it to itself.
    pub fn has_room(&self) -> bool {
        self.outbox.len() < OUTBOX_BYTES
    }

    /// Queues a frame. Frames queued together leave in one write.
    pub fn push(&mut self, frame: &[u8]) {
        let length = u32::try_from(frame.len()).unwrap_or(u32::MAX);
        self.outbox.extend_from_slice(&length.to_le_bytes());
        self.outbox.extend_from_slice(frame);
    }

    /// Hands the queued frames to QUIC. Pending while the far end's window is full.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        while !self.outbox.is_empty() {
            match ready!(Pin::new(&mut self.send).poll_write(cx, &self.outbox)) {
                Ok(count) => drop(self.outbox.drain(..count)),
                Err(WriteError::ConnectionLost(error)) => {
                    return Poll::Ready(Err(self.connection.explain(error)));
                }
                Err(other) => return Poll::Ready(Err(Error::Closed(other.to_string()))),
            }
        }
        Poll::Ready(Ok(()))
    }

    pub async fn send(&mut self, frame: &[u8]) -> Result<(), Error> {
        self.push(frame);
        poll_fn(|cx| self.poll_flush(cx)).await
    }

    pub async fn receive(&mut self) -> Result<Vec<u8>, Error> {
        poll_fn(|cx| self.poll_frame(cx).map_ok(<[u8]>::to_vec)).await
    }
}

const PREFIX_BYTES: usize = 4;
const INBOX_BYTES: usize = 16 << 10;
const OUTBOX_BYTES: usize = 64 << 10;
