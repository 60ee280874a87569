//! The ground that lies safely inside a round buffer, where its offset curve may take any course.
//!
//! Where a line wiggles within the radius, its offset curve runs back and forth and crosses itself
//! many times, nearly all of them deep inside the buffer. A shortcut across a triangle changes the
//! winding within that triangle only. So shortcuts within the core leave the true outline as it is,
//! and can only add rings that lie in the core themselves, which are then dropped.

use geo::Coord;

use crate::geometry::Bbox;
use crate::geometry::ewkb::walk::Role;
use crate::geometry::index::stop_if;
use crate::geometry::segment::length;
use crate::geometry::shape::Paths;

/// The share of the radius that is left between the shortcuts and the true outline.
const MARGIN: f64 = 1e-3;
/// Below this share of the greatest coordinate, rounding could bridge that margin.
const LEAST_RADIUS: f64 = 2e-8;

/// A disc around each vertex of some paths.
#[derive(Default)]
pub(super) struct Core {
    radius: f64,
    paths: Paths,
}

impl Core {
    /// `radius` is the distance up to which the buffer is sure to cover the ground around a vertex.
    pub(super) fn new(radius: f64, extent: &Bbox) -> Self {
        let ordinates = [extent.min_x, extent.min_y, extent.max_x, extent.max_y];
        let least = LEAST_RADIUS * ordinates.map(f64::abs).into_iter().fold(0.0, f64::max);
        Self {
            radius: if radius > least { radius } else { 0.0 },
            paths: Paths::default(),
        }
    }

    /// Takes in the discs of a path, and gives a distance from its vertices that lies within them.
    pub(super) fn add(&mut self, path: &[Coord]) -> f64 {
        self.paths.append(Role::Line, path.iter().copied());
        self.radius * (1.0 - 2.0 * MARGIN)
    }

    /// Drops each vertex of a curve that shares a disc with both its neighbours. The discs are
    /// those of the first 64 `centers`, which must have been added.
    pub(super) fn shorten(&self, curve: &mut Vec<Coord>, centers: &[Coord]) {
        let reach = (self.radius * (1.0 - MARGIN)).powi(2);
        let centers = &centers[..centers.len().min(u64::BITS as usize)];
        // For each vertex that is kept so far, a bit for each disc that it lies in.
        let mut discs = Vec::<u64>::with_capacity(curve.len());
        for next in 0..curve.len() {
            let vertex = curve[next];
            let own = centers.iter().fold(0, |bits, &center| {
                let Coord { x, y } = vertex - center;
                bits << 1 | u64::from(x * x + y * y < reach)
            });
            while matches!(discs[..], [.., before, last] if before & last & own != 0) {
                discs.pop();
            }
            curve[discs.len()] = vertex;
            discs.push(own);
        }
        curve.truncate(discs.len());
    }

    pub(super) fn holds(&self, point: Coord) -> bool {
        let reach = self.radius * (1.0 - MARGIN / 2.0);
        let is_near = |vertex: Coord| length(vertex - point) < reach;
        let window = Bbox::around([point]).grow(reach, reach);
        !self.paths.list.is_empty()
            && (self.paths)
                .edges_near(&window, |edge| {
                    stop_if(is_near(edge.segment.from) || is_near(edge.segment.to))
                })
                .is_break()
    }
}
