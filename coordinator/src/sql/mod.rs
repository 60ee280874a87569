//! Reads SQL. It reads none yet: this is the interface that the command line is built on.

use geofed_shared::{Error, Result};

pub(crate) fn split_script(_: &str) -> Result<Vec<String>> {
    Err(Error::unsupported("this build reads no SQL"))
}

pub(crate) fn is_preamble(_: &str) -> bool {
    false
}

pub(crate) fn explained(_: &str, _: bool) -> Result<String> {
    Err(Error::unsupported("this build reads no SQL"))
}
