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

pub use self::text::{KEYWORDS, quote_identifier};
use super::Library;
use crate::interrupt::checkpoint;
use crate::types::must_fit;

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

/// A checkpoint for a loop that searches so many bytes at each step. It would slow a short search.
#[inline]
fn before_search(bytes: usize) {
    const FEW: usize = 16;
    if bytes > FEW {
        checkpoint();
    }
}
