//! Talking to a running daemon from elsewhere: signals, a monitor, another transport.

use std::io;
use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, mpsc, oneshot, watch};
use tokio::task::{JoinSet, spawn_blocking};

use super::{Error, HostError, LinkStatus, Pipe, Setup};
use crate::cert::Expiry;
use crate::link;
use crate::protocol::{Peer, Status};

/// A way into a daemon, for any task or thread.
#[derive(Clone)]
pub struct Handle {
    inputs: mpsc::Sender<Input>,
    /// Locked for a whole reload, so that an older reading never lands after a newer one.
    loader: Arc<Mutex<Loader>>,
    refusal: watch::Sender<Option<String>>,
}

type Loader = Arc<dyn Fn() -> Result<Setup, HostError> + Send + Sync>;

/// A daemon's state, for operators.
#[derive(Clone, Debug)]
pub struct Report {
    pub status: Status,
    pub links: Vec<LinkStatus>,
    pub expiries: Vec<Expiry>,
    /// Why the last reload was refused, if it was.
    pub refused_reload: Option<String>,
}

pub(super) enum Input {
    Attach(Peer, Box<dyn Pipe>),
    Reconfigure(Box<Setup>, oneshot::Sender<Result<(), Error>>),
    Report(oneshot::Sender<Report>),
    SocketFailed,
    Stop,
}

impl Handle {
    pub(super) fn new(inputs: mpsc::Sender<Input>, loader: Loader) -> Self {
        let loader = Arc::new(Mutex::new(loader));
        Self {
            inputs,
            loader,
            refusal: watch::Sender::new(None),
        }
    }

    pub(super) fn refused_reload(&self) -> Option<String> {
        self.refusal.borrow().clone()
    }

    pub async fn report(&self) -> Result<Report, Error> {
        self.ask(Input::Report).await
    }

    /// Reads topology and certificates again, and logs the result. On an error nothing changes.
    pub async fn reload(&self) -> Result<(), Error> {
        let result = self.try_reload().await;
        self.refusal
            .send_replace(result.as_ref().err().map(Error::to_string));
        match &result {
            Ok(()) => tracing::info!("reloaded the topology and the certificates"),
            Err(error) => tracing::error!("reload refused, and the old settings stay: {error}"),
        }
        result
    }

    async fn try_reload(&self) -> Result<(), Error> {
        let turn = self.loader.lock().await;
        let loader = turn.clone();
        let loaded = spawn_blocking(move || loader()).await;
        let loaded = loaded.map_err(|panic| Error::Host(panic.into()))?;
        let setup = Box::new(loaded.map_err(Error::Host)?);
        self.ask(|reply| Input::Reconfigure(setup, reply)).await?
    }

    /// Gives the member a link. The caller vouches for `peer`. If the link cannot be taken, now or
    /// later, the pipe is closed.
    pub fn attach(&self, peer: Peer, pipe: Box<dyn Pipe>) {
        match self.inputs.try_reserve() {
            Ok(place) => place.send(Input::Attach(peer, pipe)),
            Err(_) => pipe.close(link::Error::Unwelcome("the daemon is too busy".into())),
        }
    }

    /// Asks the daemon to stop. It has done so when `Daemon::run` returns.
    pub async fn stop(&self) {
        self.send(Input::Stop).await;
    }

    /// A daemon that has ended needs no telling.
    pub(super) async fn send(&self, input: Input) {
        let _ = self.inputs.send(input).await;
    }

    async fn ask<T>(&self, request: impl FnOnce(oneshot::Sender<T>) -> Input) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        self.send(request(reply)).await;
        answer.await.map_err(|_| Error::NotRunning)
    }

    /// One task for each job, so that a reload stuck on a file never delays a stop.
    pub(super) fn obey_signals(&self, tasks: &mut JoinSet<()>) -> io::Result<()> {
        for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
            let (mut stop, handle) = (signal(kind)?, self.clone());
            tasks.spawn(async move {
                stop.recv().await;
                handle.stop().await;
            });
        }
        let (mut hangup, handle) = (signal(SignalKind::hangup())?, self.clone());
        tasks.spawn(async move {
            while hangup.recv().await.is_some() {
                let _ = handle.reload().await;
            }
        });
        Ok(())
    }
}
