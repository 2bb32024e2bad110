//! The state machine's entry points.
#![allow(unused_variables, clippy::todo)]

use super::*;

/// One node or gateway of the mesh. After any call that feeds it, drain `poll_event`, look at
/// `poll_confirmations` and re-arm the timer from `poll_timeout`.
pub struct Member {}

impl Member {
    /// An agent. `seed` is a fresh random number for each member built.
    pub fn node(
        now: u64,
        seed: u64,
        settings: Settings,
        source: Box<dyn Source>,
        sink: Box<dyn Sink>,
    ) -> Result<Self, SettingsError> {
        settings.check()?;
        todo!()
    }
    /// A gateway that only relays.
    pub fn gateway(now: u64, seed: u64, settings: Settings) -> Result<Self, SettingsError> {
        todo!()
    }
    /// A gateway that is also an origin.
    pub fn feed(
        now: u64,
        seed: u64,
        settings: Settings,
        source: Box<dyn Source>,
    ) -> Result<Self, SettingsError> {
        todo!()
    }
    pub fn settings(&self) -> &Settings {
        todo!()
    }
    pub fn reconfigure(&mut self, now: u64, settings: Settings) -> Result<(), SettingsError> {
        todo!()
    }
    /// Several links to one peer may be up at once; the newest is preferred.
    pub fn link_up(&mut self, now: u64, link: LinkId, peer: Peer) -> Result<(), Violation> {
        todo!()
    }
    /// Unknown links are ignored, here and in every other call.
    pub fn link_down(&mut self, now: u64, link: LinkId) {
        todo!()
    }
    /// One whole frame, without the transport's length prefix.
    pub fn handle_frame(&mut self, now: u64, link: LinkId, frame: &[u8]) -> Result<(), Violation> {
        todo!()
    }
    /// The source's head may have moved.
    pub fn handle_append(&mut self, now: u64) {
        todo!()
    }
    /// Harmless when called early.
    pub fn handle_timeout(&mut self, now: u64) {
        todo!()
    }
    /// When `handle_timeout` is next due.
    pub fn poll_timeout(&self) -> u64 {
        todo!()
    }
    pub fn poll_event(&mut self) -> Option<Event> {
        todo!()
    }
    /// The next frame for `link`. May raise events for other links.
    pub fn poll_transmit(&mut self, now: u64, link: LinkId) -> Option<Vec<u8>> {
        todo!()
    }
    /// `None` if nothing changed since the last poll.
    pub fn poll_confirmations(&mut self) -> Option<Confirmations<'_>> {
        todo!()
    }
    /// Returns the display name of the node that was retired.
    pub fn retire(&mut self, now: u64, name: &str) -> Result<String, RetireError> {
        todo!()
    }
    /// The same as in `status`, without building one.
    pub fn caught_up(&self) -> bool {
        todo!()
    }
    pub fn status(&self, now: u64) -> Status {
        todo!()
    }
}
