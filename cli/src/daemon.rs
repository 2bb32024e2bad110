//! What the daemons share: their log, their runtime and how they are told to stop.

use std::future::Future;
use std::io::{self, IsTerminal};

use tcmesh_gateway::postgres;
use tcmesh_mesh::daemon::{self, Daemon, HostError, Setup};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::exit::Failure;

/// Sends `tracing` events to standard error, from the level that `TCMESH_LOG` names (default `info`),
/// in the format that `TCMESH_LOG_FORMAT` names (default `text`).
pub fn start_log() -> Result<(), Failure> {
    let level = match variable("TCMESH_LOG") {
        Some(text) => text.parse().map_err(|_| {
            Failure::usage(format_args!("TCMESH_LOG ({text}) is not a level"))
                .help("use off, error, warn, info, debug or trace")
        })?,
        None => LevelFilter::INFO,
    };
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_ansi(io::stderr().is_terminal() && variable("NO_COLOR").is_none())
        .with_writer(io::stderr)
        // Reporting a failed write would panic if standard error is the thing that failed.
        .log_internal_errors(false);
    let lines = match choice("TCMESH_LOG_FORMAT", ["text", "json"])? {
        "json" => lines.json().flatten_event(true).boxed(),
        _ => lines.boxed(),
    };
    // Anyone who can send a packet can make quinn warn, as often as they like.
    let quinn = match level {
        LevelFilter::TRACE => level,
        _ => level.min(LevelFilter::ERROR),
    };
    let filter = Targets::new()
        .with_default(level)
        // Its events can hold credentials, and the gateway reports the same in its own words.
        .with_target("async_nats", LevelFilter::OFF)
        .with_target("quinn", quinn);
    let log = tracing_subscriber::registry().with(lines).with(filter);
    log.try_init().map_err(Failure::other)
}

/// Takes a member's port, obeying `TCMESH_GSO`, lets signals stop and reload it, and keeps systemd
/// informed. Call it inside [`block_on`].
pub fn bind(
    setup: Setup,
    reload: impl Fn() -> Result<Setup, HostError> + Send + Sync + 'static,
) -> Result<Daemon, Failure> {
    let gso = choice("TCMESH_GSO", ["on", "off"])? == "on";
    let mut daemon = Daemon::bind(setup.with_gso(gso), reload)?;
    daemon.catch_signals()?;
    let handle = daemon.handle();
    crate::systemd::attend(move || {
        let handle = handle.clone();
        async move { handle.report().await.is_ok() }
    });
    Ok(daemon)
}

/// Runs `future` on a runtime of one thread, which is the faster kind for sparse messages.
pub fn block_on<T>(future: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|cause| Failure::other(format_args!("cannot start the runtime: {cause}")))?;
    let result = runtime.block_on(future);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// Catches SIGTERM and SIGINT from now on. The future ends at the first. Call it inside [`block_on`].
pub fn stop_signal() -> Result<impl Future<Output = ()>, Failure> {
    let catch = |kind| {
        signal(kind).map_err(|cause| Failure::other(format_args!("cannot catch signals: {cause}")))
    };
    let (mut terminate, mut interrupt) = (
        catch(SignalKind::terminate())?,
        catch(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

impl From<daemon::Error> for Failure {
    fn from(error: daemon::Error) -> Self {
        let refused = matches!(&error, daemon::Error::Host(cause)
            if cause.downcast_ref().is_some_and(postgres::Error::is_in_settings));
        match error.is_in_settings() || refused {
            true => Self::usage(error),
            false => Self::other(error),
        }
    }
}

/// Which of `choices` the variable holds; the first if it is unset.
pub(crate) fn choice(name: &str, choices: [&'static str; 2]) -> Result<&'static str, Failure> {
    let Some(text) = variable(name) else {
        return Ok(choices[0]);
    };
    let chosen = choices
        .iter()
        .find(|choice| choice.eq_ignore_ascii_case(&text));
    chosen.copied().ok_or_else(|| {
        Failure::usage(format_args!("{name} cannot be {text}"))
            .help(format_args!("use {}", choices.join(" or ")))
    })
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|text| !text.is_empty())
}
