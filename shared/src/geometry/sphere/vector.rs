//! Points of the unit sphere as vectors, and the great-circle arcs between them.

use std::ops::{Add, Mul, Sub};

use geo::Coord;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Vector {
    pub x: f64,
    pub y: f64,
    pub z: f64,
}

impl Vector {
    pub(crate) const ZERO: Self = Self {
        x: 0.0,
        y: 0.0,
        z: 0.0,
    };

    pub(crate) fn from_degrees(point: Coord) -> Self {
        let ((sin_x, cos_x), (z, cos_y)) = (
            point.x.to_radians().sin_cos(),
            point.y.to_radians().sin_cos(),
        );
        Self {
            x: cos_y * cos_x,
            y: cos_y * sin_x,
            z,
        }
    }

    pub(crate) fn degrees(self) -> Coord {
        let (x, y) = (self.y.atan2(self.x), self.z.atan2(self.x.hypot(self.y)));
        Coord {
            x: x.to_degrees(),
            y: y.to_degrees(),
        }
    }

    pub(super) fn dot(self, other: Self) -> f64 {
        self.x * other.x + self.y * other.y + self.z * other.z
    }

    pub(super) fn cross(self, other: Self) -> Self {
        Self {
            x: self.y * other.z - self.z * other.y,
            y: self.z * other.x - self.x * other.z,
            z: self.x * other.y - self.y * other.x,
        }
    }

    pub(crate) fn length(self) -> f64 {
        self.dot(self).sqrt()
    }

    pub(crate) fn unit(self) -> Self {
        self * self.length().recip()
    }

    /// The straight distance through the sphere, which orders pairs as their angle does.
    pub(super) fn chord(self, other: Self) -> f64 {
        (self - other).length()
    }

    pub(crate) fn angle(self, other: Self) -> f64 {
        2.0 * self.chord(other).atan2((self + other).length())
    }
}

impl Add for Vector {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            x: self.x + other.x,
            y: self.y + other.y,
            z: self.z + other.z,
        }
    }
}

impl Sub for Vector {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        self + other * -1.0
    }
}

impl Mul<f64> for Vector {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self {
            x: self.x * factor,
            y: self.y * factor,
            z: self.z * factor,
        }
    }
}

/// The shorter way between two points.
#[derive(Clone, Copy, Debug)]
pub(super) struct Arc {
    pub from: Vector,
    pub to: Vector,
}

impl Arc {
    /// Points to the left of the arc. This form of `from × to` stays accurate for short arcs.
    pub(super) fn normal(self) -> Vector {
        (self.from + self.to).cross(self.to - self.from)
    }

    /// Whether a point lies between the planes that cut the arc's circle at its ends.
    pub(super) fn spans(self, point: Vector) -> bool {
        let normal = self.normal();
        normal.cross(self.from).dot(point - self.from) > 0.0
            && normal.cross(self.to).dot(point - self.to) < 0.0
    }

    pub(super) fn nearest(self, point: Vector) -> Vector {
        if self.spans(point) {
            let normal = self.normal().unit();
            (point - normal * normal.dot(point - self.from)).unit()
        } else if point.chord(self.from) <= point.chord(self.to) {
            self.from
        } else {
            self.to
        }
    }

    /// Where the other arc passes from one side of this one to the other.
    pub(super) fn crossing(self, other: Self) -> Option<Vector> {
        let normal = self.normal();
        let [before, after] = [other.from, other.to].map(|end| normal.dot(end - self.from));
        let point = (other.from * after.abs() + other.to * before.abs()).unit();
        (before * after < 0.0 && self.spans(point)).then_some(point)
    }
}
