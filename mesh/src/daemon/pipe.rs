//! The seam between the pump and a transport.

use std::task::{Context, Poll};

use crate::link::Error;

/// One link: whole frames, in order and without gaps, to and from one authenticated peer.
///
/// QUIC links are pipes. Another transport hands its own to [`Handle::attach`](super::Handle::attach).
pub trait Pipe: Send {
    /// The next frame. The transport refuses one past `MAX_FRAME` before it allocates.
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<&[u8], Error>>;

    /// Whether [`push`](Self::push) may be called. While false, `poll_flush` must be pending.
    fn has_room(&self) -> bool;

    fn push(&mut self, frame: &[u8]);

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>>;

    /// The member has forgotten the link. The transport logs `why` and, if it can, links again.
    fn close(self: Box<Self>, why: Error);
}
