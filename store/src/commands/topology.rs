//! `CLUSTER` and `INFO`: how clients learn which node has which hash slots.

use std::fmt::Write;

use super::{Call, Outcome, Step};
use crate::clock::{self, MS, SECOND};
use crate::cluster::wire::Id;
use crate::cluster::{Member, Role};
use crate::key::{self, SHARDS, SLOTS, SLOTS_PER_SHARD, Shards};
use crate::resp::Output;

pub(super) fn cluster(call: &mut Call<'_>) -> Outcome {
    let write = match (&*call.words.at(1).to_ascii_lowercase(), call.words.len()) {
        (b"slots", 2) => slots,
        (b"shards", 2) => shards,
        (b"nodes", 2) => nodes,
        (b"keyslot", 3) => return call.integer(key::slot(call.words.at(2))),
        (b"info", 2) => return cluster_info(call),
        (b"myid", 2) => {
            call.client.out.bulk(redis_id(call.node.card().id));
            return Ok(Step::Done);
        }
        _ => return call.unknown_subcommand(),
    };
    if !call.node.owners_are_running(call.asked, call.now) {
        return Ok(Step::Wait);
    }
    let mut members = call.node.members(call.now);
    if let (Some(me), Some(ip)) = (members.first_mut(), call.client.local_ip)
        && me.card.host.is_empty()
    {
        me.card.host = ip.to_canonical().to_string();
    }
    write(&members, &mut call.client.out);
    Ok(Step::Done)
}

pub(super) fn info(call: &mut Call<'_>) -> Outcome {
    let (store, node) = (call.store, &*call.node);
    let counts = store.counts.get();
    let uptime = (clock::wall() / SECOND).saturating_sub(node.card().started);
    let line = |name: &str, value: &dyn std::fmt::Display| format!("{name}:{value}\r\n");
    let sections = [
        (
            "Server",
            line("redis_version", &REDIS_VERSION)
                + &line("tcmesh_version", &env!("CARGO_PKG_VERSION"))
                + &line("redis_mode", &"cluster")
                + &line("process_id", &std::process::id())
                + &line("tcp_port", &node.card().port)
                + &line("uptime_in_seconds", &uptime),
        ),
        ("Clients", line("connected_clients", &store.clients.get())),
        (
            "Memory",
            line("maxmemory", &store.memory)
                + &line("shm_key", &format_args!("{:#x}", store.shm_key))
                + &line("marks", &node.marks()),
        ),
        ("Persistence", line("loading", &0)),
        (
            "Stats",
            line("keyspace_hits", &counts.hits)
                + &line("keyspace_misses", &counts.misses)
                + &line("evicted_keys", &node.records.evictions)
                + &line("expired_keys", &counts.cleaned),
        ),
        (
            "Replication",
            line("role", &"master") + &line("connected_slaves", &0),
        ),
        ("Cluster", line("cluster_enabled", &1)),
    ];
    let is_asked = |name: &str| (1..call.words.len()).any(|index| call.is(index, name));
    let all = call.words.len() == 1 || ["all", "default", "everything"].into_iter().any(is_asked);
    let asked = sections.iter().filter(|(name, _)| all || is_asked(name));
    let text: Vec<_> = asked
        .map(|(name, lines)| format!("# {name}\r\n{lines}"))
        .collect();
    call.client.out.text(&text.join("\r\n"));
    Ok(Step::Done)
}

fn cluster_info(call: &mut Call<'_>) -> Outcome {
    let state = if call.node.is_ready(call.now) {
        "ok"
    } else {
        "fail"
    };
    let members = call.node.members(call.now);
    let shards: usize = members.iter().map(|member| member.shards.len()).sum();
    let slots = shards * usize::from(SLOTS) / SHARDS;
    let owners = members.iter().filter(|member| !member.shards.is_empty());
    call.client.out.text(&format!(
        "cluster_state:{state}\r\ncluster_slots_assigned:{slots}\r\ncluster_slots_ok:{slots}\r\n\
         cluster_slots_pfail:0\r\ncluster_slots_fail:0\r\ncluster_known_nodes:{}\r\n\
         cluster_size:{}\r\ncluster_current_epoch:0\r\ncluster_my_epoch:0\r\n",
        members.len(),
        owners.count(),
    ));
    Ok(Step::Done)
}

fn slots(members: &[Member], out: &mut Output) {
    let rows =
        (members.iter()).flat_map(|member| ranges(member.shards).map(move |range| (range, member)));
    let mut rows: Vec<_> = rows.collect();
    rows.sort_by_key(|(range, _)| *range);
    out.array(rows.len());
    for ((first, last), member) in rows {
        out.array(3);
        out.integer(first);
        out.integer(last);
        out.array(3);
        out.bulk(&member.card.host);
        out.integer(member.card.port);
        out.bulk(redis_id(member.card.id));
    }
}

fn shards(members: &[Member], out: &mut Output) {
    let owners = members.iter().filter(|member| !member.shards.is_empty());
    out.array(owners.clone().count());
    for Member { card, shards, .. } in owners {
        out.map(2);
        out.bulk("slots");
        out.array(2 * ranges(*shards).count());
        for (first, last) in ranges(*shards) {
            out.integer(first);
            out.integer(last);
        }
        out.bulk("nodes");
        out.array(1);
        out.map(7);
        for word in ["id", &redis_id(card.id), "port"] {
            out.bulk(word);
        }
        out.integer(card.port);
        for word in ["ip", &card.host, "endpoint", &card.host, "role", "master"] {
            out.bulk(word);
        }
        out.bulk("replication-offset");
        out.integer(0);
        out.bulk("health");
        out.bulk("online");
    }
}

fn nodes(members: &[Member], out: &mut Output) {
    let mut text = String::new();
    for (index, member) in members.iter().enumerate() {
        let (flags, link) = match member.role {
            _ if index == 0 => ("myself,master", "connected"),
            Role::Ghost => ("master,fail?", "disconnected"),
            Role::Joining | Role::Peer | Role::Leaving => ("master", "connected"),
        };
        let (card, heard) = (
            &member.card,
            clock::wall().saturating_sub(member.silence) / MS,
        );
        let (id, internal) = (redis_id(card.id), card.address.port());
        let _ = write!(text, "{id} {}:{}@{internal} ", card.host, card.port);
        let _ = write!(text, "{flags} - 0 {heard} 0 {link}");
        for (first, last) in ranges(member.shards) {
            let _ = write!(text, " {first}-{last}");
        }
        text.push('\n');
    }
    out.text(&text);
}

/// The first and last hash slot of each run of shards.
fn ranges(shards: Shards) -> impl Iterator<Item = (u16, u16)> {
    let slot = |shard: usize| shard as u16 * SLOTS_PER_SHARD;
    (shards.runs()).map(move |(first, last)| (slot(first), slot(last + 1) - 1))
}

/// Forty hexadecimal digits, as clients expect.
fn redis_id(id: Id) -> String {
    format!("{:032x}{:08x}", id.guid(), id.0 as u32)
}

/// The release of Redis whose forms of these commands are followed. Clients choose theirs by it.
pub(super) const REDIS_VERSION: &str = "7.0.0";
