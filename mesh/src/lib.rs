//! The invalidation protocol, its QUIC links and their certificates.

pub mod protocol;
