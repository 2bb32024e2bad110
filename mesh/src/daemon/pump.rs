//! The hot path: the one task that owns the member and moves frames between it and the pipes.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{self, Context, Poll, Waker};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep, sleep};

use super::handle::Input;
use super::{Host, Links, Pipe, Wake};
use crate::link::Error;
use crate::protocol::{Event, LinkId, Member, Peer, Violation};

pub(super) struct Pump {
    pub member: Member,
    links: Links,
    slots: BTreeMap<LinkId, Slot>,
    /// Taken by the member, and waiting for a round to give them a waker.
    arrivals: Vec<(LinkId, Box<dyn Pipe>)>,
    last_link: u64,
    timer: Pin<Box<Sleep>>,
    /// When the timer fires, on the host's clock.
    timer_due: u64,
}

/// What the pump cannot do by itself.
pub(super) enum Turn {
    Input(Input),
    Restart,
}

impl Pump {
    pub fn new(member: Member, links: Links) -> Self {
        Self {
            member,
            links,
            slots: BTreeMap::new(),
            arrivals: Vec::new(),
            last_link: 0,
            timer: Box::pin(sleep(Duration::ZERO)),
            timer_due: u64::MAX,
        }
    }

    pub fn attach(&mut self, now: u64, peer: Peer, pipe: Box<dyn Pipe>) {
        self.last_link += 1;
        let link = LinkId(self.last_link);
        match self.member.link_up(now, link, peer) {
            Ok(()) => self.arrivals.push((link, pipe)),
            Err(violation) => pipe.close(explain(violation)),
        }
    }

    pub fn close_all(self, why: &Error) {
        let arrivals = self.arrivals.into_iter().map(|(_, pipe)| pipe);
        for pipe in arrivals.chain(self.slots.into_values().map(|slot| slot.pipe)) {
            pipe.close(why.clone());
        }
    }

    /// One round. Its work is bounded; if more remains, it asks for another, so that quinn's tasks
    /// get their turn in between. It must always be called from the same task.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        host: &mut impl Host,
        inputs: &mut mpsc::Receiver<Input>,
    ) -> Poll<Turn> {
        if let Poll::Ready(input) = inputs.poll_recv(cx) {
            return Poll::Ready(Turn::Input(input.unwrap_or(Input::Stop)));
        }
        for (link, pipe) in self.arrivals.drain(..) {
            self.slots.insert(link, Slot::new(pipe, cx.waker()));
        }
        match host.poll_wake(cx) {
            Poll::Ready(Wake::Restart) => return Poll::Ready(Turn::Restart),
            Poll::Ready(Wake::Work) => {
                self.member.handle_append(host.now());
                cx.waker().wake_by_ref();
            }
            Poll::Pending => {}
        }
        self.receive(host);
        // Judged by the host's clock in every round, since tokio's stands still during suspend.
        let now = host.now();
        if now >= self.member.poll_timeout() {
            self.member.handle_timeout(now);
        }
        self.transmit(host);
        host.after_round(host.now(), &mut self.member, &self.links);
        if self.take_events(host) {
            self.transmit(host);
            cx.waker().wake_by_ref();
        }
        self.arm_timer(cx, host.now());
        Poll::Pending
    }

    fn receive(&mut self, host: &impl Host) {
        let mut broken = Vec::new();
        for (&link, slot) in &mut self.slots {
            if slot.bell.take()
                && let Err(why) = slot.receive(link, &mut self.member, host)
            {
                broken.push((link, why));
            }
        }
        self.close(broken, host);
    }

    fn transmit(&mut self, host: &impl Host) {
        self.take_events(host);
        for _ in 0..PASSES_PER_ROUND {
            let mut broken = Vec::new();
            for (&link, slot) in &mut self.slots {
                if let Err(why) = slot.transmit(link, &mut self.member, host) {
                    broken.push((link, why));
                }
            }
            self.close(broken, host);
            if !self.take_events(host) {
                return;
            }
        }
        let waiting = self.slots.values().filter(|slot| slot.has_more);
        waiting.for_each(|slot| slot.waker.wake_by_ref());
    }

    /// Whether there were any.
    fn take_events(&mut self, host: &impl Host) -> bool {
        let mut any = false;
        while let Some(event) = self.member.poll_event() {
            any = true;
            match event {
                Event::Transmit(link) => {
                    if let Some(slot) = self.slots.get_mut(&link) {
                        slot.has_more = true;
                    }
                }
                Event::Close(link, why) => {
                    self.close([(link, Error::Unwelcome(why.to_string()))], host);
                }
            }
        }
        any
    }

    fn close(&mut self, broken: impl IntoIterator<Item = (LinkId, Error)>, host: &impl Host) {
        for (link, why) in broken {
            self.member.link_down(host.now(), link);
            if let Some(slot) = self.slots.remove(&link) {
                slot.pipe.close(why);
            }
        }
    }

    /// The timer is moved only to an earlier time, or after it has fired. A round too many is
    /// harmless, and far cheaper than moving it for each frame.
    fn arm_timer(&mut self, cx: &mut Context<'_>, now: u64) {
        let wait = self.member.poll_timeout().saturating_sub(now);
        let wait = wait.clamp(1, MAX_SLEEP_MS);
        let due = now.saturating_add(wait);
        if due < self.timer_due || self.timer.is_elapsed() {
            self.timer_due = due;
            let deadline = Instant::now() + Duration::from_millis(wait);
            self.timer.as_mut().reset(deadline);
        }
        if self.timer.as_mut().poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
    }
}

struct Slot {
    pipe: Box<dyn Pipe>,
    bell: Arc<Bell>,
    /// Rings `bell`.
    waker: Waker,
    /// The member has not yet run out of frames for this link.
    has_more: bool,
    unflushed: bool,
}

impl Slot {
    fn new(pipe: Box<dyn Pipe>, pump: &Waker) -> Self {
        let bell = Arc::new(Bell {
            rung: AtomicBool::new(true),
            pump: pump.clone(),
        });
        Self {
            pipe,
            waker: bell.clone().into(),
            bell,
            has_more: true,
            unflushed: true,
        }
    }

    fn receive(
        &mut self,
        link: LinkId,
        member: &mut Member,
        host: &impl Host,
    ) -> Result<(), Error> {
        let mut cx = Context::from_waker(&self.waker);
        let mut bytes = 0;
        for _ in 0..FRAMES_PER_ROUND {
            let Poll::Ready(frame) = self.pipe.poll_frame(&mut cx)? else {
                return Ok(());
            };
            // The clock is read after the frame has come, or the member would take its news for
            // older than it is.
            member
                .handle_frame(host.now(), link, frame)
                .map_err(explain)?;
            bytes += frame.len();
            if bytes >= BYTES_PER_ROUND {
                break;
            }
        }
        self.waker.wake_by_ref();
        Ok(())
    }

    /// Frames are asked for only while the pipe has room, so a slow peer's backlog stays in the log.
    fn transmit(
        &mut self,
        link: LinkId,
        member: &mut Member,
        host: &impl Host,
    ) -> Result<(), Error> {
        while self.has_more && self.pipe.has_room() {
            match member.poll_transmit(host.now(), link) {
                Some(frame) => {
                    self.pipe.push(&frame);
                    self.unflushed = true;
                }
                None => self.has_more = false,
            }
        }
        if self.unflushed {
            let mut cx = Context::from_waker(&self.waker);
            self.unflushed = self.pipe.poll_flush(&mut cx)?.is_pending();
        }
        if self.has_more && self.pipe.has_room() {
            self.waker.wake_by_ref();
        }
        Ok(())
    }
}

/// Wakes the pump and remembers for which link, so that a round reads only those with news.
struct Bell {
    rung: AtomicBool,
    pump: Waker,
}

impl Bell {
    fn take(&self) -> bool {
        // Acquire pairs with the Release in `wake_by_ref`, for a pipe that is fed by another thread.
        self.rung.load(Ordering::Relaxed) && self.rung.swap(false, Ordering::Acquire)
    }
}

impl task::Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.rung.store(true, Ordering::Release);
        self.pump.wake_by_ref();
    }
}

fn explain(violation: Violation) -> Error {
    match violation {
        Violation::Malformed => Error::Malformed("it cannot be decoded".into()),
        other => Error::Violation(other.to_string()),
    }
}

/// Per link, so that a flood on one delays the others only briefly.
const FRAMES_PER_ROUND: usize = 256;
const BYTES_PER_ROUND: usize = 256 << 10;
const PASSES_PER_ROUND: usize = 4;
/// Bounds how late the member learns that the host has slept.
const MAX_SLEEP_MS: u64 = 250;
