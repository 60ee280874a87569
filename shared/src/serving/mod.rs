//! What it takes to be a server between organisations, or the client of one. Both binaries use it.
//!
//! A call meets, in order: the listener and its TLS ([`Server`]), then the layers that count it,
//! authenticate it and admit it, and at last a service, which finds a [`Call`] among the request's
//! extensions. A [`Port`] puts the same checks before another protocol. [`Remote`] is the other end of a
//! connection.

pub mod allocator;
mod call;
mod file;
mod layer;
mod listener;
pub mod logs;
pub mod metrics;
mod oidc;
mod operations;
mod options;
mod peer;
mod port;
mod reload;
mod remote;
mod runtime;
mod server;
mod text;
mod tls;
mod tokens;

pub use call::{Call, Identity};
pub use file::{decode_text, parse_toml, read_text, read_toml};
pub use layer::{Admission, Gate, Permit, Reading};
pub use oidc::{Endpoints, Provider};
pub use options::{Options, parse_arguments};
pub use peer::Peer;
pub use port::{Access, Port};
pub use reload::Reloading;
pub use remote::{Credentials, Remote};
pub use runtime::{compute, compute_for, runtime};
pub use server::{Server, Services, termination};
pub use text::{count, nearest, printable, suggestion, without_passwords};
pub use tls::{certificates, crypto_provider, private_key};
pub use tokens::Presented;

/// The bytes that a stream may have in flight: 1 Gbit/s at a round trip of 130 ms. It is also what
/// an unread stream can pin in memory.
const STREAM_WINDOW: u32 = 16 << 20;

/// HTTP/2's greatest, so that unread streams never stall the others on their connection.
const CONNECTION_WINDOW: u32 = i32::MAX as u32;

/// Larger frames cost fewer system calls; smaller ones let streams interleave sooner.
const FRAME_BYTES: u32 = 128 << 10;
