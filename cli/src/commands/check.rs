//! `tcmesh check`: shows what the files mean, and contacts nothing.

use serde_json::{Value, json};
use tcmesh_config::{Address, CacheFile, Settings, Table, Topology};

use crate::exit::{Exit, Failure, Outcome};
use crate::{outln, output};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args, settings: &Settings) -> Outcome {
    let cache = settings.cache_file_if_named()?;
    let topology = (!settings.domain.is_empty())
        .then(|| settings.topology(cache.as_ref()))
        .transpose()?;
    if cache.is_none() && topology.is_none() {
        return Err(Failure::usage("there is no file to check").help(
            "pass --config FILE, --domain FILE or both, or set TCACHECONF or TCMESH_DOMAIN",
        ));
    }
    if let (Some(topology), Some(name)) = (&topology, &settings.node) {
        topology.node(name)?;
    }
    let warnings: Vec<_> = (cache.iter().flat_map(|cache| &cache.warnings))
        .chain(topology.iter().flat_map(|topology| &topology.warnings))
        .collect();

    if args.json {
        output::json(&json!({
            "caches": cache.as_ref().map_or(Vec::new(), caches_json),
            "domain": topology.as_ref().map(domain_json),
            "warnings": warnings,
        }))?;
        return Ok(Exit::Done);
    }
    if let Some(cache) = &cache {
        show_caches(cache)?;
    }
    if let Some(topology) = &topology {
        if cache.is_some() {
            outln!()?;
        }
        show_domain(topology)?;
    }
    warnings.into_iter().for_each(output::warning);
    Ok(Exit::Done)
}

fn show_caches(file: &CacheFile) -> Result<(), Failure> {
    outln!(
        "Segment {:#010x}, mode {:04o}, with a log of {} KB",
        file.shm_key,
        file.ipc_perm,
        file.size_log
    )?;
    match (&file.agent_svc, file.invalidate_type) {
        (None, _) => outln!("No AGENT_SVC: invalidations stay on this host")?,
        (Some(service), 0) => outln!("Invalidations go through {service} to cousins")?,
        (Some(service), _) => outln!("Invalidations go through {service} to cousins and gateways")?,
    }
    outln!()?;
    let or = |seconds: u32, zero: &str| {
        if seconds == 0 {
            zero.to_owned()
        } else {
            format!("{seconds} s")
        }
    };
    output::table(
        [
            "CACHE",
            "SIZE_MEM",
            "SIZE_HASH",
            "SIZE_KEY",
            "SIZE_REC",
            "INV_TIMEOUT",
            "STALE_LIMIT",
            "TTL",
            "CALLBACK_NAME",
        ],
        file.caches.iter().map(|cache| {
            [
                cache.name.clone(),
                format!("{} KB", cache.size_mem),
                cache.size_hash.to_string(),
                format!("{} B", cache.size_key),
                format!("{} B", cache.size_rec),
                format!("{} s", cache.inv_timeout),
                or(cache.stale_limit, "off"),
                or(cache.ttl, NOTHING),
                cache.callback_name.as_deref().unwrap_or(NOTHING).to_owned(),
            ]
        }),
    )?;
    let tables = file.caches.iter().filter_map(|cache| {
        let table = cache.table.as_ref()?;
        let key = key_fields(table).join(", ");
        Some([cache.name.clone(), table.to_string(), key])
    });
    if tables.clone().next().is_some() {
        outln!()?;
        output::table(["CACHE", "TABLE", "TABLE_KEY (COLUMN:TYPE@OFFSET)"], tables)?;
    }
    Ok(())
}

fn key_fields(table: &Table) -> Vec<String> {
    table.key.iter().map(ToString::to_string).collect()
}

fn show_domain(topology: &Topology) -> Result<(), Failure> {
    let wait = topology.timing.reply_wait.as_secs();
    outln!(
        "Domain {}, waiting up to {wait} s for confirmation\n",
        topology.name
    )?;
    output::table(
        ["NODE", "HOST", "REACHED AT", "LISTENS ON", "AGENT"],
        topology.nodes.iter().map(|node| {
            let agent = match (node.is_cousin, node.read_only) {
                (false, _) => "no",
                (true, false) => "yes",
                (true, true) => "yes, read-only",
            };
            [
                node.name.clone(),
                node.host.clone(),
                node.reach.to_string(),
                node.listen.to_string(),
                agent.to_owned(),
            ]
        }),
    )?;
    outln!()?;
    if topology.gateways.is_empty() {
        return outln!("  No gateway is used.");
    }
    let shown = |address: &Option<Address>| {
        address
            .as_ref()
            .map_or(NOTHING.to_owned(), Address::to_string)
    };
    output::table(
        ["GATEWAY", "NODE", "TYPE", "LISTENS ON", "REMOTE", "BACKUP"],
        topology.gateways.iter().map(|gateway| {
            [
                gateway.name.clone(),
                gateway.node.clone(),
                gateway.kind.to_string(),
                gateway.listen.to_string(),
                match &gateway.nats {
                    Some(nats) => format!("stream {} at {}", nats.stream, nats.urls.join(",")),
                    None => shown(&gateway.remote),
                },
                shown(&gateway.backup),
            ]
        }),
    )
}

fn caches_json(file: &CacheFile) -> Vec<Value> {
    let caches = file.caches.iter().map(|cache| {
        json!({
            "name": cache.name,
            "size_mem": cache.size_mem,
            "size_hash": cache.size_hash,
            "size_key": cache.size_key,
            "size_rec": cache.size_rec,
            "inv_timeout": cache.inv_timeout,
            "stale_limit": cache.stale_limit,
            "ttl": cache.ttl,
            "table": cache.table.as_ref().map(Table::to_string),
            "table_key": cache.table.as_ref().map(key_fields),
        })
    });
    caches.collect()
}

fn domain_json(topology: &Topology) -> Value {
    let nodes = topology.nodes.iter().map(|node| {
        json!({
            "name": node.name,
            "host": node.host,
            "port": node.port,
            "agent": node.is_cousin,
            "address": node.reach.to_string(),
            "read_only": node.read_only,
        })
    });
    let gateways = topology.gateways.iter().map(|gateway| {
        json!({
            "name": gateway.name,
            "node": gateway.node,
            "type": gateway.kind.to_string(),
            "port": gateway.port,
            "remote": gateway.remote.as_ref().map(Address::to_string),
            "backup": gateway.backup.as_ref().map(Address::to_string),
            "nats": gateway.nats.as_ref().map(|nats| json!({"urls": nats.urls, "stream": nats.stream})),
        })
    });
    json!({"name": topology.name, "nodes": Value::from_iter(nodes), "gateways": Value::from_iter(gateways)})
}

const NOTHING: &str = "-";
