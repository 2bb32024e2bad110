//! Readiness and the watchdog, for a daemon that systemd runs. Without `NOTIFY_SOCKET` this does nothing.

use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::sleep;

/// Tells systemd when `answers` is first true, and then feeds the watchdog for as long as it is.
/// Call it inside the daemon's runtime, so that a stuck thread starves the watchdog too.
///
/// Ready does not mean in sync: one host that is down would then fail the start of all the others.
pub fn attend<F: Future<Output = bool> + Send>(answers: impl Fn() -> F + Send + 'static) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    tokio::spawn(async move {
        while !answers().await {
            sleep(START_POLL).await;
        }
        if let Err(error) = sd_notify::notify(false, &[NotifyState::Ready]) {
            return tracing::warn!("cannot tell systemd that this daemon is ready: {error}");
        }
        let mut limit_us = 0;
        while sd_notify::watchdog_enabled(false, &mut limit_us) {
            if answers().await {
                // A lost message is made up for by the next.
                let _ = sd_notify::notify(false, &[NotifyState::Watchdog]);
            }
            sleep(Duration::from_micros(limit_us) / FEEDS_PER_LIMIT).await;
        }
    });
}

const START_POLL: Duration = Duration::from_millis(20);
const FEEDS_PER_LIMIT: u32 = 4;
