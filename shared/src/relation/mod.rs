//! Spatial relations: what they mean, what they imply, and whether they hold.
//!
//! A topological relation is the set of DE-9IM matrices for which it holds ([`MatrixSet`]), so
//! logic on relations is logic on bits. A [`Predicate`] adds distances and boxes. Testing a pair
//! of shapes rules out matrices as facts are found, and stops once those left agree.

mod bits;
mod compose;
mod contact;
mod evidence;
mod filter;
mod holds;
mod matrix;
mod named;
mod pattern;
mod possible;
mod predicate;
mod relate;
mod set;
#[cfg(test)]
mod tests;
mod verdict;

pub use filter::{Approximation, BoxFilter};
pub use holds::holds_for_arrays;
pub use matrix::Matrix;
pub use named::{OGC, PAPER, ogc, paper};
pub use predicate::{Distance, Predicate};
pub use relate::relate;
pub use set::MatrixSet;
