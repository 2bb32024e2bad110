//! A PostgreSQL client that does just what the feed needs: simple queries and a replication stream.
//!
//! `tokio-postgres` has no replication mode, and `pgwire-replication` ties TLS to another provider.
//! Messages and SCRAM come from `postgres-protocol`.

mod connection;
mod dsn;
mod login;
mod passfile;
mod reader;
mod tls;

pub(super) use connection::{ANSWER_WAIT, Connection, Message, Row};
pub(super) use dsn::{Dsn, Server};
pub(super) use login::{Purpose, connect};
pub(super) use reader::Reader;
