//! `tcmesh status`: this node's caches, links and frontier.

use std::time::{Duration, Instant};

use cachecore::{Error, Segment, internal};
use tcmesh_agent::status::{Liveness, NodeStatus, OriginStatus};
use tcmesh_config::{CacheFile, Settings};

use crate::exit::{Exit, Failure, Outcome};
use crate::{outln, output, record};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Wait this long for the node to be in sync
    #[arg(long, value_name = "SECS", value_parser = record::seconds)]
    wait: Option<Duration>,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    let file = settings.cache_file()?;
    let start = Instant::now();
    let (segment, status) = loop {
        let waiting = args.wait.is_some_and(|limit| start.elapsed() < limit);
        match look(&file) {
            Ok((segment, status)) if status.in_sync || !waiting => break (segment, status),
            Ok(_) => {}
            Err(Error::Missing { .. } | Error::Unavailable) if waiting => {}
            Err(error @ (Error::Missing { .. } | Error::Unavailable)) => {
                return Err(Failure::new(Exit::No, Failure::from(error)));
            }
            Err(error) => return Err(error.into()),
        }
        std::thread::sleep(POLL);
    };
    let mut status = status.with_caches(&segment)?;
    if status.mesh.node.is_empty() {
        status.mesh.node = settings.node.clone().unwrap_or_default();
    }
    for difference in internal::Admin::new(&segment)?
        .settings()
        .differences(&file)
    {
        output::warning(format_args!(
            "{difference}; the segment's settings hold until it is made anew"
        ));
    }
    if args.json {
        output::json(&status)
    } else {
        print(&status)
    }?;
    Ok(if status.in_sync { Exit::Done } else { Exit::No })
}

fn look(file: &CacheFile) -> Result<(Segment, NodeStatus), Error> {
    let segment = internal::attach(file)?;
    let status = NodeStatus::without_caches(&segment)?;
    Ok((segment, status))
}

fn print(status: &NodeStatus) -> Result<(), Failure> {
    let mesh = &status.mesh;
    let node = status.name();
    match (status.agent, status.trouble()) {
        (Liveness::NotNeeded, _) => outln!("{node} stands alone: its cache file has no AGENT_SVC."),
        (_, None) => outln!("{node} is in sync."),
        (_, Some(trouble)) => outln!("{trouble}"),
    }?;
    if status.agent != Liveness::NotNeeded {
        let limit = status
            .stale_limit_ms
            .map_or("off".into(), |ms| format!("{} s", ms / 1000));
        outln!(
            "Frontier: {} (STALE_LIMIT {limit})",
            age(status.frontier_age_ms)
        )?;
    }
    if !status.access {
        outln!("Access to the caches is switched off.")?;
    }
    if !mesh.disagreeing.is_empty() {
        outln!(
            "The domain file differs on {}.",
            mesh.disagreeing.join(", ")
        )?;
    }

    outln!()?;
    let caches = status.caches.iter().map(|cache| {
        let fill = format!("{}/{}", cache.used_slots, cache.slots);
        let [records, hidden, hits, misses] = [
            cache.records,
            cache.hidden_records,
            cache.hits,
            cache.misses,
        ]
        .map(|count| count.to_string());
        [cache.name.clone(), records, hidden, fill, hits, misses]
    });
    output::table(
        ["CACHE", "RECORDS", "HIDDEN", "SLOTS", "HITS", "MISSES"],
        caches,
    )?;
    if !mesh.peers.is_empty() {
        outln!()?;
        let peers = mesh.peers.iter().map(|peer| match &peer.reason {
            _ if peer.connected => [peer.name.clone(), "connected".into()],
            Some(reason) => [peer.name.clone(), format!("down: {reason}")],
            None => [peer.name.clone(), "down".into()],
        });
        output::table(["PEER", "LINK"], peers)?;
    }
    if !mesh.origins.is_empty() {
        outln!()?;
        let origins = mesh.origins.iter().map(|origin| {
            [
                origin.name.clone(),
                age(origin.frontier_age_ms),
                state(origin),
            ]
        });
        output::table(["NODE", "FRONTIER", "STATE"], origins)?;
    }
    Ok(())
}

fn age(ms: Option<u64>) -> String {
    ms.map_or("not heard yet".into(), |ms| {
        format!("{:.1} s old", ms as f64 / 1000.0)
    })
}

fn state(origin: &OriginStatus) -> String {
    let words = [
        (origin.reachable, "reachable"),
        (!origin.reachable, "unreachable"),
        (origin.retired, "retired"),
        (origin.read_only, "read-only"),
        (
            origin.behind && !origin.retired,
            "has invalidations to confirm",
        ),
    ];
    words
        .iter()
        .filter(|(holds, _)| *holds)
        .map(|(_, word)| *word)
        .collect::<Vec<_>>()
        .join(", ")
}

const POLL: Duration = Duration::from_millis(20);
