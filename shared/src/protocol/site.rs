//! The name by which SQL knows a site, and the link that leads to it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::serving::without_passwords;
use crate::{Error, Result};

/// Schemas that SQL clients expect to be the server's own.
const RESERVED: [&str; 3] = ["information_schema", "pg_catalog", "public"];

/// A lower-case identifier, so that a query never has to quote it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SiteName(Arc<str>);

impl SiteName {
    pub fn new(name: &str) -> Result<Self> {
        let name = name.trim().to_ascii_lowercase();
        let begins_well = name.starts_with(|c: char| c.is_alphabetic() || c == '_');
        if !begins_well || !name.chars().all(|c| c.is_alphanumeric() || c == '_') {
            return Err(Error::invalid(format_args!(
                "`{}` cannot name a site: use letters, digits and underscores, and no digit first",
                without_passwords(&name)
            )));
        }
        if RESERVED.contains(&name.as_str()) {
            return Err(Error::invalid(format_args!(
                "`{name}` is reserved, and cannot name a site"
            )));
        }
        Ok(Self(name.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Says that `error` happened at this site.
    pub fn blame(&self, error: Error) -> Error {
        error.context(format_args!("site {self}"))
    }
}

impl fmt::Display for SiteName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub round_trip: Duration,
    pub bytes_per_second: f64,
}

impl Link {
    /// Until it is measured. Taking a fast link for a slow one costs less than the reverse.
    pub const ASSUMED: Self = Self {
        round_trip: Duration::from_millis(20),
        bytes_per_second: 12.5e6,
    };

    pub const IN_PROCESS: Self = Self {
        round_trip: Duration::from_micros(100),
        bytes_per_second: 2e9,
    };
}
