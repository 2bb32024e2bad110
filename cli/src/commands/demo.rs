//! `tcmesh demo`: two domains of two nodes as real processes, driven by the commands that it prints.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use crate::exit::{Exit, Failure, Outcome};
use crate::testbed::{NodePlan, Plan, Ran, Signal, Testbed, free, process};
use crate::{outln, output};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Leave everything running until Ctrl-C, with a dashboard, and print commands to try
    #[arg(long)]
    keep: bool,
}

pub(super) fn run(args: Args) -> Outcome {
    // Before anything exists that would have to be removed.
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP, SIGQUIT] {
        signal_hook::flag::register(signal, Arc::clone(&interrupted))
            .map_err(|cause| Failure::other(format_args!("cannot catch signals: {cause}")))?;
    }
    let executable = env::current_exe().map_err(|cause| {
        Failure::other(format_args!("cannot find this program's own file: {cause}"))
    })?;
    let mut demo = Demo {
        testbed: Testbed::new(&executable, "tcmesh-demo-")?,
        interrupted,
        dashboard: args.keep.then(free::tcp_address).transpose()?,
    };

    let mut result = demo.show();
    if result.is_ok() && args.keep {
        result = demo.keep(&executable);
    } else if result.is_err() && demo.is_interrupted() {
        result = Err(interruption());
    } else if result.is_err() {
        output::message(demo.testbed.log_tails(LOG_LINES));
    }
    let cleared = demo.testbed.clear();
    drop(demo);
    if cleared.is_ok() {
        outln!("\nThe daemons are stopped, and the segments and files are removed.")?;
    }
    cleared.and(result).map(|()| Exit::Done)
}

struct Demo {
    testbed: Testbed,
    interrupted: Arc<AtomicBool>,
    /// Where the first node has its monitor.
    dashboard: Option<SocketAddr>,
}

impl Demo {
    fn show(&mut self) -> Result<(), Failure> {
        outln!("{INTRODUCTION}")?;
        outln!(
            "\n1. Make certificates and segments, and start an agent for each node and both gateways.\n"
        )?;
        self.start()?;

        outln!("\n2. Each node caches two exchange rates. Records stay where they are put.\n")?;
        self.step("seoul1", &["put", CACHE, "USD", USD], Exit::Done, "stored")?;
        self.get("seoul2", "USD", None)?;
        for node in NODES {
            if node != "seoul1" {
                self.step(node, &["put", CACHE, "USD", USD], Exit::Done, "stored")?;
            }
            self.step(node, &["put", CACHE, "EUR", EUR], Exit::Done, "stored")?;
        }
        NODES
            .iter()
            .try_for_each(|node| self.get(node, "USD", Some(USD)))?;

        outln!("\n3. The dollar changes in the database, so seoul2 invalidates it.\n")?;
        self.step(
            "seoul2",
            &["invalidate", CACHE, "USD"],
            Exit::Done,
            "confirmed by every node",
        )?;

        outln!(
            "\n4. By the time that call returned, it was gone in both domains. The euro stays.\n"
        )?;
        NODES
            .iter()
            .try_for_each(|node| self.get(node, "USD", None))?;
        NODES
            .iter()
            .try_for_each(|node| self.get(node, "EUR", Some(EUR)))?;

        outln!(
            "\n5. A node is down. The caller learns which, and the node catches up when it is back.\n"
        )?;
        self.outage()?;
        outln!("\nEvery result above was checked.")
    }

    fn start(&mut self) -> Result<(), Failure> {
        let mut plan = Plan::new(Ipv4Addr::LOCALHOST.into(), CACHES);
        plan.add_nodes("seoul", &NODES[..2])?;
        plan.add_nodes("tokyo", &NODES[2..])?;
        plan.add_link(("seoul-gw", "seoul1"), ("tokyo-gw", "tokyo1"))?;
        self.testbed.add(plan.write(self.testbed.folder())?)?;
        for node in NODES {
            // An agent would do this itself, but Ctrl-C reaches agents and could stop one halfway.
            process::run(self.testbed.client(node, &["segment", "create"])?, || false)?
                .require(Exit::Done)?;
        }

        for NodePlan {
            name,
            ip,
            port,
            shm_key,
            ..
        } in &plan.nodes
        {
            let id = self.start_daemon(name)?;
            outln!("   {name:9} agent    {ip}:{port}, process {id}, segment {shm_key:#x}")?;
        }
        for gateway in &plan.gateways {
            let (name, id) = (&gateway.name, self.start_daemon(&gateway.name)?);
            outln!(
                "   {name:9} gateway  {}, process {id}",
                plan.gateway_address(name)?
            )?;
        }
        outln!()?;
        NODES.iter().try_for_each(|node| self.wait_for(node))
    }

    fn outage(&mut self) -> Result<(), Failure> {
        self.step("tokyo2", &["put", CACHE, "JPY", JPY], Exit::Done, "stored")?;
        self.testbed.end("tokyo2", Signal::TERM)?;
        outln!("   (the agent of tokyo2 is stopped)")?;

        let arguments = ["invalidate", CACHE, "EUR"];
        let ran = self
            .tcmesh("seoul1", &arguments)?
            .require(Exit::Unconfirmed)?;
        if !ran.stderr.contains("not confirmed by tokyo2@tokyo") {
            return Err(Failure::other(format_args!(
                "expected tokyo2 to be named, but {ran}"
            )));
        }
        report("seoul1", &arguments, "not confirmed by tokyo2@tokyo")?;
        self.get("seoul2", "EUR", None)?;

        self.start_daemon("tokyo2")?;
        outln!("   (the agent of tokyo2 is started again)")?;
        NODES.iter().try_for_each(|node| self.wait_for(node))?;
        self.get("tokyo2", "EUR", None)?;
        self.get("tokyo2", "JPY", Some(JPY))
    }

    fn keep(&self, executable: &Path) -> Result<(), Failure> {
        outln!(
            "\nEverything keeps running, with its files and logs in {}",
            self.testbed.folder().display()
        )?;
        outln!("Try these in another terminal:\n")?;
        for (node, arguments) in [
            ("tokyo2", "put RATES GBP 1790"),
            ("tokyo2", "get RATES GBP"),
            ("seoul1", "invalidate RATES GBP"),
            ("tokyo2", "get RATES GBP"),
            ("seoul1", "status"),
        ] {
            let config = self.testbed.member(node)?.config()?;
            outln!(
                "   {} --config {} {arguments}",
                shell_word(executable),
                shell_word(config)
            )?;
        }
        if let Some(address) = self.dashboard {
            outln!("\nThe dashboard of {} is at http://{address}/", NODES[0])?;
        }
        outln!("\nPress Ctrl-C to stop and clean up.")?;
        while !self.is_interrupted() {
            thread::sleep(KEEP_POLL);
        }
        Ok(())
    }

    fn start_daemon(&mut self, name: &str) -> Result<u32, Failure> {
        if self.is_interrupted() {
            return Err(interruption());
        }
        let mut command = self.testbed.daemon(name, &[])?;
        if let Some(address) = self.dashboard.filter(|_| name == NODES[0]) {
            command.args(["--monitor", &address.to_string()]);
        }
        self.testbed.start(name, command)
    }

    fn wait_for(&self, node: &str) -> Result<(), Failure> {
        self.step(
            node,
            &["status", "--wait", SYNC_SECONDS],
            Exit::Done,
            "in sync",
        )
    }

    fn get(&self, node: &str, key: &str, expected: Option<&str>) -> Result<(), Failure> {
        let arguments = ["get", CACHE, key];
        let Some(value) = expected else {
            return self.step(node, &arguments, Exit::No, "miss");
        };
        let ran = self.tcmesh(node, &arguments)?.require(Exit::Done)?;
        if ran.stdout.trim_end() != value {
            return Err(Failure::other(format_args!("expected {value}, but {ran}")));
        }
        report(node, &arguments, value)
    }

    /// Runs a command on `node`, and says `meaning` only if it ends with `exit`.
    fn step(
        &self,
        node: &str,
        arguments: &[&str],
        exit: Exit,
        meaning: &str,
    ) -> Result<(), Failure> {
        self.tcmesh(node, arguments)?.require(exit)?;
        report(node, arguments, meaning)
    }

    fn tcmesh(&self, node: &str, arguments: &[&str]) -> Result<Ran, Failure> {
        let ran = process::run(self.testbed.client(node, arguments)?, || {
            self.is_interrupted()
        })?;
        if self.is_interrupted() {
            Err(interruption())
        } else {
            Ok(ran)
        }
    }

    fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }
}

fn report(node: &str, arguments: &[&str], result: &str) -> Result<(), Failure> {
    outln!("   {node}$ tcmesh {:24} -> {result}", arguments.join(" "))
}

fn interruption() -> Failure {
    Failure::other("the demo was interrupted")
}

fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    match text
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c))
    {
        true => text.into_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

const INTRODUCTION: &str = "\
Applications cache database rows in their own node's shared memory. When a row
changes, every copy has to go. Here are four nodes in two domains, on this host:

        domain seoul                     domain tokyo
   seoul1 ─┐                                  ┌─ tokyo1
           ├─ seoul-gw ═══ QUIC ═══ tokyo-gw ─┤
   seoul2 ─┘                                  └─ tokyo2";

const NODES: [&str; 4] = ["seoul1", "seoul2", "tokyo1", "tokyo2"];
const CACHE: &str = "RATES";
const CACHES: &str = "SIZE_LOG=256\n\nCACHE_NAME=RATES\nSIZE_MEM=1024\nSIZE_KEY=16\nSIZE_REC=128\n";
const USD: &str = "1350";
const EUR: &str = "1470";
const JPY: &str = "9.12";
const SYNC_SECONDS: &str = "30";
const LOG_LINES: usize = 10;
const KEEP_POLL: Duration = Duration::from_millis(50);
