//! The first frame in each direction: who the sender takes itself to be.
//!
//! The dialler speaks first. The listener answers only once it has taken the link, so an answer
//! also tells the dialler that its certificate was accepted.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::link::{Close, Connection, Error, Framed};
use crate::protocol::{MAX_FRAME, Role};

/// Fields may be appended: a reader passes over bytes that it does not know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Greeting {
    pub name: String,
    pub role: Role,
    /// Random for each member built. It tells a restarted peer from a second connection.
    pub instance: u64,
}

/// A connection whose far end has greeted under the name in its certificate.
pub(super) struct Greeted {
    pub framed: Framed,
    pub greeting: Greeting,
    pub dialled: bool,
}

impl Greeting {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_allocvec(self).unwrap_or_default()
    }

    /// Greets on a connection that we dialled, and waits for the answer.
    pub async fn offer(&self, connection: Connection) -> Result<Greeted, Error> {
        bounded(&connection, async {
            let mut framed = Framed::open(connection.clone(), MAX_GREETING).await?;
            framed.send(&self.encode()).await?;
            read(framed, true).await
        })
        .await
    }

    /// Waits for the greeting of a peer that dialled us.
    pub async fn expect(connection: Connection) -> Result<Greeted, Error> {
        bounded(&connection, async {
            read(
                Framed::accept(connection.clone(), MAX_GREETING).await?,
                false,
            )
            .await
        })
        .await
    }
}

async fn read(mut framed: Framed, dialled: bool) -> Result<Greeted, Error> {
    let refuse = |framed: &Framed, error: Error| {
        framed.connection().close(Close::Other, &error.to_string());
        error
    };
    let frame = framed
        .receive()
        .await
        .map_err(|error| refuse(&framed, error))?;
    let greeting: Greeting = postcard::from_bytes(&frame).map_err(|_| {
        refuse(
            &framed,
            Error::Malformed("the first is not a greeting".into()),
        )
    })?;
    let proven = &framed.connection().peer().name;
    if greeting.name != *proven {
        let claim = &greeting.name;
        let why = format!("a peer that calls itself {claim:?} showed the certificate of {proven}");
        return Err(refuse(&framed, Error::Certificate(why)));
    }
    framed.set_limit(MAX_FRAME);
    Ok(Greeted {
        framed,
        greeting,
        dialled,
    })
}

async fn bounded(
    connection: &Connection,
    exchange: impl Future<Output = Result<Greeted, Error>>,
) -> Result<Greeted, Error> {
    let outcome = timeout(GREETING_TIMEOUT, exchange).await;
    outcome.unwrap_or_else(|_| Err(Error::Slow(connection.address())))
}

const MAX_GREETING: usize = 512;
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_never_change() {
        let greeting = Greeting {
            name: "gw".into(),
            role: Role::Gateway,
            instance: 300,
        };
        assert_eq!(greeting.encode(), [2, b'g', b'w', 1, 0xAC, 2]);
    }
}
