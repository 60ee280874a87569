//! What geofed adds to DataFusion's logical plans: remote tables, the kernel's functions, and what
//! can be asked of an expression. The SQL layer builds such plans, and the planner reads them.

pub mod aggregate;
pub mod constant;
pub mod error;
pub mod expr;
pub mod floats;
pub mod function;
pub mod interchange;
pub mod lazy;
pub mod left_fold;
pub mod marker;
pub mod message;
pub mod origin;
pub mod restriction;
pub mod srid;
pub mod table;
pub mod temporary;
pub mod window;
