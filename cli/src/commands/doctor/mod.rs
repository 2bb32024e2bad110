//! `tcmesh doctor`: names the cause of the usual troubles. It changes nothing.

mod certificates;
mod memory;
mod network;

use std::fmt::Display;

use tcmesh_config::{CacheFile, Node, Settings, Topology};

use crate::exit::{Exit, Failure, Outcome};
use crate::outln;

#[derive(clap::Args)]
pub(super) struct Args {}

pub(super) fn run(_: Args, settings: &Settings) -> Outcome {
    if settings.config.is_none() && settings.domain.is_empty() {
        return Err(
            Failure::usage("no cache file and no domain file is named").help(
                "give the doctor the same --config, --domain, --node and --certs as the daemons",
            ),
        );
    }
    let mut findings = Findings::default();
    let cache = settings.cache_file_if_named();
    let cache = cache
        .map_err(|error| findings.problem("cache file", error))
        .ok()
        .flatten();
    if let Some(cache) = &cache {
        findings.read("cache file", &cache.warnings);
        memory::examine(&mut findings, cache);
    }
    if !settings.domain.is_empty() {
        match settings.topology(cache.as_ref()) {
            Ok(topology) => examine_domain(&mut findings, settings, &topology, cache.as_ref()),
            Err(error) => findings.problem("domain file", error),
        }
    } else if cache
        .as_ref()
        .is_some_and(|cache| cache.agent_svc.is_some())
    {
        findings.warning("domain file", "none is named, so names, ports and certificates are not examined\n  help: pass --domain and --certs");
    }
    findings.print()
}

fn examine_domain(
    findings: &mut Findings,
    settings: &Settings,
    topology: &Topology,
    cache: Option<&CacheFile>,
) {
    findings.read("domain file", &topology.warnings);
    let own = topology.this_node(settings.node.as_deref());
    let own = own
        .map_err(|error| findings.problem("this node", error))
        .ok();
    if let Some(own) = own {
        findings.fine(
            "this node",
            format_args!("{} of domain {}", own.name, topology.name),
        );
        certificates::examine(findings, settings, topology, own, runs_agent(own, cache));
    }
    network::examine(findings, topology, own);
}

fn runs_agent(node: &Node, cache: Option<&CacheFile>) -> bool {
    node.is_cousin && cache.is_none_or(|cache| cache.agent_svc.is_some())
}

/// Each is a verdict, a topic, and a text that may go on with `help:`.
#[derive(Default)]
struct Findings(Vec<(Verdict, &'static str, String)>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Fine,
    /// It works now, but badly or not for ever.
    Warning,
    Problem,
}

impl Findings {
    fn fine(&mut self, topic: &'static str, text: impl Display) {
        self.0.push((Verdict::Fine, topic, text.to_string()));
    }

    fn warning(&mut self, topic: &'static str, text: impl Display) {
        self.0.push((Verdict::Warning, topic, text.to_string()));
    }

    fn problem(&mut self, topic: &'static str, text: impl Display) {
        self.0.push((Verdict::Problem, topic, text.to_string()));
    }

    fn read(&mut self, file: &'static str, warnings: &[String]) {
        self.fine(file, "understood");
        warnings
            .iter()
            .for_each(|warning| self.warning(file, warning));
    }

    fn print(&self) -> Outcome {
        for (verdict, topic, text) in &self.0 {
            let word = match verdict {
                Verdict::Fine => "ok",
                Verdict::Warning => "warning",
                Verdict::Problem => "PROBLEM",
            };
            outln!("{word:8} {topic}: {}", text.replace('\n', "\n         "))?;
        }
        let count = |wanted| {
            self.0
                .iter()
                .filter(|(verdict, ..)| *verdict == wanted)
                .count()
        };
        let problems = count(Verdict::Problem);
        outln!(
            "\nProblems: {problems}. Warnings: {}.",
            count(Verdict::Warning)
        )?;
        Ok(if problems == 0 { Exit::Done } else { Exit::No })
    }
}

/// A kernel setting that is one number, by its `sysctl` name.
fn sysctl(name: &str) -> Option<u64> {
    let path = format!("/proc/sys/{}", name.replace('.', "/"));
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}
