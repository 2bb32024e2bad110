//! Runs a [`Member`] over real links. The agent and the gateway are both this, with a [`Host`].
//!
//! ```text
//!  one thread
//!  ┌───────────────────────────────────────────────────────────────┐
//!  │ a dialler per address ─┐                                      │
//!  │ the listener ──────────┼─ inputs ─▶ pump ◀─▶ Host             │
//!  │ Handle (signals, ...) ─┘            owns the Member and       │
//!  │ quinn's tasks ◀── streams ────────▶ reads and writes links    │
//!  └───────────────────────────────────────────────────────────────┘
//!  name lookups and reloads run on tokio's blocking threads
//! ```
//!
//! Frames cross no channel: the pump polls the streams itself. The channel carries only new links
//! and what an operator asks for.

mod dial;
mod greeting;
mod handle;
mod host;
mod network;
mod pipe;
mod pump;
mod setup;
mod table;

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::JoinSet;

pub use self::handle::{Handle, Report};
pub use self::host::{Host, HostError, Wake};
pub use self::network::Links;
pub use self::pipe::Pipe;
pub use self::setup::Setup;
pub use self::table::LinkStatus;

use self::handle::Input;
use self::network::Network;
use self::pump::{Pump, Turn};
use crate::link::{self, Endpoint};
use crate::protocol::{Member, SettingsError};

/// A member that holds its port and is ready to run.
pub struct Daemon {
    setup: Setup,
    endpoint: Endpoint,
    handle: Handle,
    inputs: mpsc::Receiver<Input>,
    chores: JoinSet<()>,
}

impl Daemon {
    /// Takes the member's UDP port. Call it inside a tokio runtime, best one of a single thread.
    ///
    /// `loader` reads the files again for each reload, on a thread where it may block.
    pub fn bind(
        setup: Setup,
        loader: impl Fn() -> Result<Setup, HostError> + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let address = setup.listen;
        let ip = Some(address.ip()).filter(|ip| !ip.is_unspecified());
        let credentials = setup.credentials.clone();
        let endpoint = Endpoint::bind(ip, address.port(), credentials, setup.link_options())
            .map_err(|source| Error::Listen { address, source })?;
        let (sender, inputs) = mpsc::channel(MAX_INPUTS);
        Ok(Self {
            setup,
            endpoint,
            handle: Handle::new(sender, Arc::new(loader)),
            inputs,
            chores: JoinSet::new(),
        })
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// From now on SIGTERM and SIGINT stop the daemon, and SIGHUP reloads it.
    pub fn catch_signals(&mut self) -> Result<(), Error> {
        let watched = self.handle.obey_signals(&mut self.chores);
        watched.map_err(Error::Signals)
    }

    /// Runs until it is told to stop or cannot go on. Either way its peers are told at once.
    pub async fn run(self, host: impl Host) -> Result<(), Error> {
        // As a task, the pump runs straight after the quinn task that woke it. As the future given
        // to `block_on`, it would wait for one more poll of the sockets.
        let mut task = JoinSet::new();
        task.spawn(self.serve(host));
        match task.join_next().await {
            Some(Ok(result)) => result,
            Some(Err(error)) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            _ => Ok(()),
        }
    }

    async fn serve(mut self, mut host: impl Host) -> Result<(), Error> {
        let (who, address) = (self.setup.credentials.identity(), self.setup.listen);
        tracing::info!("{who} listens on UDP {address}");
        self.setup.log_warnings();
        let result = loop {
            let ending = match self.start(&mut host).await {
                Ok(Some(member)) => self.drive(member, &mut host).await,
                Ok(None) => Ending::Stop(Ok(())),
                Err(error) => Ending::Stop(Err(error)),
            };
            if let Ending::Stop(result) = ending {
                break result;
            }
        };
        self.endpoint.stop().await;
        result.inspect(|()| tracing::info!("stopped cleanly"))
    }

    /// Waits for the host's member. `None` if the daemon is stopped meanwhile.
    async fn start(&mut self, host: &mut impl Host) -> Result<Option<Member>, Error> {
        let settings = self.setup.settings.clone();
        let mut starting = pin!(host.start(random()?, settings));
        loop {
            tokio::select! {
                biased;
                member = &mut starting => return member.map(Some).map_err(Error::Host),
                input = self.inputs.recv() => match input {
                    None | Some(Input::Stop) => return Ok(None),
                    Some(Input::Attach(_, pipe)) => pipe.close(starting_over()),
                    // Dropping the request tells the caller that no member runs.
                    Some(_) => {}
                },
            }
        }
    }

    /// The life of one member, and of all its links.
    async fn drive(&mut self, member: Member, host: &mut impl Host) -> Ending {
        let instance = match random() {
            Ok(instance) => instance,
            Err(error) => return Ending::Stop(Err(error)),
        };
        let (endpoint, setup) = (self.endpoint.clone(), self.setup.clone());
        let mut network = Network::start(endpoint, setup, self.handle(), instance);
        let mut pump = Pump::new(member, network.links());
        let ending = loop {
            match poll_fn(|cx| pump.poll(cx, host, &mut self.inputs)).await {
                Turn::Restart => break Ending::Restart,
                Turn::Input(Input::Stop) => break Ending::Stop(Ok(())),
                Turn::Input(Input::SocketFailed) => break Ending::Stop(Err(Error::Socket)),
                Turn::Input(Input::Attach(peer, pipe)) => pump.attach(host.now(), peer, pipe),
                Turn::Input(Input::Report(reply)) => {
                    let _ = reply.send(Report {
                        status: pump.member.status(host.now()),
                        links: [network.links().status(), host.links()].concat(),
                        expiries: self.setup.credentials.expiries(),
                        refused_reload: self.handle.refused_reload(),
                    });
                }
                Turn::Input(Input::Reconfigure(setup, reply)) => {
                    let result = self.reconfigure(*setup, &mut pump.member, host.now());
                    if result.is_ok() {
                        network.reconfigure(self.endpoint.clone(), self.setup.clone());
                        host.reloaded(&self.setup);
                    }
                    let _ = reply.send(result);
                }
            }
        };
        drop(network);
        pump.close_all(&match ending {
            Ending::Restart => starting_over(),
            Ending::Stop(_) => link::Error::Stopped,
        });
        ending
    }

    /// Changes everything or nothing.
    fn reconfigure(&mut self, setup: Setup, member: &mut Member, now: u64) -> Result<(), Error> {
        let address = setup.listen;
        if address != self.setup.listen {
            return Err(Error::Moved(address));
        }
        let before = member.settings().clone();
        member.reconfigure(now, setup.settings.clone())?;
        if let Err(source) = self.endpoint.set_credentials(setup.credentials.clone()) {
            member.reconfigure(now, before)?;
            return Err(Error::Listen { address, source });
        }
        setup.log_warnings();
        self.setup = setup;
        Ok(())
    }
}

enum Ending {
    Restart,
    Stop(Result<(), Error>),
}

/// Why a daemon cannot start, go on or reload.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] tcmesh_config::Error),
    #[error(transparent)]
    Certificates(#[from] crate::cert::Error),
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(
        "node {0} runs no agent\n  help: put it in a group that offers the agent's service; \
         `tcmesh check` lists the cousins"
    )]
    NotACousin(String),
    #[error(
        "cannot listen on UDP {address}: {source}\n  help: {}",
        listen_help(source)
    )]
    Listen {
        address: SocketAddr,
        source: io::Error,
    },
    #[error("a running member cannot move to {0}; restart it")]
    Moved(SocketAddr),
    #[error("cannot catch signals: {0}")]
    Signals(io::Error),
    #[error("the UDP socket has failed")]
    Socket,
    #[error("the system gives no random numbers")]
    Random,
    #[error("the daemon is starting or has stopped")]
    NotRunning,
    #[error(transparent)]
    Host(HostError),
}

impl Error {
    /// Whether the operator's files or flags are at fault.
    pub fn is_in_settings(&self) -> bool {
        match self {
            Self::Config(_) | Self::Certificates(_) | Self::Settings(_) | Self::NotACousin(_) => {
                true
            }
            Self::Host(error) => error.is::<SettingsError>(),
            _ => false,
        }
    }
}

fn listen_help(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            "is this daemon running already? `ss -ulpn` shows who has the port"
        }
        io::ErrorKind::AddrNotAvailable => "the node's IP must be an address of this host",
        _ => "check the node's IP and the port in the domain file",
    }
}

fn starting_over() -> link::Error {
    link::Error::Unwelcome("the member is starting over".into())
}

fn random() -> Result<u64, Error> {
    let mut bytes = [0; 8];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| Error::Random)?;
    Ok(u64::from_le_bytes(bytes))
}

/// Room for a new link to every member of the largest domain.
const MAX_INPUTS: usize = 2048;
