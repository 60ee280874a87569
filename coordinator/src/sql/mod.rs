//! From the text of a request to a DataFusion logical plan that is typed and free of correlation.
//!
//! `script` parts the settings and definitions from the query. `tokens` and `syntax` turn what
//! PostGIS and the paper write as operators into function calls. `views` are expanded, `tables`
//! looks up what the query names, `bind` has DataFusion plan it, and `decorrelate` rewrites the
//! subqueries that DataFusion would refuse or run for all pairs.

mod aggregates;
mod bind;
mod coercion;
mod decorrelate;
pub(crate) mod diagnose;
pub(crate) mod functions;
pub(crate) mod markers;
pub(crate) mod script;
pub(crate) mod srid;
pub(crate) mod syntax;
mod system_tables;
pub(crate) mod tables;
mod tokens;
pub(crate) mod views;
pub(crate) mod walk;

pub(crate) use bind::{Binder, session_state};
pub(crate) use script::{Cursor, explained, is_preamble, split_script};
