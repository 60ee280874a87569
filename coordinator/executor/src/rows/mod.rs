//! How rows are held between steps.
//!
//! [`Tuples`] are lists of row numbers. The values of those rows lie in [`store`]s, which the
//! [`cache`] hands out. [`Attributes`] knows which stored values make up each attribute, [`fetch`]
//! gets those that are missing from the sites, and an [`Evaluator`] computes expressions from them.

mod attributes;
pub(crate) mod boxes;
mod cache;
mod chunks;
mod evaluator;
pub(crate) mod fetch;
mod store;
mod tuples;

pub(crate) use self::attributes::{Attributes, identities};
pub(crate) use self::cache::RowCache;
pub(crate) use self::chunks::{Chunks, TupleStream, forward, generate};
pub(crate) use self::evaluator::{Evaluator, values};
pub(crate) use self::store::{RowStore, Stores, array_bytes};
pub(crate) use self::tuples::{LEFT_ORIGIN, RIGHT_ORIGIN, RowId, Rows, TUPLE_BYTES, Tuples};
