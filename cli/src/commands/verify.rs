//! `tcmesh verify`: measures staleness on a live mesh.

use std::collections::BTreeMap;

use serde::Serialize;
use tcmesh_agent::status::NodeStatus;
use tcmesh_agent::verify::{self, Findings};
use tcmesh_config::Settings;

use crate::exit::{Exit, Failure, Outcome};
use crate::{outln, output, record};

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many canaries to plant and invalidate
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    rounds: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    let segment = record::segment(settings)?;
    let node = NodeStatus::without_caches(&segment)?.mesh.node;
    let findings = verify::run(
        &segment,
        if node.is_empty() {
            "(this node)"
        } else {
            &node
        },
        args.rounds,
    )?;
    let nodes: Vec<_> = findings
        .iter()
        .map(|(name, findings)| Node::new(name, findings))
        .collect();
    if args.json {
        output::json(&BTreeMap::from([("nodes", &nodes)]))?;
    } else {
        let head = [
            "NODE",
            "CANARIES",
            "P50",
            "P99",
            "WORST",
            "STALE",
            "UNCONFIRMED",
        ];
        output::table(head, nodes.iter().map(Node::row))?;
    }
    let named = |test: fn(&Node<'_>) -> bool| {
        let names: Vec<_> = nodes
            .iter()
            .filter(|node| test(node))
            .map(|node| node.name)
            .collect();
        (!names.is_empty()).then(|| names.join(", "))
    };
    if let Some(names) = named(|node| node.stale > 0) {
        let broken = format_args!(
            "broken promise: {names} served a canary after confirming its invalidation"
        );
        return Err(Failure::new(Exit::No, broken)
            .help("run `tcmesh segment delete` there, and report this"));
    }
    if let Some(names) = named(|node| node.unconfirmed > 0) {
        let silent = format_args!("not every canary was confirmed by {names}");
        return Err(Failure::new(Exit::Unconfirmed, silent).help("`tcmesh status` shows the links"));
    }
    if let Some(names) = named(|node| node.canaries == 0) {
        let blind = format_args!("no canary could be planted on {names}");
        return Err(
            Failure::new(Exit::No, blind).help("is access to the caches switched off there?")
        );
    }
    if !args.json {
        outln!("No promise was broken: every node missed each canary once it had confirmed.")?;
    }
    Ok(Exit::Done)
}

#[derive(Serialize)]
struct Node<'a> {
    name: &'a str,
    canaries: usize,
    p50_us: Option<u64>,
    p99_us: Option<u64>,
    worst_us: Option<u64>,
    stale: u32,
    unconfirmed: u32,
}

impl<'a> Node<'a> {
    fn new(name: &'a str, findings: &Findings) -> Self {
        let [p50_us, p99_us, worst_us] = [50, 99, 100].map(|percent| {
            findings
                .percentile(percent)
                .map(|time| time.as_micros() as u64)
        });
        let (canaries, stale, unconfirmed) =
            (findings.times.len(), findings.stale, findings.unconfirmed);
        Self {
            name,
            canaries,
            p50_us,
            p99_us,
            worst_us,
            stale,
            unconfirmed,
        }
    }

    fn row(&self) -> [String; 7] {
        let time =
            |us: Option<u64>| us.map_or("-".into(), |us| format!("{:.3} ms", us as f64 / 1000.0));
        [
            self.name.to_owned(),
            self.canaries.to_string(),
            time(self.p50_us),
            time(self.p99_us),
            time(self.worst_us),
            self.stale.to_string(),
            self.unconfirmed.to_string(),
        ]
    }
}
