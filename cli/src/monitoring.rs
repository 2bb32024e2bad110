//! The flags and the start of the monitor and the robots, for every daemon that has them.

use std::path::PathBuf;
use std::sync::Arc;

use tcmesh_monitor::robots::Scheduler;
use tcmesh_monitor::{Backend, Monitor, Options, Tls, Token};

use crate::exit::{Exit, Failure};

/// `--monitor`, and what guards it.
#[derive(clap::Args)]
#[command(next_help_heading = "Monitor")]
pub struct MonitorFlags {
    /// Serve the dashboard, metrics and console at HOST:PORT; off loopback this needs a token and TLS
    #[arg(long, value_name = "ADDR")]
    monitor: Option<String>,
    #[command(flatten)]
    guard: GuardFlags,
}

/// The monitor's token and certificate, for a daemon that has its address from elsewhere.
#[derive(clap::Args)]
#[command(next_help_heading = "Monitor")]
pub struct GuardFlags {
    #[command(flatten)]
    token: TokenFlag,
    /// The monitor's TLS certificate chain, in PEM
    #[arg(long, value_name = "PEM")]
    monitor_cert: Option<PathBuf>,
    /// Its key, if that is not in the same file
    #[arg(long, value_name = "PEM", requires = "monitor_cert")]
    monitor_key: Option<PathBuf>,
}

impl GuardFlags {
    /// Options with this token and certificate.
    pub fn options(&self, address: &str, backend: Option<Arc<dyn Backend>>) -> Options {
        let mut options = Options::new(address, backend);
        options.token = self.token.token();
        options.tls = self.monitor_cert.clone().map(|cert| Tls {
            key: self.monitor_key.clone().unwrap_or_else(|| cert.clone()),
            cert,
        });
        options
    }
}

/// There is no flag for the token itself, since every user can read a command line.
#[derive(clap::Args)]
pub struct TokenFlag {
    /// A file that holds the monitor's token [env: TCMESH_MONITOR_TOKEN_FILE, or the token in TCMESH_MONITOR_TOKEN]
    #[arg(long, value_name = "FILE")]
    monitor_token_file: Option<PathBuf>,
}

impl TokenFlag {
    pub fn token(&self) -> Option<Token> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let text = || {
            Some(Token::Text(
                variable("TCMESH_MONITOR_TOKEN")?.to_string_lossy().into(),
            ))
        };
        let file = || Some(Token::File(variable("TCMESH_MONITOR_TOKEN_FILE")?.into()));
        self.monitor_token_file
            .clone()
            .map(Token::File)
            .or_else(text)
            .or_else(file)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Robots")]
pub struct RobotFlags {
    /// Run the executables of this folder on their schedules, and store the records that they print
    #[arg(long, value_name = "DIR")]
    pub robots: Option<PathBuf>,
    /// Let holders of the monitor's token upload robots, and so run any program as this user
    #[arg(long)]
    pub robot_upload: bool,
}

/// The monitor and the robots, for as long as this is kept.
pub struct Services {
    _monitor: Option<Monitor>,
    _robots: Option<Scheduler>,
}

impl Services {
    /// Starts what the flags ask for.
    pub fn from_flags(
        flags: &MonitorFlags,
        robots: Option<&RobotFlags>,
        backend: Arc<dyn Backend>,
    ) -> Result<Self, Failure> {
        let options = flags
            .monitor
            .as_ref()
            .map(|address| flags.guard.options(address, Some(backend.clone())));
        Self::start(options, robots, backend)
    }

    /// Starts the robots, and a monitor that knows of them.
    pub fn start(
        options: Option<Options>,
        flags: Option<&RobotFlags>,
        backend: Arc<dyn Backend>,
    ) -> Result<Self, Failure> {
        let upload = flags.is_some_and(|flags| flags.robot_upload);
        if upload && options.is_none() {
            return Err(Failure::usage("robots are uploaded through the monitor")
                .help("pass --monitor too"));
        }
        let folder = flags.and_then(|flags| flags.robots.as_deref());
        let scheduler = folder
            .map(|folder| Scheduler::start(folder, backend))
            .transpose()?;
        let robots = scheduler.as_ref().map(Scheduler::robots);
        let monitor = options.map(|options| {
            Monitor::start(Options {
                robots,
                upload,
                ..options
            })
        });
        Ok(Self {
            _monitor: monitor.transpose()?,
            _robots: scheduler,
        })
    }
}

impl From<tcmesh_monitor::Error> for Failure {
    fn from(error: tcmesh_monitor::Error) -> Self {
        let exit = match error {
            tcmesh_monitor::Error::Usage(_) => Exit::Usage,
            tcmesh_monitor::Error::Unconfirmed(_) => Exit::Unconfirmed,
            tcmesh_monitor::Error::Failed(_) => Exit::Failed,
        };
        Self::new(exit, error)
    }
}
