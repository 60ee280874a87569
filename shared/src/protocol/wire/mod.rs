//! Converts between the plain types and the generated messages. Decoding trusts nothing: what it
//! does not know is refused, and what it allocates is counted against a limit first.

mod call;
mod column;
mod description;
mod expr;
mod packing;
mod request;
mod serialize;
mod value;

use std::time::Duration;

use super::{Opening, Summary, VERSION, v1};
use crate::geometry::codec;
use crate::{Error, ErrorKind, Result, SqlState};

/// Above this speed, sending bytes takes less time than packing and compressing them would save.
const FAST_LINK_BYTES_PER_SECOND: f64 = 150e6;

/// Encodes for one link.
#[derive(Clone, Copy, Debug)]
pub struct Encoder {
    compress: bool,
    coordinates: codec::Version,
}

impl Encoder {
    pub fn for_link(bytes_per_second: f64, reads_coordinates_2: bool) -> Self {
        let fast = bytes_per_second >= FAST_LINK_BYTES_PER_SECOND;
        let coordinates = match reads_coordinates_2 {
            true => codec::Version::Second,
            false => codec::Version::First,
        };
        Self {
            compress: !fast,
            coordinates,
        }
    }
}

/// Decodes one message.
#[derive(Debug)]
pub struct Decoder {
    limit: usize,
    left: usize,
}

impl Decoder {
    /// `limit` bounds the bytes of all the columns that it decodes.
    pub fn new(limit: usize) -> Self {
        Self { limit, left: limit }
    }

    fn charge(&mut self, bytes: usize) -> Result<()> {
        self.left = self
            .left
            .checked_sub(bytes)
            .ok_or_else(|| self.too_large())?;
        Ok(())
    }

    fn too_large(&self) -> Error {
        let limit = self.limit;
        Error::limit(format_args!(
            "a message unpacks to more than the limit of {limit} bytes"
        ))
    }
}

fn malformed(what: &str) -> Error {
    Error::invalid(format_args!("malformed message: {what}"))
}

/// A oneof or enum value from a later version decodes as absent, so the two look alike.
fn unknown(what: &str) -> Error {
    Error::unsupported(format_args!(
        "{what} is missing, or of a kind that this version lacks"
    ))
}

fn required<T>(field: Option<T>, what: &str) -> Result<T> {
    field.ok_or_else(|| unknown(what))
}

impl From<&Opening> for v1::Opening {
    fn from(opening: &Opening) -> Self {
        let millis = |timeout: Duration| timeout.as_millis().try_into().unwrap_or(u64::MAX);
        Self {
            version: VERSION,
            abilities: opening.abilities.clone(),
            query_id: opening.query_id.clone(),
            analyst: opening.analyst.clone(),
            groups: opening.groups.clone(),
            site: opening.site.clone(),
            report_statements: opening.report_statements,
            bytes_per_second: opening.bytes_per_second,
            timeout_millis: opening.timeout.map(millis),
            initial_credit: opening.initial_credit,
            reads_coordinates_2: opening.reads_coordinates_2,
        }
    }
}

impl TryFrom<v1::Opening> for Opening {
    type Error = Error;

    fn try_from(opening: v1::Opening) -> Result<Self> {
        if opening.version != VERSION {
            return Err(Error::unsupported(format_args!(
                "this agent speaks version {VERSION} of the protocol, not {}",
                opening.version
            )));
        }
        Ok(Self {
            abilities: opening.abilities,
            query_id: opening.query_id,
            analyst: opening.analyst,
            groups: opening.groups,
            site: opening.site,
            report_statements: opening.report_statements,
            bytes_per_second: opening.bytes_per_second,
            timeout: opening.timeout_millis.map(Duration::from_millis),
            initial_credit: opening.initial_credit,
            reads_coordinates_2: opening.reads_coordinates_2,
            writes_coordinates_2: false,
            traceparent: None,
            ticket: None,
        })
    }
}

impl From<Summary> for v1::Summary {
    fn from(summary: Summary) -> Self {
        Self {
            capped: summary.capped,
            rows_read: summary.rows_read,
            exact_tests: summary.exact_tests,
            statements: summary.statements,
        }
    }
}

impl From<v1::Summary> for Summary {
    fn from(summary: v1::Summary) -> Self {
        Self {
            capped: summary.capped,
            rows_read: summary.rows_read,
            exact_tests: summary.exact_tests,
            statements: summary.statements,
        }
    }
}

impl From<Error> for v1::Failure {
    fn from(error: Error) -> Self {
        Self {
            code: error.kind.code().into(),
            message: error.message,
            sql_state: error
                .state
                .map(|state| state.to_string())
                .unwrap_or_default(),
        }
    }
}

impl From<v1::Failure> for Error {
    fn from(failure: v1::Failure) -> Self {
        let state = SqlState::from_code(&failure.sql_state);
        Self {
            state,
            ..Self::new(ErrorKind::from_code(failure.code.into()), failure.message)
        }
    }
}

#[cfg(test)]
mod tests;
