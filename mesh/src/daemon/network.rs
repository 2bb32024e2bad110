//! Which QUIC links exist, which of two to keep, and why the others do not exist.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};

use super::greeting::{Greeted, Greeting};
use super::setup::Target;
use super::{Handle, Pipe, Setup, dial};
use crate::cert::Identity;
use crate::link::{Close, Connection, Endpoint, Error, Expect, Framed, Throttle};
use crate::protocol::{Peer, Role};

/// The tasks that make one member's QUIC links. They end when this is dropped.
pub(super) struct Network {
    links: Links,
    tasks: JoinSet<()>,
    diallers: HashMap<Target, AbortHandle>,
}

impl Network {
    pub fn start(endpoint: Endpoint, setup: Setup, daemon: Handle, instance: u64) -> Self {
        let links = Links(Arc::new(Shared {
            greeting: Greeting {
                name: setup.settings.name.clone(),
                role: setup.role,
                instance,
            },
            daemon,
            losses: watch::Sender::new(()),
            table: Mutex::new(Table {
                endpoint,
                setup: Arc::new(setup),
                held: BTreeMap::new(),
                reached: HashMap::new(),
                reasons: HashMap::new(),
                throttle: Throttle::default(),
                is_over: false,
            }),
        }));
        let mut network = Self {
            links,
            tasks: JoinSet::new(),
            diallers: HashMap::new(),
        };
        network.tasks.spawn(dial::listen(network.links()));
        network.tasks.spawn(remind_of_expiry(network.links()));
        network.follow_plan();
        network
    }

    pub fn links(&self) -> Links {
        self.links.clone()
    }

    /// Keeps every link that the new setup would have allowed, and closes the rest.
    pub fn reconfigure(&mut self, endpoint: Endpoint, setup: Setup) {
        let mut table = self.links.table();
        table
            .reached
            .retain(|target, _| setup.targets.contains(target));
        (table.endpoint, table.setup) = (endpoint, Arc::new(setup));
        let unwelcome = table.held.values().filter_map(|held| {
            let why = table.admit(&held.connection, held.role).err()?;
            Some((held.connection.clone(), why))
        });
        let unwelcome: Vec<_> = unwelcome.collect();
        drop(table);
        for (connection, why) in unwelcome {
            self.links.close(&connection, &why);
        }
        self.follow_plan();
    }

    fn follow_plan(&mut self) {
        let setup = self.links.setup();
        for (_, dialler) in self
            .diallers
            .extract_if(|target, _| !setup.targets.contains(target))
        {
            dialler.abort();
        }
        while self.tasks.try_join_next().is_some() {}
        for target in &setup.targets {
            self.diallers.entry(target.clone()).or_insert_with(|| {
                let dialler = dial::keep_dialling(self.links.clone(), target.clone());
                self.tasks.spawn(dialler)
            });
        }
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.links.table().is_over = true;
    }
}

/// A member's QUIC links.
#[derive(Clone)]
pub struct Links(Arc<Shared>);

/// One peer that the member has, or should have, a QUIC link to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkStatus {
    /// The peer's name, or the address of a remote gateway that has never been reached.
    pub name: String,
    /// The same as in the member's own status. `None` where `name` is an address.
    pub peer: Option<Peer>,
    /// Why it is not connected. `None` if it is.
    pub reason: Option<String>,
}

struct Shared {
    greeting: Greeting,
    daemon: Handle,
    losses: watch::Sender<()>,
    table: Mutex<Table>,
}

struct Table {
    endpoint: Endpoint,
    setup: Arc<Setup>,
    held: BTreeMap<Identity, Held>,
    /// Who was last found at each remote address.
    reached: HashMap<Target, Identity>,
    /// Keyed by [`label`], so only for members and addresses that the files name.
    reasons: HashMap<String, Error>,
    throttle: Throttle,
    is_over: bool,
}

struct Held {
    connection: Connection,
    role: Role,
    instance: u64,
    dialled: bool,
}

impl Links {
    /// The other members of the domain, then the remote gateways.
    pub fn status(&self) -> Vec<LinkStatus> {
        let table = self.table();
        let domain = table.setup.settings.domain;
        let mut rows = Vec::new();
        for (name, role) in table.setup.other_members() {
            let name = name.to_owned();
            let who = Identity { domain, name };
            rows.push(table.row(&who.name, Some((&who, role))));
        }
        let remotes = table.held.keys().filter(|who| who.domain != domain);
        rows.extend(remotes.map(|who| table.row(&who.name, Some((who, Role::Gateway)))));
        for target in &table.setup.targets {
            if target.expect == Expect::RemoteDomain && !table.is_served(target) {
                let who = table.reached.get(target).map(|who| (who, Role::Gateway));
                rows.push(table.row(&label(target), who));
            }
        }
        rows
    }

    pub(super) fn endpoint(&self) -> Endpoint {
        self.table().endpoint.clone()
    }

    pub(super) fn setup(&self) -> Arc<Setup> {
        self.table().setup.clone()
    }

    pub(super) fn greeting(&self) -> &Greeting {
        &self.0.greeting
    }

    pub(super) fn daemon(&self) -> &Handle {
        &self.0.daemon
    }

    /// Returns once there is no link to whoever is at `target`, dialled by either side.
    pub(super) async fn until_needed(&self, target: &Target) {
        let mut losses = self.0.losses.subscribe();
        while self.table().is_served(target) && losses.changed().await.is_ok() {}
    }

    /// Notes who answered at `target`, and says whether a link to them is still needed.
    pub(super) fn found(&self, target: &Target, who: &Identity) -> bool {
        let mut table = self.table();
        table.reached.insert(target.clone(), who.clone());
        !table.is_served(target)
    }

    pub(super) fn dial_failed(&self, target: &Target, why: Error) {
        let mut table = self.table();
        if why != Error::Duplicate && !table.is_served(target) {
            table.warn(&format!("cannot link to {}: {why}", label(target)));
            table.reasons.insert(label(target), why);
        }
    }

    /// Makes a link of a greeted connection, or closes it.
    pub(super) fn adopt(&self, greeted: Greeted) -> Result<(), Error> {
        let Greeted {
            mut framed,
            greeting,
            dialled,
        } = greeted;
        let connection = framed.connection().clone();
        let new = Held {
            connection: connection.clone(),
            role: greeting.role,
            instance: greeting.instance,
            dialled,
        };
        let replaced = self.table().insert(new);
        let replaced = replaced.inspect_err(|why| hang_up(&connection, why))?;
        if !dialled {
            framed.push(&self.greeting().encode());
        }
        let links = self.clone();
        let peer = peer(connection.peer(), greeting.role);
        self.daemon()
            .attach(peer, Box::new(QuicPipe { framed, links }));
        match replaced {
            Some(old) if old.instance == greeting.instance => drop(tokio::spawn(async move {
                // The peer must have the new link before it loses the old, or it would take us
                // for unreachable in between.
                tokio::time::sleep(HANDOVER).await;
                hang_up(&old.connection, &Error::Duplicate);
            })),
            Some(old) => {
                let why = "another process with the same certificate has taken its place";
                hang_up(&old.connection, &Error::Unwelcome(why.into()));
            }
            None => {}
        }
        Ok(())
    }

    fn close(&self, connection: &Connection, why: &Error) {
        hang_up(connection, why);
        self.table().remove(connection, why);
        self.0.losses.send_replace(());
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.0.table.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    /// Whether the present files allow this connection. They may have changed since its handshake.
    fn admit(&self, connection: &Connection, claimed: Role) -> Result<(), Error> {
        let trusted = connection.recheck(self.setup.credentials.trust());
        trusted.map_err(|refusal| Error::Certificate(refusal.to_string()))?;
        let (who, own) = (connection.peer(), &self.setup.settings);
        let why = match self.setup.role_of(who) {
            Some(role) if role == claimed => return Ok(()),
            _ if who.domain != own.domain => {
                format!("{who} is a node, and only gateways link domains")
            }
            _ if who.name == own.name => format!("both ends have the certificate of {}", own.name),
            _ => format!(
                "the domain file of {} has no {} {}; do the two files disagree?",
                own.name,
                if claimed == Role::Node {
                    "cousin"
                } else {
                    "gateway"
                },
                who.name
            ),
        };
        Err(Error::Unwelcome(why))
    }

    /// Returns the link that `new` takes the place of.
    fn insert(&mut self, new: Held) -> Result<Option<Held>, Error> {
        if self.is_over {
            return Err(super::starting_over());
        }
        self.admit(&new.connection, new.role)?;
        let (who, own) = (
            new.connection.peer().clone(),
            self.setup.credentials.identity(),
        );
        let same_domain = self.held.keys().filter(|other| other.domain == who.domain);
        match self.held.get(&who) {
            // Each side dialled the other. Both keep the connection that the lesser name dialled.
            Some(old) if old.instance == new.instance => {
                if old.dialled != new.dialled && new.dialled != (*own < who) {
                    return Err(Error::Duplicate);
                }
            }
            None if who.domain != own.domain && same_domain.count() >= MAX_REMOTE_LINKS => {
                let why = format!("one domain may have {MAX_REMOTE_LINKS} links to a gateway");
                return Err(Error::Unwelcome(why));
            }
            old => {
                let line = match old {
                    Some(_) => format!("linked to {} again, which has restarted", self.name(&who)),
                    None => format!("linked to {}", self.name(&who)),
                };
                if let Some(repeats) = self.throttle.admit(&line, Instant::now()) {
                    let address = new.connection.address();
                    tracing::info!(%address, repeats = (repeats > 0).then_some(repeats), "{line}");
                }
            }
        }
        Ok(self.held.insert(who, new))
    }

    fn remove(&mut self, connection: &Connection, why: &Error) {
        let who = connection.peer();
        let is_this =
            |held: &Held| held.connection.quic().stable_id() == connection.quic().stable_id();
        if !self.held.get(who).is_some_and(is_this) {
            return;
        }
        self.held.remove(who);
        if self.is_over || *why == Error::Duplicate {
            return;
        }
        self.warn(&format!("lost the link to {}: {why}", self.name(who)));
        if who.domain == self.setup.settings.domain {
            self.reasons.insert(who.name.clone(), why.clone());
        }
        for (target, _) in self.reached.iter().filter(|(_, found)| *found == who) {
            self.reasons.insert(label(target), why.clone());
        }
    }

    fn is_served(&self, target: &Target) -> bool {
        match &target.expect {
            Expect::Member(name) => self.held.contains_key(&Identity {
                domain: self.setup.settings.domain,
                name: name.clone(),
            }),
            _ => self
                .reached
                .get(target)
                .is_some_and(|who| self.held.contains_key(who)),
        }
    }

    fn row(&self, key: &str, who: Option<(&Identity, Role)>) -> LinkStatus {
        let is_held = who.is_some_and(|(who, _)| self.held.contains_key(who));
        let reason = || match self.reasons.get(key) {
            Some(why) => why.to_string(),
            None => match self
                .setup
                .targets
                .iter()
                .find(|target| label(target) == key)
            {
                Some(target) => format!("dialling UDP {}", target.address),
                None => "it has not dialled this node: UDP blocked, not running, or refused".into(),
            },
        };
        LinkStatus {
            name: who.map_or(key, |(who, _)| &who.name).to_owned(),
            peer: who.map(|(who, role)| peer(who, role)),
            reason: (!is_held).then(reason),
        }
    }

    fn name(&self, who: &Identity) -> String {
        match who.domain == self.setup.settings.domain {
            true => who.name.clone(),
            false => who.to_string(),
        }
    }

    fn warn(&mut self, line: &str) {
        if let Some(repeats) = self.throttle.admit(line, Instant::now()) {
            tracing::warn!(repeats = (repeats > 0).then_some(repeats), "{line}");
        }
    }
}

struct QuicPipe {
    framed: Framed,
    links: Links,
}

impl Pipe for QuicPipe {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Result<&[u8], Error>> {
        self.framed.poll_frame(cx)
    }

    fn has_room(&self) -> bool {
        self.framed.has_room()
    }

    fn push(&mut self, frame: &[u8]) {
        self.framed.push(frame);
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.framed.poll_flush(cx)
    }

    fn close(self: Box<Self>, why: Error) {
        self.links.close(self.framed.connection(), &why);
    }
}

/// Tells the peer why, so that its log says so too.
pub(super) fn hang_up(connection: &Connection, why: &Error) {
    match why {
        Error::Stopped => connection.close(Close::Stopping, "stopping"),
        Error::Duplicate => connection.close(Close::Duplicate, "duplicate"),
        _ => connection.close(Close::Other, &why.to_string()),
    }
}

fn label(target: &Target) -> String {
    match &target.expect {
        Expect::Member(name) => name.clone(),
        _ => target.address.to_string(),
    }
}

fn peer(who: &Identity, role: Role) -> Peer {
    Peer {
        domain: who.domain,
        name: who.name.clone(),
        role,
    }
}

async fn remind_of_expiry(links: Links) {
    loop {
        tokio::time::sleep(EXPIRY_REMINDER).await;
        links.setup().log_expiries();
    }
}

const HANDOVER: Duration = Duration::from_millis(500);
/// A remote CA can make any number of names, so the domain file does not bound these.
const MAX_REMOTE_LINKS: usize = 32;
const EXPIRY_REMINDER: Duration = Duration::from_secs(6 * 3600);
