//! The invalidation protocol, as a state machine without I/O or clock.
//!
//! ```text
//!   link_up, link_down, handle_frame ─┐            ┌─ poll_event, poll_transmit
//!   handle_append, handle_timeout ────┼─ Member ───┼─ poll_timeout
//!   reconfigure, retire ──────────────┘   │  │     └─ poll_confirmations, status
//!                                    Source  Sink
//! ```
//!
//! Every `now` is in milliseconds of a clock that never steps and counts suspend. Read it afresh
//! for each call, and for a frame only after the frame has arrived.
//!
//! `docs/protocol.md` gives the wire format and the reasons.

mod buffer;
mod confirm;
mod cursor;
mod directory;
mod frontier;
mod heartbeat;
mod host;
mod identity;
mod link;
mod member;
mod output;
mod own_card;
mod pace;
mod receive;
mod retire;
mod roster;
mod route;
mod settings;
mod status;
mod stream;
#[cfg(test)]
mod tests;
mod time;
mod wire;

pub use host::{Batch, ClearCause, Cursor, MAX_ORIGINS, Op, Sink, Source};
pub use identity::{BadDomainId, DomainId, LinkId, MAX_NAME, Origin, Peer, Role};
pub use member::Member;
pub use output::{
    CloseReason, Confirmations, Counters, Event, GatewayStatus, OriginStatus, PeerStatus,
    RetireError, Row, Status, Violation,
};
pub use settings::{Cousin, Gateway, Settings, SettingsError};

/// The first byte of every frame.
pub const VERSION: u8 = 1;
/// The largest frame. A transport checks a length against it before allocating.
pub const MAX_FRAME: usize = 256 << 10;
