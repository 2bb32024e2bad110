//! Carries the applications' futex to the runtime, which cannot wait on one.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::task::Waker;
use std::time::Duration;

use cachecore::internal::Bell;

/// Its thread ends soon after it is dropped.
pub(crate) struct Listener {
    shared: Arc<Shared>,
    waker: Waker,
}

impl Listener {
    pub(crate) fn start(bell: Bell) -> io::Result<Self> {
        let waker = Waker::noop().clone();
        let shared = Arc::new(Shared {
            rung: AtomicBool::new(true),
            waker: Mutex::new(waker.clone()),
        });
        let weak = Arc::downgrade(&shared);
        std::thread::Builder::new()
            .name("bell".into())
            .spawn(move || listen(&bell, &weak))?;
        Ok(Self { shared, waker })
    }

    /// Whether there is news. If not, `waker` is woken when there is.
    pub(crate) fn poll(&mut self, waker: &Waker) -> bool {
        if !self.waker.will_wake(waker) {
            self.waker = waker.clone();
            *self
                .shared
                .waker
                .lock()
                .unwrap_or_else(PoisonError::into_inner) = waker.clone();
        }
        self.shared.rung.load(Relaxed) && self.shared.rung.swap(false, Acquire)
    }
}

struct Shared {
    rung: AtomicBool,
    waker: Mutex<Waker>,
}

fn listen(bell: &Bell, listener: &Weak<Shared>) {
    let (mut seen, mut busy) = (bell.head(), false);
    loop {
        let rung = bell.wait(seen, busy, LOOK_ANYWAY);
        let head = bell.head();
        (seen, busy) = (head, head != seen);
        let Some(shared) = listener.upgrade() else {
            return;
        };
        if rung || busy {
            shared.rung.store(true, Release);
            shared
                .waker
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .wake_by_ref();
        }
    }
}

/// A caller may be killed between its append and its ring.
const LOOK_ANYWAY: Duration = Duration::from_millis(250);
