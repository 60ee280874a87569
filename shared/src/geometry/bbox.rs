//! Axis-aligned boxes. They are closed, and every operation that rounds does so outward.

use geo::Coord;

use super::tree::{Geometry, Part};
use super::{Space, Srid, sphere};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bbox {
    pub min_x: f64,
    pub min_y: f64,
    pub max_x: f64,
    pub max_y: f64,
}

impl Bbox {
    /// The box of an empty shape. It intersects nothing.
    pub const EMPTY: Self = Self::new(
        f64::INFINITY,
        f64::INFINITY,
        f64::NEG_INFINITY,
        f64::NEG_INFINITY,
    );
    /// It holds every shape. Its bounds are finite, so that it has a centre and a polygon.
    pub const EVERYTHING: Self = Self::new(f64::MIN, f64::MIN, f64::MAX, f64::MAX);

    #[inline]
    pub const fn new(min_x: f64, min_y: f64, max_x: f64, max_y: f64) -> Self {
        Self {
            min_x,
            min_y,
            max_x,
            max_y,
        }
    }

    #[inline]
    pub const fn point(x: f64, y: f64) -> Self {
        Self::new(x, y, x, y)
    }

    #[inline]
    pub(crate) fn around(coords: impl IntoIterator<Item = Coord>) -> Self {
        let points = coords.into_iter().map(|c| Self::point(c.x, c.y));
        points.fold(Self::EMPTY, |bbox, point| bbox.union(&point))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        !(self.min_x <= self.max_x && self.min_y <= self.max_y)
    }

    #[inline]
    pub fn intersects(&self, other: &Self) -> bool {
        (self.min_x <= other.max_x)
            & (other.min_x <= self.max_x)
            & (self.min_y <= other.max_y)
            & (other.min_y <= self.max_y)
    }

    /// As for sets, every box contains the empty one.
    #[inline]
    pub fn contains(&self, other: &Self) -> bool {
        (self.min_x <= other.min_x)
            & (other.max_x <= self.max_x)
            & (self.min_y <= other.min_y)
            & (other.max_y <= self.max_y)
    }

    #[inline]
    pub(crate) fn holds(&self, point: Coord) -> bool {
        self.contains(&Self::point(point.x, point.y))
    }

    /// Its point that is nearest to `point`.
    #[inline]
    pub(crate) fn clamp(&self, point: Coord) -> Coord {
        Coord {
            x: point.x.max(self.min_x).min(self.max_x),
            y: point.y.max(self.min_y).min(self.max_y),
        }
    }

    #[inline]
    #[must_use]
    pub fn union(&self, other: &Self) -> Self {
        Self::new(
            lesser(self.min_x, other.min_x),
            lesser(self.min_y, other.min_y),
            greater(self.max_x, other.max_x),
            greater(self.max_y, other.max_y),
        )
    }

    #[inline]
    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        Self::new(
            greater(self.min_x, other.min_x),
            greater(self.min_y, other.min_y),
            lesser(self.max_x, other.max_x),
            lesser(self.max_y, other.max_y),
        )
        .or_empty()
    }

    #[inline]
    pub fn width(&self) -> f64 {
        greater(self.max_x - self.min_x, 0.0)
    }

    #[inline]
    pub fn height(&self) -> f64 {
        greater(self.max_y - self.min_y, 0.0)
    }

    #[inline]
    pub fn area(&self) -> f64 {
        self.width() * self.height()
    }

    #[inline]
    pub fn center(&self) -> (f64, f64) {
        (
            self.min_x / 2.0 + self.max_x / 2.0,
            self.min_y / 2.0 + self.max_y / 2.0,
        )
    }

    /// The planar gap between two boxes. No computed distance between shapes in them is less.
    #[inline]
    pub fn distance(&self, other: &Self) -> f64 {
        let dx = greater(
            greater(self.min_x - other.max_x, other.min_x - self.max_x),
            0.0,
        );
        let dy = greater(
            greater(self.min_y - other.max_y, other.min_y - self.max_y),
            0.0,
        );
        (dx * dx + dy * dy).sqrt()
    }

    /// Moves each side out by that much, or in by a negative amount.
    #[must_use]
    pub fn grow(&self, dx: f64, dy: f64) -> Self {
        if self.is_empty() {
            return Self::EMPTY;
        }
        let out = |bound: f64, by: f64| {
            if by == 0.0 {
                bound
            } else {
                (bound + by).next_up().min(f64::MAX)
            }
        };
        Self::new(
            -out(-self.min_x, dx),
            -out(-self.min_y, dy),
            out(self.max_x, dx),
            out(self.max_y, dy),
        )
        .or_empty()
    }

    /// A box that holds everything within `distance` of this one: in metres on the sphere.
    #[must_use]
    pub fn reach(&self, distance: f64, space: Space) -> Self {
        // A computed distance can fall short of the true one by a few roundings.
        let distance = distance.max(0.0) * (1.0 + 4.0 * f64::EPSILON);
        match space {
            Space::Plane => self.grow(distance, distance),
            Space::Sphere => sphere::reach(self, distance),
        }
    }

    /// The least box around this one whose bounds are 32-bit floats, as databases store them.
    #[must_use]
    pub fn rounded_outward(&self) -> Self {
        self.outward(|bound| ceil_to_f32(bound).min(f64::MAX))
    }

    /// The least box around this one whose bounds are multiples of `grid`.
    #[must_use]
    pub fn snapped_outward(&self, grid: f64) -> Self {
        if grid.is_nan() || grid <= 0.0 {
            return *self;
        }
        self.outward(|bound| {
            let steps = (bound / grid).ceil();
            let multiples = [steps * grid, (steps + 1.0) * grid];
            multiples
                .into_iter()
                .find(|&m| m >= bound && m.is_finite())
                .unwrap_or(bound)
        })
    }

    /// A key under which equal boxes sort or hash together.
    pub fn to_bits(&self) -> [u64; 4] {
        [self.min_x, self.min_y, self.max_x, self.max_y].map(f64::to_bits)
    }

    /// The box as a shape: a polygon, or a line or point if it has no area, as in `ST_Envelope`.
    pub fn to_ewkb(&self, srid: Srid) -> Vec<u8> {
        let [low, _, high, ..] = self.ring();
        let part = match (self.min_x == self.max_x, self.min_y == self.max_y) {
            _ if self.is_empty() => Part::Polygon(vec![]),
            (true, true) => Part::Point(Some(low.into())),
            (true, _) | (_, true) => Part::Line(vec![low.into(), high.into()]),
            _ => Part::Polygon(vec![self.ring().map(Into::into).into()]),
        };
        Geometry::flat(part, srid).to_ewkb()
    }

    /// The corners, clockwise from the lower left and back to it.
    pub(crate) fn ring(&self) -> [Coord; 5] {
        let Self {
            min_x,
            min_y,
            max_x,
            max_y,
        } = *self;
        [
            (min_x, min_y),
            (min_x, max_y),
            (max_x, max_y),
            (max_x, min_y),
            (min_x, min_y),
        ]
        .map(Coord::from)
    }

    /// Applies `up`, which never lowers a value, to the upper bounds, and its mirror to the lower.
    fn outward(&self, up: impl Fn(f64) -> f64) -> Self {
        if self.is_empty() {
            return Self::EMPTY;
        }
        Self::new(
            -up(-self.min_x),
            -up(-self.min_y),
            up(self.max_x),
            up(self.max_y),
        )
    }

    #[inline]
    pub(super) fn or_empty(self) -> Self {
        if self.is_empty() { Self::EMPTY } else { self }
    }
}

pub(super) fn ceil_to_f32(value: f64) -> f64 {
    let nearest = value as f32;
    f64::from(if f64::from(nearest) < value {
        nearest.next_up()
    } else {
        nearest
    })
}

// One instruction each, unlike `f64::min` and `max`, which must handle NaN.
#[inline]
fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline]
fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}
