//! The node as other threads reach it: the monitor, the console, robots and HTTP clients.

mod http;
mod records;
mod status;

use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::mpsc::sync_channel;
use std::time::Duration;

use tcmesh_monitor::Error;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use crate::commands::MAX_WAIT;
use crate::setup::Setup;
use crate::store::{Password, Store};

/// Passes work to the node's thread.
#[derive(Clone)]
pub struct Handle {
    jobs: mpsc::Sender<Job>,
    password: Option<Password>,
    http_address: SocketAddr,
}

type Job = Box<dyn FnOnce(Rc<Store>) -> Pin<Box<dyn Future<Output = ()>>> + Send>;

impl Handle {
    /// Where the monitor and [`Handle::routes`] belong.
    pub fn http_address(&self) -> SocketAddr {
        self.http_address
    }

    /// Whether the node's thread is running.
    pub async fn is_alive(&self) -> bool {
        self.run(async |_| ()).await.is_some()
    }

    pub(crate) fn new(setup: &Setup) -> (Self, Inbox) {
        let (jobs, inbox) = mpsc::channel(MAX_JOBS);
        let handle = Self {
            jobs,
            password: setup.password.clone(),
            http_address: SocketAddr::new(setup.ips[0], setup.card.http_port),
        };
        (handle, Inbox(inbox))
    }

    /// `None` if the node has stopped.
    async fn run<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&Store) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = oneshot::channel();
        let job = job(work, |result| drop(sender.send(result)));
        self.jobs.send(job).await.ok()?;
        result.await.ok()
    }

    /// For threads that may block.
    fn wait_for<T: Send + 'static>(
        &self,
        limit: Duration,
        work: impl AsyncFnOnce(&Store) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (sender, result) = sync_channel(1);
        let sent = (self.jobs).try_send(job(work, move |result| drop(sender.send(result))));
        let result = sent.ok().and_then(|()| result.recv_timeout(limit).ok());
        result.ok_or_else(|| Error::Failed("the store does not answer".into()))
    }
}

/// The node's end of a [`Handle`].
pub(crate) struct Inbox(mpsc::Receiver<Job>);

impl Inbox {
    pub(crate) async fn serve(mut self, store: Rc<Store>) {
        while let Some(job) = self.0.recv().await {
            spawn_local(job(store.clone()));
        }
    }
}

fn job<T: 'static>(
    work: impl AsyncFnOnce(&Store) -> T + Send + 'static,
    deliver: impl FnOnce(T) + Send + 'static,
) -> Job {
    Box::new(|store| Box::pin(async move { deliver(work(&store).await) }))
}

const MAX_JOBS: usize = 1024;
/// Outlasts a command's own waits, so that its own error is the one that is shown.
const COMMAND_LIMIT: Duration = Duration::from_micros(3 * MAX_WAIT);
