//! `tcmesh store`: one node of the store, in the foreground.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::stdio::dup2_stderr;
use tcmesh_config::Settings;
use tcmesh_monitor::Backend;
use tcmesh_store::{Config, Daemon, Handle, Options};

use crate::daemon;
use crate::exit::{Exit, Failure, Outcome};
use crate::monitoring::{GuardFlags, RobotFlags, Services};

#[derive(clap::Args)]
#[command(after_help = "\
Clients need the password in TCMESH_STORE_PASSWORD, which must be set off loopback.
A node that is not alone on loopback needs --certs, and --node picks its certificate.
Robots are taken from the folder `deploy` beside CONFIG_XML, unless --robots names another.")]
pub(super) struct Args {
    /// GetCache's config.xml
    config_xml: PathBuf,
    /// Some of the other nodes [default: nodelist.xml beside CONFIG_XML]
    #[arg(long, value_name = "NODELIST_XML")]
    nodes: Option<PathBuf>,
    /// Shared memory for this node's data, such as 512M or 8G; a bare number is MiB
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = size)]
    memory: u64,
    /// Append the log to this file; TCMESH_LOG sets its level
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    #[command(flatten)]
    guard: GuardFlags,
    #[command(flatten)]
    robots: RobotFlags,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    let terminal = args.log_file.as_deref().map(log_to).transpose()?;
    let outcome = serve(args, settings);
    // Whoever started the node is told why it ended.
    if let Some(terminal) = terminal {
        let _ = dup2_stderr(terminal);
    }
    outcome
}

/// Sends standard error to a file, and gives what it was before.
fn log_to(path: &Path) -> Result<OwnedFd, Failure> {
    let redirect = || -> io::Result<OwnedFd> {
        let before = io::stderr().as_fd().try_clone_to_owned()?;
        dup2_stderr(File::options().create(true).append(true).open(path)?)?;
        Ok(before)
    };
    redirect().map_err(|cause| {
        Failure::usage(format_args!("cannot log to {}: {cause}", path.display()))
            .help("let --log-file name a file that this user may write")
    })
}

fn serve(mut args: Args, settings: &Settings) -> Outcome {
    daemon::start_log()?;
    let config = Config::load(&args.config_xml, args.nodes.as_deref())?;
    for warning in &config.warnings {
        tracing::warn!("{warning}");
    }
    let deploy = args.config_xml.with_file_name("deploy");
    if args.robots.robots.is_none() && deploy.is_dir() {
        args.robots.robots = Some(deploy);
    }
    let wants_monitor = config.monitor;
    let options = Options {
        config,
        path: args.config_xml.clone(),
        memory: args.memory,
        certs: settings.certs.clone(),
        node: settings.node.clone(),
        password: std::env::var_os("TCMESH_STORE_PASSWORD").map(OsStringExt::into_vec),
        gso: daemon::choice("TCMESH_GSO", ["on", "off"])? == "on",
    };
    daemon::block_on(async {
        let stop = daemon::stop_signal()?;
        let node = Daemon::bind(options)?;
        let handle = node.handle();
        let _services = services(&args, &handle, wants_monitor)?;
        crate::systemd::attend(move || {
            let handle = handle.clone();
            async move { handle.is_alive().await }
        });
        node.run(stop).await?;
        Ok(Exit::Done)
    })
}

/// The HTTP port always serves keys, and the monitor too where it is wanted and safe.
fn services(args: &Args, handle: &Handle, wants_monitor: bool) -> Result<Services, Failure> {
    let (address, backend) = (handle.http_address(), Arc::new(handle.clone()));
    let mut options = args.guard.options(&address.to_string(), None);
    let is_guarded = options.token.is_some() && options.tls.is_some();
    if wants_monitor && (is_guarded || address.ip().to_canonical().is_loopback()) {
        options.backend = Some(backend.clone() as Arc<dyn Backend>);
    } else if wants_monitor {
        tracing::warn!(
            "the monitor is off: other hosts can reach {address}, so it needs --monitor-token-file and --monitor-cert"
        );
    }
    options.routes = handle.routes();
    Services::start(Some(options), Some(&args.robots), backend)
}

/// In bytes.
fn size(text: &str) -> Result<u64, String> {
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let shift = match &*text[digits.len()..].to_ascii_lowercase() {
        "b" => Some(0),
        "k" | "kb" | "kib" => Some(10),
        "" | "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        _ => None,
    };
    let bytes = (digits.trim().parse::<u64>().ok())
        .zip(shift)
        .map(|(number, shift)| number.saturating_mul(1 << shift));
    bytes.ok_or_else(|| "write a whole number and a unit, such as 512M or 8G".into())
}

impl From<tcmesh_store::Error> for Failure {
    fn from(error: tcmesh_store::Error) -> Self {
        match error.is_usage() {
            true => Self::usage(error),
            false => Self::other(error),
        }
    }
}
