//! Exact tests on straight segments. Every topological answer rests on [`side`].

use std::cmp::Ordering;

use geo::Coord;

use super::Bbox;

/// Twice the signed area of the triangle. Its sign is exact.
#[inline]
pub(crate) fn turn(a: Coord, b: Coord, c: Coord) -> f64 {
    let robust = |Coord { x, y }| robust::Coord { x, y };
    robust::orient2d(robust(a), robust(b), robust(c))
}

/// 1 if `c` is left of the line from `a` through `b`, -1 if it is right, and 0 if it is on it.
#[inline]
pub(crate) fn side(a: Coord, b: Coord, c: Coord) -> i8 {
    let turn = turn(a, b, c);
    i8::from(turn > 0.0) - i8::from(turn < 0.0)
}

#[inline]
pub(crate) fn length(vector: Coord) -> f64 {
    (vector.x * vector.x + vector.y * vector.y).sqrt()
}

/// The area of a closed ring, which is positive if the ring runs counterclockwise.
pub(crate) fn signed_area(ring: &[Coord]) -> f64 {
    // Measuring x from the first vertex keeps the digits of a small ring far from the origin.
    let strips = ring.array_windows();
    let strips = strips.map(|[a, b, c]| (b.x - ring[0].x) * (c.y - a.y));
    strips.sum::<f64>() / 2.0
}

/// Orders points by x and then y, with -0 equal to 0.
pub(crate) fn by_position(a: &Coord, b: &Coord) -> Ordering {
    (a.x + 0.0)
        .total_cmp(&(b.x + 0.0))
        .then((a.y + 0.0).total_cmp(&(b.y + 0.0)))
}

/// Orders the rays from `origin` through `a` and `b` counterclockwise, starting from east.
pub(crate) fn by_angle(origin: Coord, a: Coord, b: Coord) -> Ordering {
    let southern = |p: Coord| p.y < origin.y || (p.y == origin.y && p.x < origin.x);
    southern(a)
        .cmp(&southern(b))
        .then_with(|| 0.cmp(&side(origin, a, b)))
}

/// A closed segment. It may have no length.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Segment {
    pub from: Coord,
    pub to: Coord,
}

impl Segment {
    #[inline]
    pub(crate) fn bbox(self) -> Bbox {
        Bbox::point(self.from.x, self.from.y).union(&Bbox::point(self.to.x, self.to.y))
    }

    #[inline]
    pub(crate) fn side(self, point: Coord) -> i8 {
        side(self.from, self.to, point)
    }

    #[inline]
    pub(crate) fn holds(self, point: Coord) -> bool {
        self.bbox().holds(point) && self.side(point) == 0
    }

    /// Whether they meet in one point that is an end of neither.
    #[inline]
    pub(crate) fn crosses(self, other: Self) -> bool {
        self.side(other.from) * self.side(other.to) < 0
            && other.side(self.from) * other.side(self.to) < 0
    }

    pub(crate) fn meets_box(self, bbox: &Bbox) -> bool {
        let near = self.bbox().intersection(bbox);
        let all_on = |side| {
            near.ring()[..4]
                .iter()
                .all(|&corner| self.side(corner) == side)
        };
        !(near.is_empty() || all_on(1) || all_on(-1))
    }

    /// Where two segments that [cross](Self::crosses) do so, rounded into both their boxes. The
    /// result does not depend on their order or direction.
    pub(crate) fn crossing(self, other: Self) -> Coord {
        let forward = |Self { from, to }| match by_position(&from, &to) {
            Ordering::Greater => Self { from: to, to: from },
            _ => Self { from, to },
        };
        let (mut a, mut b) = (forward(self), forward(other));
        if by_position(&a.from, &b.from).is_gt() {
            (a, b) = (b, a);
        }
        let (before, after) = (
            turn(b.from, b.to, a.from).abs(),
            turn(b.from, b.to, a.to).abs(),
        );
        let point = a.from + (a.to - a.from) * before / (before + after);
        a.bbox().intersection(&b.bbox()).clamp(point)
    }

    /// The point of the segment that is nearest to `point`.
    #[inline]
    pub(crate) fn nearest(self, point: Coord) -> Coord {
        let (along, offset) = (self.to - self.from, point - self.from);
        let share =
            (offset.x * along.x + offset.y * along.y) / (along.x * along.x + along.y * along.y);
        match share {
            1.0.. => self.to,
            0.0.. => self.at(share),
            _ => self.from,
        }
    }

    /// The point that far along, which rounding never takes out of the segment's box.
    #[inline]
    pub(crate) fn at(self, share: f64) -> Coord {
        self.bbox().clamp(self.from + (self.to - self.from) * share)
    }
}
