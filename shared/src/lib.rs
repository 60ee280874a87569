//! What both ends of geofed need. It is an implementation detail of the two binaries: the stable
//! interfaces are the protos, the SQL, the flags and the config files.

mod error;
pub mod geometry;
pub mod join;
pub mod protocol;
pub mod relation;
pub mod serving;

pub use error::{Error, ErrorKind, Result};
