//! Planar operations that make a new shape.

mod center;

pub(crate) use center::centroid;
