//! What the daemons share: their log, their runtime and how they are told to stop.

use std::future::Future;
use std::io::{self, IsTerminal};

use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use crate::exit::Failure;

/// Sends `tracing` events to standard error, from the level that `TCMESH_LOG` names (default `info`).
pub fn start_log() -> Result<(), Failure> {
    let level = match std::env::var("TCMESH_LOG") {
        Ok(text) if !text.is_empty() => text.parse().map_err(|_| {
            Failure::usage(format_args!("TCMESH_LOG ({text}) is not a level"))
                .help("use off, error, warn, info, debug or trace")
        })?,
        _ => LevelFilter::INFO,
    };
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(io::stderr)
        // Reporting a failed write would panic if standard error is the thing that failed.
        .log_internal_errors(false)
        .try_init()
        .map_err(Failure::other)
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
