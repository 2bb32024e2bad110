//! The invalidation protocol, its QUIC links and their certificates.
