//! Takes the place of `webpki-roots`, whose authorities sqlx always trusts.
//!
//! A custodian's `sslrootcert` must be the only authority for their database. Otherwise any
//! certificate from a public authority would pass `verify-ca`. So this list is empty, and the agent
//! hands sqlx either that file or the system's authorities.

pub const TLS_SERVER_ROOTS: &[rustls_pki_types::TrustAnchor<'static>] = &[];
