//! What an agent or a gateway supplies to the daemon.

use std::task::{Context, Poll};

use super::{LinkStatus, Links, Setup};
use crate::protocol::{Member, Settings};

pub type HostError = Box<dyn std::error::Error + Send + Sync>;

/// The part of a daemon that differs between agent and gateway. No method may block.
pub trait Host: Send + 'static {
    /// Milliseconds on a clock that never steps and counts suspend.
    fn now(&self) -> u64;

    /// Builds the member: at first, and after each [`Wake::Restart`]. By then the old member is
    /// dropped and its links are closed. It may wait; peers get no answer meanwhile.
    fn start(
        &mut self,
        seed: u64,
        settings: Settings,
    ) -> impl Future<Output = Result<Member, HostError>> + Send;

    /// Polled once in every round, so `Pending` should be cheap. After `Ready`, another round
    /// follows as soon as the packets of this one have left.
    fn poll_wake(&mut self, _cx: &mut Context<'_>) -> Poll<Wake> {
        Poll::Pending
    }

    /// Called after each round of events, and at least four times a second. The round's packets leave
    /// only after it returns. What it makes the member say is sent with them.
    fn after_round(&mut self, _now: u64, _member: &mut Member, _links: &Links) {}

    /// For reports: the links that the host makes over another transport, or fails to.
    fn links(&self) -> Vec<LinkStatus> {
        Vec::new()
    }

    /// A reload has been accepted.
    fn reloaded(&mut self, _setup: &Setup) {}
}

/// Why the host wants a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// The log may have grown, or [`Host::after_round`] has something to do.
    Work,
    /// The member's log is gone: drop every link and call [`Host::start`] again.
    Restart,
}
