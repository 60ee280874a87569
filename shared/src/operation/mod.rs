//! Planar operations that make a new shape.
//!
//! Overlays, buffers, validity and the work on networks of lines share one mechanism. Edges are cut
//! where they meet ([`linework`]), each face between them learns how often each operand winds around
//! it ([`arrangement`]), and a rule on those numbers picks the faces of the result ([`rings`]).
//! No vertex of the input moves, so a union of parcels still touches their neighbours. Only edges
//! whose crossings do not settle in floating point are rounded to a grid ([`snap`]).

mod arrangement;
mod buffer;
mod center;
pub(crate) mod clip;
pub(crate) mod cluster;
pub(crate) mod concave;
pub(crate) mod distances;
mod elevation;
pub(crate) mod enclose;
pub(crate) mod linear;
mod linework;
pub(crate) mod network;
mod normalize;
mod offset;
mod outline;
mod overlay;
mod precision;
mod repair;
mod rings;
mod shortcuts;
pub(crate) mod simplify;
mod snap;
#[cfg(test)]
mod tests;
mod topology;
pub(crate) mod triangulate;
pub(crate) mod validity;
pub(crate) mod visvalingam;

pub(crate) use buffer::{Style, buffer};
pub(crate) use center::{centroid, geometric_median, point_on_surface};
pub(crate) use elevation::with_elevation;
pub(crate) use normalize::normalize;
pub(crate) use offset::offset_curve;
pub(crate) use outline::{boundary, convex_hull};
pub(crate) use overlay::{Overlay, union_all};
pub(crate) use precision::{round_to_grid, snap_to, snap_to_grid};
pub(crate) use repair::{make_valid, make_valid_by_structure};
pub(crate) use topology::locate_pieces;
