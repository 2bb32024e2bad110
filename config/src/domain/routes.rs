//! Follows the agent's services to the nodes and gateways that invalidations must reach.

use std::collections::BTreeSet;

use super::document::{Document, Entry};
use super::section::Section;
use crate::CacheFile;
use crate::error::{Error, shown};
use crate::item::Item;

/// Who takes part, by name.
#[derive(Default)]
pub(super) struct Routes<'a> {
    pub(super) cousins: BTreeSet<&'a str>,
    pub(super) gateways: BTreeSet<&'a str>,
    /// The `SVCTIME` of each service on the way.
    pub(super) service_times: Vec<&'a Item>,
    pub(super) warnings: Vec<String>,
}

impl<'a> Routes<'a> {
    pub(super) fn find(document: &'a Document, cache: Option<&CacheFile>) -> Result<Self, Error> {
        let mut walk = Walk {
            document,
            use_gateways: true,
            visited: BTreeSet::new(),
            listed: BTreeSet::new(),
            routes: Self::default(),
        };
        let agent_svc = cache.and_then(|cache| cache.agent_svc.as_ref());
        let cousins_only =
            agent_svc.is_some() && cache.is_some_and(|cache| cache.invalidate_type == 0);
        let is_plain = [Section::Group, Section::Server, Section::Service]
            .into_iter()
            .all(|section| document.section(section).next().is_none());

        if is_plain {
            walk.everything(cousins_only);
        } else if let Some(agent_svc) = agent_svc {
            walk.use_gateways = !cousins_only;
            for service in agent_svc.services() {
                walk.service(&service)?;
            }
        } else {
            walk.agent_servers()?;
        }

        // No service leads to a feed, since nothing is sent to it.
        let feeds = document.section(Section::Gateway).filter(is_feed);
        (walk.routes.gateways).extend(feeds.map(|entry| entry.name.as_str()));

        if cache.is_some() && agent_svc.is_none() {
            let warning =
                "the cache file has no AGENT_SVC, so its caches take no part in this domain";
            walk.routes.warnings.push(warning.to_owned());
        }
        if walk.routes.cousins.is_empty() {
            let wanted = agent_svc.map_or(AGENT_SERVER.to_owned(), |svc| {
                format!("a server for AGENT_SVC ({svc})")
            });
            return Err(document.file.error(
                format!("no node runs {wanted}"),
                format!(
                    "add {AGENT_SERVER} under *SERVER and its service under *SERVICE, \
                     or use a file with only *DOMAIN, *NODE and *GATEWAY"
                ),
            ));
        }
        Ok(walk.routes)
    }
}

struct Walk<'a> {
    document: &'a Document,
    use_gateways: bool,
    /// By `Entry::order`. Groups may list one another.
    visited: BTreeSet<usize>,
    /// The names met in `COUSIN` and `BACKUP` lists, so that a long list costs no more than its length.
    listed: BTreeSet<&'a str>,
    routes: Routes<'a>,
}

impl<'a> Walk<'a> {
    fn everything(&mut self, cousins_only: bool) {
        let names = |section| {
            self.document
                .section(section)
                .map(|entry| entry.name.as_str())
        };
        self.routes.cousins.extend(names(Section::Node));
        self.routes.gateways.extend(names(Section::Gateway));
        if let Some(gateway) = self
            .document
            .section(Section::Gateway)
            .find(|entry| !is_feed(entry))
            .filter(|_| cousins_only)
        {
            self.routes.warnings.push(gateway.place.warning(
                "INVALIDATE_TYPE is 0, but a file without services uses every gateway; set INVALIDATE_TYPE=1",
            ));
        }
    }

    /// Everything that offers one of `AGENT_SVC`'s services.
    fn service(&mut self, name: &str) -> Result<(), Error> {
        let document = self.document;
        let mut servers = Vec::new();
        for service in document.named(&[Section::Service], name) {
            servers.extend(self.providers(service)?);
        }
        // An alias runs its target's program, so it offers the same services unless `-x` renames them.
        let targets: BTreeSet<_> = servers.iter().map(|server| server.name.as_str()).collect();
        servers.extend(document.section(Section::Server).filter(|server| {
            let inherits = server
                .item("TARGET")
                .is_some_and(|target| targets.contains(target.value.as_str()));
            renames(server).any(|(_, to)| to == name)
                || (inherits && renames(server).all(|(from, _)| from != name))
        }));
        if servers.is_empty() {
            return Err(document.file.error(
                format!("the cache file's AGENT_SVC stands for service {name}, which is not in *SERVICE"),
                document.suggest(name, &[Section::Service]).unwrap_or_else(|| {
                    format!("add `{name} SVRNAME = {AGENT_SERVER}` under *SERVICE, or correct AGENT_SVC")
                }),
            ));
        }
        self.visit(servers)
    }

    /// With no `AGENT_SVC` to go by: `TPFMAGENT`, its aliases, and the services numbered like theirs.
    fn agent_servers(&mut self) -> Result<(), Error> {
        let document = self.document;
        let is_agent = |name: &str| name.eq_ignore_ascii_case(AGENT_SERVER);
        let servers: Vec<_> = document
            .section(Section::Server)
            .filter(|server| {
                is_agent(&server.name)
                    || server
                        .item("TARGET")
                        .is_some_and(|item| is_agent(&item.value))
            })
            .collect();

        let names: BTreeSet<_> = servers.iter().map(|server| server.name.as_str()).collect();
        let own_services = document
            .section(Section::Service)
            .filter(|service| {
                service
                    .item("SVRNAME")
                    .is_some_and(|item| names.contains(item.value.as_str()))
            })
            .map(|service| service.name.as_str());
        let renamed = servers
            .iter()
            .flat_map(|server| renames(server))
            .flat_map(<[_; 2]>::from);
        let stems: BTreeSet<_> = own_services
            .chain(renamed)
            .chain([AGENT_SERVICE])
            .flat_map(|name| [name, stem(name)])
            .collect();

        for service in document.section(Section::Service) {
            if stems.contains(service.name.as_str()) || stems.contains(stem(&service.name)) {
                let providers = self.providers(service)?;
                self.visit(providers)?;
            }
        }
        self.visit(servers)
    }

    /// The servers or the gateway that a `*SERVICE` entry names.
    fn providers(&mut self, service: &'a Entry) -> Result<Vec<&'a Entry>, Error> {
        let item = service
            .checked()?
            .required("SVRNAME", "the server or gateway that offers it")?;
        self.routes.service_times.extend(service.item("SVCTIME"));
        self.document
            .follow(item, &item.value, &[Section::Server, Section::Gateway])
    }

    /// From servers to their groups, and from groups and gateways to their cousins and backups.
    fn visit(&mut self, mut pending: Vec<&'a Entry>) -> Result<(), Error> {
        let document = self.document;
        while let Some(entry) = pending.pop() {
            if !self.visited.insert(entry.order) {
                continue;
            }
            match entry.section {
                Section::Server => {
                    let group = entry
                        .checked()?
                        .required("SVGNAME", "the group that it runs in")?;
                    pending.extend(document.follow(group, &group.value, &[Section::Group])?);
                }
                Section::Gateway if !self.use_gateways => {
                    self.routes.warnings.push(entry.place.warning(format_args!(
                        "AGENT_SVC leads to gateway {}, which is not used because INVALIDATE_TYPE is 0",
                        shown(&entry.name)
                    )));
                    continue;
                }
                Section::Gateway => {
                    self.routes.gateways.insert(&document.sole(entry)?.name);
                }
                _ => {
                    let node = document
                        .sole(entry)?
                        .required("NODENAME", "the node that it runs on")?;
                    document.follow(node, &node.value, &[Section::Node])?;
                    self.routes.cousins.insert(&node.value);
                }
            }
            // A backup's cache must be right when it takes over, so it is a cousin all along.
            for item in ["COUSIN", "BACKUP"]
                .into_iter()
                .filter_map(|key| entry.item(key))
            {
                for name in item
                    .value
                    .split([',', ' '])
                    .filter(|name| !name.is_empty() && self.listed.insert(name))
                {
                    pending.extend(document.follow(
                        item,
                        name,
                        &[Section::Group, Section::Gateway],
                    )?);
                }
            }
        }
        Ok(())
    }
}

/// A `DSN` counts too, so that a misspelt `GWTYPE` is an error and not a feed that nobody waits for.
fn is_feed(gateway: &&Entry) -> bool {
    let is_postgres = |kind: &Item| kind.value.eq_ignore_ascii_case("POSTGRES");
    gateway.item("GWTYPE").is_some_and(is_postgres) || gateway.item("DSN").is_some()
}

/// The pairs in a server's `CLOPT = "-x OLD:NEW,OLD:NEW"`. What follows `--` is the program's own.
fn renames(server: &Entry) -> impl Iterator<Item = (&str, &str)> {
    let options = server.item("CLOPT").map_or("", |item| item.value.as_str());
    let mut words = options.split_whitespace().take_while(|word| *word != "--");
    std::iter::from_fn(
        move || match words.find_map(|word| word.strip_prefix("-x"))? {
            "" => words.next(),
            glued => Some(glued),
        },
    )
    .flat_map(|list| list.split(','))
    .filter_map(|pair| pair.split_once(':'))
}

/// `SPFMAGENT` for `SPFMAGENT02`.
fn stem(service: &str) -> &str {
    let digit = |c: char| c.is_ascii_digit();
    service
        .strip_suffix(digit)
        .and_then(|rest| rest.strip_suffix(digit))
        .unwrap_or(service)
}

const AGENT_SERVER: &str = "TPFMAGENT";
const AGENT_SERVICE: &str = "SPFMAGENT";
