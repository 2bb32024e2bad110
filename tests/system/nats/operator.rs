//! Someone who has access to a test's NATS servers, and no certificate of any domain.

use std::time::Duration;

use async_nats::{Client, ConnectOptions, Message, Subscriber};
use futures_util::StreamExt;
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;

use super::servers::Servers;
use crate::harness::wait_for;

/// Its connection is served only during its calls.
pub struct Operator {
    client: Client,
    recording: Option<Subscriber>,
    runtime: Runtime,
}

impl Operator {
    pub fn of(servers: &Servers) -> Self {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let urls: Vec<_> = servers.addresses.iter().map(ToString::to_string).collect();
        let connect = || {
            let options = ConnectOptions::new().request_timeout(Some(Duration::from_secs(3)));
            runtime.block_on(options.connect(urls.as_slice())).ok()
        };
        Self {
            client: wait_for("a connection to NATS", connect),
            recording: None,
            runtime,
        }
    }

    /// Repeats a call of JetStream's API until it succeeds.
    #[track_caller]
    pub fn ask(&self, call: &str, request: &str) -> Value {
        wait_for(call, || {
            let (subject, request) = (format!("$JS.API.{call}"), request.to_owned());
            let answer = (self.runtime).block_on(self.client.request(subject, request.into()));
            let answer: Value = serde_json::from_slice(&answer.ok()?.payload).unwrap();
            answer.get("error").is_none().then_some(answer)
        })
    }

    pub fn stream(&self) -> Value {
        self.ask("STREAM.INFO.TCMESH", "")
    }

    pub fn change_stream(&self, key: &str, value: i64) {
        let mut config = self.stream()["config"].take();
        config[key] = value.into();
        self.ask("STREAM.UPDATE.TCMESH", &config.to_string());
    }

    /// From now on, keeps what the gateways send.
    pub fn record(&mut self) {
        let subscribing = self.client.subscribe("tcmesh.>");
        self.recording = Some(self.runtime.block_on(subscribing).unwrap());
        self.stream();
    }

    /// Ends the recording.
    pub fn recorded(&mut self) -> Vec<Message> {
        let mut recording = self.recording.take().unwrap();
        // The answer comes behind all that was sent before.
        self.stream();
        self.runtime.block_on(async {
            recording.unsubscribe().await.unwrap();
            let all = timeout(Duration::from_secs(30), recording.collect()).await;
            all.unwrap()
        })
    }

    /// Publishes each message again, to its subject.
    pub fn repeat(&self, messages: &[Message]) {
        for message in messages {
            let publishing =
                (self.client).publish(message.subject.clone(), message.payload.clone());
            self.runtime.block_on(publishing).unwrap();
        }
        self.stream();
    }
}
