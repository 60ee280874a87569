//! Planar operations that make a new shape.
//!
//! Overlays, buffers and validity share one mechanism. Edges are cut where they meet
//! ([`linework`]), each face between them learns how often each operand winds around it
//! ([`arrangement`]), and a rule on those numbers picks the faces of the result ([`rings`]).
//! No vertex of the input moves, so a union of parcels still touches their neighbours. Only edges
//! whose crossings do not settle in floating point are rounded to a grid ([`snap`]).

mod arrangement;
mod buffer;
mod center;
mod elevation;
mod linework;
mod outline;
mod overlay;
mod rings;
mod snap;
#[cfg(test)]
mod tests;
mod topology;
mod validity;

pub(crate) use buffer::{Style, buffer};
pub(crate) use center::{centroid, point_on_surface};
pub(crate) use elevation::with_elevation;
pub(crate) use outline::{boundary, convex_hull, simplify};
pub(crate) use overlay::{Overlay, union_all};
pub(crate) use topology::locate_pieces;
pub(crate) use validity::{is_valid, make_valid};
