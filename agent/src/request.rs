//! What the commands ask of a running agent, through the segment's mailbox.

use std::time::Duration;

use cachecore::Segment;
use cachecore::internal::Admin;
use serde::{Deserialize, Serialize};

use crate::Error;

/// Declares a silent node down for the whole mesh, and returns its full name.
pub fn retire(segment: &Segment, name: &str) -> Result<String, Error> {
    Request::Retire(name.to_owned()).send(&Admin::new(segment)?)
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// Publish a fresh status.
    Status,
    Retire(String),
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Done(String),
    BadRequest(String),
    Declined(String),
}

impl Request {
    pub(crate) fn send(&self, admin: &Admin) -> Result<String, Error> {
        let bytes = serde_json::to_vec(self)
            .ok()
            .and_then(|bytes| admin.ask_agent(&bytes, ANSWER_WAIT));
        let reply: Option<Reply> = bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        match reply.ok_or(Error::NoAnswer)? {
            Reply::Done(text) => Ok(text),
            Reply::BadRequest(why) => Err(Error::BadRequest(why)),
            Reply::Declined(why) => Err(Error::Declined(why)),
        }
    }

    pub(crate) fn serve(bytes: &[u8], answer: impl FnOnce(Self) -> Reply) -> Vec<u8> {
        let reply = match serde_json::from_slice(bytes) {
            Ok(request) => answer(request),
            Err(_) => Reply::BadRequest(
                "the agent does not know this request; is it of another release?".into(),
            ),
        };
        serde_json::to_vec(&reply).unwrap_or_default()
    }
}

const ANSWER_WAIT: Duration = Duration::from_secs(3);
