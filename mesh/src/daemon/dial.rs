//! Making connections: one task for each address to dial, and one that answers callers.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tcmesh_config::Address;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Links;
use super::greeting::Greeting;
use super::handle::Input;
use super::network::hang_up;
use super::setup::Target;
use crate::link::{Connection, Endpoint, Error, Incoming, Throttle};

/// Dials `target` whenever there is no link to it, for as long as the task lives.
pub(super) async fn keep_dialling(links: Links, target: Target) {
    let mut pause = FIRST_PAUSE;
    loop {
        let began = Instant::now();
        if let Err(why) = attempt(&links, &target).await {
            links.dial_failed(&target, why);
        }
        links.until_needed(&target).await;
        // A link that lasted, or a long wait for an answer, has been pause enough.
        if began.elapsed() > LONGEST_PAUSE {
            pause = FIRST_PAUSE;
        } else {
            sleep(pause).await;
            pause = (2 * pause).min(LONGEST_PAUSE);
            links.until_needed(&target).await;
        }
    }
}

async fn attempt(links: &Links, target: &Target) -> Result<(), Error> {
    let endpoint = links.endpoint();
    let addresses = resolve(&endpoint, &target.address).await?;
    let first = addresses[0];
    let link = async {
        let connection = first_to_answer(&endpoint, addresses, target).await?;
        if !links.found(target, connection.peer()) {
            hang_up(&connection, &Error::Duplicate);
            return Err(Error::Duplicate);
        }
        links.adopt(links.greeting().offer(connection).await?)
    };
    match links.setup().topology().timing.connect_limit {
        // The margin lets the endpoint's own timeout speak first, as it knows more.
        Some(limit) => timeout(limit + FIRST_PAUSE, link)
            .await
            .unwrap_or(Err(Error::Slow(first))),
        None => link.await,
    }
}

/// Looks the name up afresh, on a blocking thread. Gives at least one address.
async fn resolve(endpoint: &Endpoint, address: &Address) -> Result<Vec<SocketAddr>, Error> {
    let failed = |reason: String| Error::Resolve {
        host: address.host.clone(),
        reason,
    };
    let found = tokio::net::lookup_host((address.host.as_str(), address.port)).await;
    let found = found.map_err(|error| failed(error.to_string()))?;
    let mut usable: Vec<_> = found.filter(|found| endpoint.can_reach(*found)).collect();
    usable.sort();
    usable.dedup();
    usable.truncate(MAX_ADDRESSES);
    if usable.is_empty() {
        let own = endpoint.address().ip();
        return Err(failed(format!(
            "it has no address of the same IP version as {own}"
        )));
    }
    Ok(usable)
}

/// Tries all addresses of a host at once, so that a dead one costs no time.
async fn first_to_answer(
    endpoint: &Endpoint,
    addresses: Vec<SocketAddr>,
    target: &Target,
) -> Result<Connection, Error> {
    let mut failure = Error::NoAnswer(addresses[0]);
    let mut dials = JoinSet::new();
    for address in addresses {
        let (endpoint, expect) = (endpoint.clone(), target.expect.clone());
        dials.spawn(async move { endpoint.dial(address, expect).await });
    }
    while let Some(Ok(outcome)) = dials.join_next().await {
        match outcome {
            Ok(connection) => return Ok(connection),
            Err(Error::NoAnswer(_)) => {}
            Err(telling) => failure = telling,
        }
    }
    Err(failure)
}

/// Answers callers, and logs why any was refused.
pub(super) async fn listen(links: Links) {
    let endpoint = links.endpoint();
    let mut callers = JoinSet::new();
    // Its own, so that strangers cannot crowd out the lines about known peers.
    let mut throttle = Throttle::default();
    loop {
        tokio::select! {
            incoming = endpoint.accept(), if callers.len() < MAX_CALLERS => {
                let Some(incoming) = incoming else {
                    return links.daemon().send(Input::SocketFailed).await;
                };
                let (links, address) = (links.clone(), incoming.address());
                callers.spawn(async move { (address, answer(&links, incoming).await) });
            }
            Some(done) = callers.join_next() => {
                if let Ok((address, Err(why))) = done {
                    log_refusal(&mut throttle, address, &why);
                }
            }
        }
    }
}

async fn answer(links: &Links, incoming: Incoming) -> Result<(), Error> {
    let connection = links.endpoint().answer(incoming).await?;
    links.adopt(Greeting::expect(connection).await?)
}

fn log_refusal(throttle: &mut Throttle, address: SocketAddr, why: &Error) {
    let line = match why {
        // The caller changed its mind, or gave up while we were not yet running.
        Error::Duplicate | Error::Stopped | Error::Abandoned | Error::Restarted => return,
        Error::Slow(_) | Error::NoAnswer(_) => "it fell silent; is UDP blocked one way?".into(),
        why => why.to_string(),
    };
    // Without the port, which a caller may change with each try.
    let line = format!("no link for the caller at {}: {line}", address.ip());
    if let Some(repeats) = throttle.admit(&line, Instant::now()) {
        let repeats = (repeats > 0).then_some(repeats);
        tracing::warn!(port = address.port(), repeats, "{line}");
    }
}

const FIRST_PAUSE: Duration = Duration::from_millis(20);
/// Below every limit that a domain file can set, since those are whole seconds.
const LONGEST_PAUSE: Duration = Duration::from_millis(800);
const MAX_ADDRESSES: usize = 4;
/// Callers in their handshake, which the endpoint bounds too, or in their greeting.
const MAX_CALLERS: usize = 512;
