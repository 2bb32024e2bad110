//! The HTTP monitor, on a thread of its own.

mod guard;
mod listen;
mod routes;
mod secrets;

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use tokio::sync::oneshot;

pub use self::secrets::{Tls, Token};

use self::guard::Guard;
use self::secrets::Secrets;
use crate::robots::Robots;
use crate::{Backend, Error};

/// What to serve, where, and to whom.
pub struct Options {
    /// `HOST:PORT`, or a bare port for 127.0.0.1. Port 0 takes any.
    pub address: String,
    /// `None` serves [`Options::routes`] alone, which then need neither token nor TLS.
    pub backend: Option<Arc<dyn Backend>>,
    pub token: Option<Token>,
    pub tls: Option<Tls>,
    pub robots: Option<Robots>,
    /// Whether robots may be uploaded and removed.
    pub upload: bool,
    /// The daemon's own routes on the same port. They check credentials and limit bodies themselves,
    /// and must not block.
    pub routes: Router,
    /// One more closes the oldest, so that idle clients never lock the others out.
    pub max_connections: usize,
    /// How long a client may take over its handshake, a request's head, or a body for the monitor.
    pub patience: Duration,
}

impl Options {
    pub fn new(address: impl Into<String>, backend: Option<Arc<dyn Backend>>) -> Self {
        Self {
            address: address.into(),
            backend,
            token: None,
            tls: None,
            robots: None,
            upload: false,
            routes: Router::new(),
            max_connections: MAX_CONNECTIONS,
            patience: PATIENCE,
        }
    }
}

/// A running monitor. It stops when this is dropped.
#[derive(Debug)]
pub struct Monitor {
    address: SocketAddr,
    _stop: oneshot::Sender<()>,
}

impl Monitor {
    /// Checks the options and takes the port before it returns. It may look up a name.
    pub fn start(options: Options) -> Result<Self, Error> {
        let address = resolve(&options.address)?;
        let is_local = address.ip().to_canonical().is_loopback();
        check(&options, is_local)?;
        let secrets = Arc::new(Secrets::load(options.token, options.tls)?);
        let cannot = |cause| {
            Error::Failed(format!(
                "the monitor cannot listen on TCP {address}: {cause}\n  \
                 help: give an address of this host; `ss -tlpn` shows who has the port"
            ))
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("monitor-work")
            .build()
            .map_err(cannot)?;
        let listener = TcpListener::bind(address).map_err(cannot)?;
        listener.set_nonblocking(true).map_err(cannot)?;
        let address = listener.local_addr().map_err(cannot)?;

        let guard = Guard::new(secrets.clone(), is_local, &options.address);
        let mut router = options.routes;
        if let Some(backend) = options.backend.clone() {
            let state =
                routes::Shared::new(backend, options.robots, options.upload, options.patience);
            router = router.merge(routes::router(state, &guard));
        }
        let site = listen::Site {
            router: guard.around(router),
            secrets: secrets.clone(),
            max_connections: options.max_connections,
            patience: options.patience,
        };
        let scheme = secrets.tls().map_or("http", |_| "https");
        let (stop, stopped) = oneshot::channel();
        let serve = move || {
            runtime.block_on(async {
                tokio::select! {
                    () = site.serve(listener) => {}
                    () = keep_time(&secrets, options.backend.as_deref()) => {}
                    _ = stopped => {}
                }
            });
            runtime.shutdown_background();
        };
        let thread = std::thread::Builder::new().name("monitor".into());
        thread.spawn(serve).map_err(cannot)?;
        tracing::info!("the monitor is at {scheme}://{address}/");
        Ok(Self {
            address,
            _stop: stop,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

async fn keep_time(secrets: &Secrets, backend: Option<&dyn Backend>) {
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    loop {
        seconds.tick().await;
        secrets.refresh();
        if let Some(latency) = backend.and_then(Backend::latency) {
            latency.tick();
        }
    }
}

fn resolve(text: &str) -> Result<SocketAddr, Error> {
    let found = match text.parse::<u16>() {
        Ok(port) => ("127.0.0.1", port).to_socket_addrs(),
        Err(_) => text.to_socket_addrs(),
    };
    // `localhost` may mean both families, and clients that try only one try IPv4.
    let first = found.map(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    first
        .map_err(|cause| cause.to_string())
        .and_then(|first| first.ok_or_else(|| "it has no address".to_owned()))
        .map_err(|cause| {
            Error::Usage(format!(
                "the monitor cannot use {text:?}: {cause}\n  help: write HOST:PORT, such as 127.0.0.1:9470"
            ))
        })
}

fn check(options: &Options, is_local: bool) -> Result<(), Error> {
    let is_guarded = options.token.is_some() && options.tls.is_some();
    if options.backend.is_some() && !is_local && !is_guarded {
        return Err(Error::Usage(format!(
            "a monitor on {} can be reached from other hosts, so it needs a token and TLS\n  \
             help: pass --monitor-token-file and --monitor-cert, or listen on 127.0.0.1",
            options.address
        )));
    }
    if options.upload && (options.token.is_none() || options.robots.is_none()) {
        return Err(Error::Usage(
            "uploading robots needs a token and a folder\n  help: pass --monitor-token-file and --robots".into(),
        ));
    }
    Ok(())
}

/// Well below the usual limit of 1,024 open files, which the daemon needs too.
const MAX_CONNECTIONS: usize = 128;
const PATIENCE: Duration = Duration::from_secs(10);
