//! Planning, which does no I/O.
//!
//! [`lift`] finds each region of remote tables and joins in DataFusion's plan, and turns it into a
//! query [`graph`]. On the way [`reason`] simplifies its spatial conditions and derives more.
//! [`search`] orders the graph's filters and refinements by their [`estimate`]d cost. It runs again
//! after each round of execution, with the sizes that are known by then.

pub(crate) mod body;
pub(crate) mod demand;
pub(crate) mod estimate;
pub(crate) mod explain;
pub(crate) mod expressions;
pub(crate) mod graph;
pub(crate) mod lift;
pub(crate) mod reason;
pub(crate) mod region;
pub(crate) mod search;
pub(crate) mod set;
pub(crate) mod table;
pub(crate) mod term;
pub(crate) mod translate;
pub(crate) mod travel;
