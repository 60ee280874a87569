//! PostgreSQL's own functions and operators, one family to a file. Its manual describes them.

mod aggregate;
mod arithmetic;
mod array;
mod bytes;
mod general;
mod json;
mod jsonb;
mod math;
mod number_format;
mod pattern;
mod regex;
mod statistics;
mod text;
mod time;
mod time_format;
mod time_scan;

use super::Library;
use crate::types::MOST_VALUE_BYTES;
use crate::{Error, Result};

pub(super) fn define(library: &mut Library) {
    general::define(library);
    arithmetic::define(library);
    math::define(library);
    text::define(library);
    pattern::define(library);
    bytes::define(library);
    time::define(library);
    time_format::define(library);
    time_scan::define(library);
    number_format::define(library);
    array::define(library);
    json::define(library);
    jsonb::define(library);
    aggregate::define(library);
    statistics::define(library);
}

/// Fails unless so many items of so many bytes make a value of an allowed size.
pub(super) fn must_fit(items: usize, bytes_each: usize) -> Result<()> {
    match items.saturating_mul(bytes_each) <= MOST_VALUE_BYTES {
        true => Ok(()),
        false => Err(Error::limit(format!(
            "a value would be larger than {} MiB",
            MOST_VALUE_BYTES >> 20
        ))),
    }
}
