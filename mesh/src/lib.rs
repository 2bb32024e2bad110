//! The invalidation protocol, its QUIC links and their certificates.

pub mod cert;
pub mod daemon;
pub mod link;
pub mod protocol;
