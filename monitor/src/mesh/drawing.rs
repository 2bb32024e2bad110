//! Domains, members and links, as far as one member knows them.

use std::collections::BTreeMap;

use tcmesh_mesh::daemon::Report;
use tcmesh_mesh::protocol::{DomainId, OriginStatus, Role, Status};

use super::Member;
use crate::view::{self, Condition, Group, Link};

/// A member's id is its display name, which the protocol keeps unique.
pub(super) fn draw(own: &Member, report: &Report) -> (Vec<Group>, Vec<Link>) {
    let status = &report.status;
    let mut drawing = Drawing::default();
    let home = (own.domain, &*own.domain_name);
    drawing.add(
        home,
        &own.name,
        &own.name,
        own.is_gateway,
        (Condition::Good, own.role()),
    );
    for gateway in &status.gateways {
        let state = match gateway.reachable {
            true => (Condition::Good, ""),
            false => (Condition::Bad, "unreachable"),
        };
        let domain = (gateway.origin.domain, &*gateway.domain_name);
        drawing.add(domain, &gateway.name, &gateway.origin.name, true, state);
    }
    for origin in &status.origins {
        let domain = (origin.origin.domain, &*origin.domain_name);
        let (name, is_gateway) = (&origin.origin.name, origin.role == Role::Gateway);
        // A stand-in for a gateway that has not been heard has the gateway's own origin.
        if !status
            .gateways
            .iter()
            .any(|gateway| gateway.origin == origin.origin)
        {
            drawing.add(
                domain,
                &origin.name,
                name,
                is_gateway,
                judge(origin, status),
            );
        }
    }

    for peer in &status.peers {
        drawing.link(&own.name, &peer.name, peer.connected);
    }
    for gateway in &status.gateways {
        for far in &gateway.links {
            drawing.link(&gateway.name, far, true);
        }
    }
    // A gateway that runs has a link to each node of its domain, so one that it does not list is down.
    for gateway in status.gateways.iter().filter(|gateway| gateway.reachable) {
        let nodes = status
            .origins
            .iter()
            .filter(|origin| origin.role == Role::Node);
        for node in nodes.filter(|node| node.origin.domain == gateway.origin.domain) {
            drawing.link(&gateway.name, &node.name, false);
        }
    }
    draw_broken_bridges(&mut drawing, own, status);
    drawing.finish(own)
}

/// A link that was seen stays in the drawing for as long as one of its gateways is out of reach.
fn draw_broken_bridges(drawing: &mut Drawing, own: &Member, status: &Status) {
    let reach: BTreeMap<_, _> = status
        .gateways
        .iter()
        .map(|it| (&it.name, it.reachable))
        .collect();
    let is_bridge = |ends: &[String; 2]| ends.iter().all(|end| reach.contains_key(end));
    let mut bridges = crate::lock(&own.bridges);
    bridges.retain(|ends| is_bridge(ends) && ends.iter().any(|end| !reach[end]));
    for [one, other] in bridges.iter() {
        drawing.link(one, other, false);
    }
    bridges.extend(drawing.links.keys().filter(|ends| is_bridge(ends)).cloned());
}

/// An origin's colour, and a word for it.
pub(super) fn judge(origin: &OriginStatus, status: &Status) -> (Condition, &'static str) {
    match origin {
        OriginStatus { retired: true, .. } => (Condition::Idle, "retired"),
        OriginStatus {
            reachable: false,
            read_only: true,
            ..
        } => (Condition::Warning, "read-only, unreachable"),
        OriginStatus {
            reachable: false, ..
        } => (Condition::Bad, "unreachable"),
        OriginStatus {
            read_only: true, ..
        } => (Condition::Good, "read-only"),
        _ if status.held_by.contains(&origin.name) => (Condition::Warning, "behind"),
        _ => (Condition::Good, ""),
    }
}

#[derive(Default)]
struct Drawing {
    groups: BTreeMap<DomainId, Group>,
    conditions: BTreeMap<String, Condition>,
    /// Whether each is up. The first word on a link stands.
    links: BTreeMap<[String; 2], bool>,
}

impl Drawing {
    fn add(
        &mut self,
        (domain, domain_name): (DomainId, &str),
        id: &str,
        name: &str,
        is_gateway: bool,
        (condition, note): (Condition, &str),
    ) {
        if self.conditions.contains_key(id) {
            return;
        }
        let is_self = self.conditions.is_empty();
        self.conditions.insert(id.to_owned(), condition);
        let group = self.groups.entry(domain).or_default();
        if group.name.is_empty() {
            group.name = domain_name.to_owned();
        }
        group.members.push(view::Member {
            id: id.to_owned(),
            name: if name.is_empty() {
                "not heard yet"
            } else {
                name
            }
            .to_owned(),
            is_gateway,
            is_self,
            condition,
            note: if is_self {
                format!("this {note}")
            } else {
                note.to_owned()
            },
        });
    }

    fn link(&mut self, one: &str, other: &str, is_up: bool) {
        let mut ends = [one.to_owned(), other.to_owned()];
        ends.sort();
        if one != other && ends.iter().all(|end| self.conditions.contains_key(end)) {
            self.links.entry(ends).or_insert(is_up);
        }
    }

    fn finish(self, own: &Member) -> (Vec<Group>, Vec<Link>) {
        let mut groups: Vec<_> = self.groups.into_iter().collect();
        // Domains that share a name, or have told none yet, are told apart by their ids.
        let names: Vec<_> = groups.iter().map(|(_, group)| group.name.clone()).collect();
        for (id, group) in &mut groups {
            if group.name.is_empty() || names.iter().filter(|name| **name == group.name).count() > 1
            {
                group.name = format!("{}#{:.8}", group.name, id.to_string());
            }
            group.members.sort_by(|a, b| a.name.cmp(&b.name));
        }
        groups.sort_by_key(|(id, group)| (*id != own.domain, group.name.clone()));
        let links = self.links.into_iter().map(|(ends, is_up)| {
            let is_retired = ends
                .iter()
                .any(|end| self.conditions[end] == Condition::Idle);
            let [from, to] = ends;
            let condition = match is_up {
                true => Condition::Good,
                false if is_retired => Condition::Idle,
                false => Condition::Bad,
            };
            Link {
                from,
                to,
                condition,
            }
        });
        (
            groups.into_iter().map(|(_, group)| group).collect(),
            links.collect(),
        )
    }
}
