//! The site protocol: what a coordinator may ask of an agent, as plain Rust types.
//!
//! `proto/geofed/v1/site.proto` is the contract, and [`v1`] is generated from it. [`wire`] converts
//! between the two and checks what arrives. [`client`] is the coordinator's half of a stream.

pub mod client;
mod description;
mod expr;
mod request;
mod site;
mod value;
pub mod wire;

pub use description::{
    Cell, Column, ColumnStatistics, Defences, DescribeOptions, Description, ShapeColumn,
    Statistics, Table, TableName, Travel,
};
pub use expr::{Comparison, Expr};
pub use request::{
    Aggregate, BoxProbes, Cap, Fetch, Filter, Join, Match, Oid, Opening, Origin, Output, Probes,
    Refine, Request, Selection, SortKey, Summary,
};
pub use site::{Link, SiteName};
pub use value::Value;

/// The version of the protocol that this build speaks.
pub const VERSION: u32 = 1;

/// The ability to run every function of this release.
pub const LIBRARY: &str = "library";

/// The ability to let further streams join a query's first one.
pub const SHARE: &str = "share";

/// The header in which such a stream presents the first one's ticket.
pub const TICKET_HEADER: &str = "geofed-ticket";

/// The largest message that either end accepts, before and after decompression.
pub const MAX_MESSAGE_BYTES: usize = 256 << 20;

/// How deeply an expression may nest, its predicates included. Protobuf decoders stop at 100.
pub const MAX_DEPTH: usize = 64;

/// The joins of one request. Each nests the agent's pipeline one deeper.
pub const MAX_JOINS: usize = 32;

/// The bytes that a request may send before it is granted more: enough to fill a link of 1 Gbit/s
/// and 30 ms, and what an unread reply costs the coordinator.
pub const INITIAL_CREDIT: u64 = 8 << 20;

/// The messages and services of `proto/geofed/v1`.
#[allow(clippy::all, unreachable_pub)]
pub mod v1 {
    tonic::include_proto!("geofed.v1");
}

/// Every proto of [`v1`], for gRPC reflection.
pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("descriptors");
