//! What both ends of geofed need. It is an implementation detail of the two binaries: the stable
//! interfaces are the protos, the SQL, the flags and the config files.

pub mod crs;
mod error;
pub mod function;
pub mod geometry;
pub mod interrupt;
pub mod join;
pub mod memory;
mod operation;
pub mod protocol;
pub mod relation;
pub mod serving;
mod sql_state;
mod threads;
mod time_slice;
pub mod types;

pub use error::{Error, ErrorKind, Result};
pub use sql_state::SqlState;
