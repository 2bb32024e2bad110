//! Connections: how many, and for how long.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tcmesh_mesh::link::Throttle;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::secrets::Secrets;

#[derive(Clone)]
pub(super) struct Site {
    pub router: Router,
    pub secrets: Arc<Secrets>,
    pub max_connections: usize,
    pub patience: Duration,
}

impl Site {
    pub(super) async fn serve(self, listener: std::net::TcpListener) {
        let listener = match TcpListener::from_std(listener) {
            Ok(listener) => listener,
            Err(error) => return tracing::error!("the monitor cannot run: {error}"),
        };
        let mut open: VecDeque<JoinHandle<()>> = VecDeque::new();
        let mut throttle = Throttle::default();
        loop {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    if throttle.admit("accept", Instant::now()).is_some() {
                        tracing::warn!("the monitor cannot accept a connection: {error}");
                    }
                    sleep(ACCEPT_RETRY).await;
                    continue;
                }
            };
            open.retain(|task| !task.is_finished());
            if open.len() >= self.max_connections
                && let Some(oldest) = open.pop_front()
            {
                oldest.abort();
                // Its socket is closed only once the task has been dropped.
                let _ = oldest.await;
            }
            open.push_back(tokio::spawn(self.clone().greet(stream)));
        }
    }

    async fn greet(self, stream: TcpStream) {
        let _ = stream.set_nodelay(true);
        let Some(config) = self.secrets.tls() else {
            return self.converse(stream).await;
        };
        let handshake = TlsAcceptor::from(config).accept(stream);
        if let Ok(Ok(stream)) = timeout(self.patience, handshake).await {
            self.converse(stream).await;
        }
    }

    /// A client's mistakes are not logged: anyone could make them, as often as they like.
    async fn converse(self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(self.patience)
                .max_buf_size(MAX_HEAD_BYTES)
                .serve_connection(TokioIo::new(stream), TowerToHyperService::new(self.router))
        );
        if timeout(MAX_AGE, connection.as_mut()).await.is_err() {
            connection.as_mut().graceful_shutdown();
            let _ = timeout(MAX_AGE, connection).await;
        }
    }
}

const MAX_HEAD_BYTES: usize = 64 << 10;
/// A connection takes no new request after this long, and has as long again to finish its last.
const MAX_AGE: Duration = Duration::from_secs(120);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
