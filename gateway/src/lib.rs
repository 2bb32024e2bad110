//! The daemon that joins a domain to other domains.
