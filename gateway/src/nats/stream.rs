//! One connection to NATS, with the stream and a consumer of our own address.
//!
//! The consumer is a plain one that starts at the stream's end, and nothing is acknowledged to it.
//! It need not be reliable, since sessions number their own parts.

use std::time::Duration;

use async_nats::{Client, Event, RequestErrorKind, Subject, Subscriber};
use serde_json::{Value, json};
use tcmesh_config::Nats;
use tcmesh_mesh::cert;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::envelope::{Address, Body, Envelope, Subjects};
use super::{Log, Plan, access, printable, random};

pub(super) struct Stream {
    pub client: Client,
    pub subjects: Subjects,
    pub address: Address,
    /// The most bytes that we put into one message.
    pub part_limit: usize,
    pub deliveries: Subscriber,
    pub calls: Subscriber,
    pub events: mpsc::Receiver<Event>,
}

impl Stream {
    /// Returns once the stream has stored a message of ours, and has a consumer for us.
    pub async fn open(plan: &Plan, log: &mut Log) -> Result<Self, Error> {
        let (client, mut events) = connect(plan).await?;
        let (name, subjects) = (&plan.nats.stream, Subjects::new(&plan.nats.stream));
        let address = Address {
            domain: plan.credentials.identity().domain,
            instance: random().ok_or(Error::Random)?.to_be_bytes(),
        };
        let prepared = async {
            let config = find_or_create(&client, &plan.nats, &subjects, log).await?;
            let part_limit = part_limit(&client, &config)?;
            probe(&client, &config, &subjects, address).await?;
            let deliveries = consume(&client, name, subjects.link(address)).await?;
            let calls = subscribe(&client, subjects.call(address.domain)).await?;
            Ok::<_, Error>((part_limit, deliveries, calls))
        };
        // A request without permission gets no answer, only an event.
        let (part_limit, deliveries, calls) = tokio::select! {
            prepared = prepared => prepared?,
            error = trouble(&mut events) => return Err(error),
        };
        let server = printable(client.server_info().server_name);
        log.info(format!("using stream {name} through NATS server {server}"));
        Ok(Self {
            client,
            subjects,
            address,
            part_limit,
            deliveries,
            calls,
            events,
        })
    }

    pub async fn send(&self, subject: Subject, body: Body) -> Result<(), Error> {
        let from = self.address;
        let sending = (self.client).publish(subject, Envelope { from, body }.encode().into());
        match timeout(REQUEST_TIMEOUT, sending).await {
            Ok(sent) => sent.map_err(|_| Error::Disconnected),
            Err(_) => Err(Error::Stuck),
        }
    }
}

/// Waits for an event after which the connection is of no more use.
pub(super) async fn trouble(events: &mut mpsc::Receiver<Event>) -> Error {
    loop {
        match events.recv().await {
            Some(Event::ServerError(error)) => return Error::Server(printable(error)),
            Some(Event::Disconnected | Event::Closed) | None => return Error::Disconnected,
            Some(Event::LameDuckMode) => return Error::Leaving,
            Some(_) => {}
        }
    }
}

async fn connect(plan: &Plan) -> Result<(Client, mpsc::Receiver<Event>), Error> {
    let (nats, who) = (plan.nats.clone(), plan.credentials.identity());
    let options = spawn_blocking(move || access::options(&nats)).await;
    let (urls, (sender, events)) = (&plan.nats.urls, mpsc::channel(MAX_EVENTS));
    let failed = |cause: String| Error::Connect(urls.join(", "), printable(cause));
    let connecting = options
        .map_err(|cause| failed(cause.to_string()))??
        .name(format!("tcmesh {who}"))
        .ignore_discovered_servers()
        // One try for each server. The client of a connection that we gave up then ends too.
        .max_reconnects(urls.len())
        .reconnect_delay_callback(|_| Duration::ZERO)
        .connection_timeout(plan.connect_timeout)
        .request_timeout(Some(REQUEST_TIMEOUT))
        .event_callback(move |event| {
            let _ = sender.try_send(event);
            async {}
        })
        .connect(urls.as_slice());
    // The client's own limit does not cover looking up a name.
    let limit = 2 * plan.connect_timeout * urls.len() as u32;
    match timeout(limit, connecting).await {
        Ok(Ok(client)) => Ok((client, events)),
        Ok(Err(cause)) => Err(failed(cause.to_string())),
        Err(_) => Err(failed("timed out".into())),
    }
}

/// Returns the stream's settings. Those of a stream that exists are never changed.
async fn find_or_create(
    client: &Client,
    nats: &Nats,
    subjects: &Subjects,
    log: &mut Log,
) -> Result<Value, Error> {
    let name = &nats.stream;
    let subject = format!("$JS.API.STREAM.INFO.{name}");
    let mut answer = match ask(client, "look up the stream", subject, Vec::new()).await {
        Err(Error::Refused { code, .. }) if code == STREAM_NOT_FOUND => {
            let is_cluster = client.server_info().cluster.is_some();
            let replicas = nats.replicas.unwrap_or(if is_cluster { 3 } else { 1 });
            let config = json!({
                "name": name,
                "subjects": [subjects.stored()],
                "storage": "file",
                "retention": "limits",
                "discard": "old",
                "max_bytes": MAX_STREAM_BYTES,
                "max_age": MAX_AGE.as_nanos() as u64,
                "num_replicas": replicas,
            });
            // Gateways that do this at once all succeed, since they ask for the same.
            let subject = format!("$JS.API.STREAM.CREATE.{name}");
            let created = ask(client, "create the stream", subject, config.to_string()).await?;
            log.info(format!("created stream {name} with REPLICAS={replicas}"));
            created
        }
        answer => answer?,
    };
    let config = answer.get_mut("config").map(Value::take);
    let config = config.unwrap_or_default();
    let bounds = ["max_bytes", "max_age", "max_msgs"];
    if bounds.iter().all(|key| config[key].as_i64() <= Some(0)) {
        log.warn(format!(
            "stream {name} has no limit on size or age, so it will fill the servers' storage"
        ));
    }
    Ok(config)
}

fn part_limit(client: &Client, config: &Value) -> Result<usize, Error> {
    let of_stream = config["max_msg_size"].as_u64().filter(|&bytes| bytes > 0);
    let of_stream = of_stream.and_then(|bytes| usize::try_from(bytes).ok());
    match client.max_payload().min(of_stream.unwrap_or(usize::MAX)) {
        limit if limit < MIN_PART_BYTES => Err(Error::Cramped(limit)),
        limit => Ok(limit.min(MAX_PART_BYTES)),
    }
}

async fn consume(client: &Client, stream: &str, filter: Subject) -> Result<Subscriber, Error> {
    let inbox = client.new_inbox();
    let deliveries = subscribe(client, inbox.as_str().into()).await?;
    let request = json!({
        "stream_name": stream,
        "config": {
            "deliver_subject": inbox,
            "filter_subject": filter.as_str(),
            "deliver_policy": "new",
            "ack_policy": "none",
            "replay_policy": "instant",
            "inactive_threshold": CONSUMER_LINGERS.as_nanos() as u64,
            "num_replicas": 1,
            "mem_storage": true,
        },
    });
    let subject = format!("$JS.API.CONSUMER.CREATE.{stream}");
    ask(client, "create a consumer", subject, request.to_string()).await?;
    Ok(deliveries)
}

/// The one message for which we ask a receipt, so that a stream that refuses all says why.
async fn probe(
    client: &Client,
    config: &Value,
    subjects: &Subjects,
    own: Address,
) -> Result<(), Error> {
    let (from, body) = (own, Body::Probe);
    let (subject, probe) = (subjects.link(own), Envelope { from, body }.encode());
    let what = "store a message";
    match ask(client, what, subject.to_string(), probe).await {
        Ok(receipt) if receipt["stream"] == config["name"] => Ok(()),
        // A stream without a leader listens to nothing either.
        Err(Error::NoJetStream) if config["subjects"][0] == subjects.stored() => {
            Err(Error::NoAnswer(what))
        }
        Ok(_) | Err(Error::NoJetStream) => Err(Error::Subjects(subjects.stored())),
        Err(error) => Err(error),
    }
}

async fn subscribe(client: &Client, subject: Subject) -> Result<Subscriber, Error> {
    let subscribed = client.subscribe(subject).await;
    subscribed.map_err(|_| Error::Disconnected)
}

/// One call of JetStream's API.
async fn ask(
    client: &Client,
    what: &'static str,
    subject: String,
    request: impl Into<Vec<u8>>,
) -> Result<Value, Error> {
    let refused = |code, text| Error::Refused { what, code, text };
    let answer = client.request(subject, request.into().into()).await;
    let answer = answer.map_err(|cause| match cause.kind() {
        RequestErrorKind::NoResponders => Error::NoJetStream,
        RequestErrorKind::TimedOut => Error::NoAnswer(what),
        _ => refused(0, printable(cause)),
    })?;
    let answer: Value = serde_json::from_slice(&answer.payload)
        .map_err(|_| refused(0, "the answer is not JSON".into()))?;
    match answer.get("error") {
        Some(error) => Err(refused(
            error["err_code"].as_u64().unwrap_or(0),
            printable(error["description"].as_str().unwrap_or("no reason")),
        )),
        None => Ok(answer),
    }
}

/// Why there is no connection that works.
#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("{}", .0.to_string().replace('\n', ";"))]
    Files(#[from] cert::Error),
    #[error("cannot connect to {0}: {1}")]
    Connect(String, String),
    #[error("JetStream does not answer; enable it on the servers, and for this account")]
    NoJetStream,
    #[error("cannot {0}: no answer; the cluster may be electing a leader, or lack a majority")]
    NoAnswer(&'static str),
    #[error("cannot {what}: {text}")]
    Refused {
        what: &'static str,
        code: u64,
        text: String,
    },
    #[error("the stream does not store {0}; add that subject to it, or name another STREAM")]
    Subjects(String),
    #[error("a message may have {0} bytes; raise max_payload and max_msg_size to {MIN_PART_BYTES}")]
    Cramped(usize),
    #[error("the server says: {0}")]
    Server(String),
    #[error("the connection has closed")]
    Disconnected,
    #[error("the server is about to stop")]
    Leaving,
    #[error("the server takes no more messages")]
    Stuck,
    #[error("the consumer is silent: it or the stream was deleted, or their server has failed")]
    Silent,
    #[error("the system gives no random numbers")]
    Random,
}

/// Room for the windows of 256 links. No message is of use once its link has timed out.
const MAX_STREAM_BYTES: u64 = 256 << 20;
const MAX_AGE: Duration = Duration::from_secs(60);
/// How long the server keeps the consumer of a gateway that has gone.
const CONSUMER_LINGERS: Duration = Duration::from_secs(5);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const MIN_PART_BYTES: usize = 1024;
pub(super) const MAX_PART_BYTES: usize = 64 << 10;
const MAX_EVENTS: usize = 64;
const STREAM_NOT_FOUND: u64 = 10059;
