//! Functions that move, turn and stretch a shape.

use geo::{AffineTransform, Coord};

use crate::function::row::Row;
use crate::function::{Bounds, Library};
use crate::geometry::Bbox;
use crate::geometry::tree::{Geometry, Vertex};
use crate::{Error, Result};

/// For each of x, y and Z: what it takes of each of the three, and what is added.
type Matrix = [[f64; 4]; 3];

/// Defines a function of a shape and some numbers, given the matrix for those numbers.
macro_rules! affine {
    ($f:ident, $signature:literal, $numbers:pat => $matrix:expr) => {{
        fn matrix(numbers: &[f64]) -> Option<Matrix> {
            let $numbers = *numbers else { return None };
            Some($matrix)
        }
        $f.scalar($signature, |row: &mut Row| {
            let numbers = (1..row.arguments.len())
                .map(|at| row.get::<f64>(at))
                .collect::<Result<Vec<_>>>()?;
            let matrix = matrix(&numbers)
                .ok_or_else(|| Error::internal("a matrix does not fit its signature"))?;
            Ok(mapped(row.get::<Geometry>(0)?, matrix))
        })
        .bounds(Bounds::Mapped(|numbers, window| {
            preimage(matrix(numbers)?, window)
        }))
    }};
}

pub(super) fn define(f: &mut Library) {
    f.section("Affine maps");
    affine!(f, "st_affine(geometry, float8, float8, float8, float8, float8, float8) geometry", [a, b, d, e, x, y] => flat([a, b, x], [d, e, y]))
        .doc("The shape under a matrix, whose rows are given first and its offsets last.");
    affine!(f, "st_affine(geometry, float8, float8, float8, float8, float8, float8, float8, float8, float8, float8, float8, float8) geometry",
        [a, b, c, d, e, f, g, h, i, x, y, z] => [[a, b, c, x], [d, e, f, y], [g, h, i, z]]);
    affine!(f, "st_translate(geometry, float8, float8) geometry", [x, y] => flat([1.0, 0.0, x], [0.0, 1.0, y]))
        .doc("The shape moved along each axis.");
    affine!(f, "st_translate(geometry, float8, float8, float8) geometry", [x, y, z] => [[1.0, 0.0, 0.0, x], [0.0, 1.0, 0.0, y], [0.0, 0.0, 1.0, z]]);
    affine!(f, "st_scale(geometry, float8, float8) geometry", [x, y] => flat([x, 0.0, 0.0], [0.0, y, 0.0]))
        .doc("The shape stretched along each axis. The factors may come as a point, and so may an origin.");
    affine!(f, "st_scale(geometry, float8, float8, float8) geometry", [x, y, z] => [[x, 0.0, 0.0, 0.0], [0.0, y, 0.0, 0.0], [0.0, 0.0, z, 0.0]]);
    for signature in [
        "st_scale(geometry, geometry) geometry",
        "st_scale(geometry, geometry, origin geometry) geometry",
    ] {
        f.scalar(signature, scale).strict().mixes_srids();
    }
    affine!(f, "st_transscale(geometry, float8, float8, float8, float8) geometry", [dx, dy, x, y] => flat([x, 0.0, dx * x], [0.0, y, dy * y]))
        .doc("The shape moved, and then stretched.");
    affine!(f, "st_rotate|st_rotatez(geometry, float8) geometry", [angle] => rotation(angle, Coord::zero()))
        .doc("The shape turned counterclockwise by so many radians, about the origin or a point.");
    affine!(f, "st_rotate(geometry, float8, float8, float8) geometry", [angle, x, y] => rotation(angle, Coord { x, y }));
    f.scalar(
        "st_rotate(geometry, float8, geometry) geometry",
        |shape: Geometry, angle: f64, center: Geometry| {
            Ok(center
                .as_point()?
                .map(|center| mapped(shape, rotation(angle, center.xy))))
        },
    )
    .mixes_srids();
    affine!(f, "st_rotatex(geometry, float8) geometry", [a] => [[1.0, 0.0, 0.0, 0.0], [0.0, a.cos(), -a.sin(), 0.0], [0.0, a.sin(), a.cos(), 0.0]])
        .doc("The shape turned about the x axis.");
    affine!(f, "st_rotatey(geometry, float8) geometry", [a] => [[a.cos(), 0.0, a.sin(), 0.0], [0.0, 1.0, 0.0, 0.0], [-a.sin(), 0.0, a.cos(), 0.0]])
        .doc("The shape turned about the y axis.");
}

/// A map of the plane, which leaves Z as it is.
fn flat([a, b, x]: [f64; 3], [d, e, y]: [f64; 3]) -> Matrix {
    [[a, b, 0.0, x], [d, e, 0.0, y], [0.0, 0.0, 1.0, 0.0]]
}

fn rotation(angle: f64, Coord { x, y }: Coord) -> Matrix {
    let (sin, cos) = angle.sin_cos();
    flat(
        [cos, -sin, x - cos * x + sin * y],
        [sin, cos, y - sin * x - cos * y],
    )
}

fn mapped(shape: Geometry, matrix: Matrix) -> Geometry {
    shape.moved(|vertex| {
        let [x, y, z] = matrix
            .map(|[a, b, c, offset]| a * vertex.xy.x + b * vertex.xy.y + c * vertex.z + offset);
        (vertex.xy, vertex.z) = (Coord { x, y }, z);
    })
}

/// `None` if Z plays a part in the plane, or the map is so near to flattening it that rounding could tell.
fn preimage([[a, b, c, x], [d, e, f, y], _]: Matrix, window: &Bbox) -> Option<Bbox> {
    let is_sound =
        c == 0.0 && f == 0.0 && (a * e - b * d).abs() > 1e-3 * (a * a + b * b + d * d + e * e);
    let inverse = AffineTransform::new(a, b, x, d, e, y)
        .inverse()
        .filter(|_| is_sound)?;
    let magnitude = [x, y, window.min_x, window.min_y, window.max_x, window.max_y]
        .into_iter()
        .fold(0.0, |most, next| next.abs().max(most));
    let corners = window
        .grow(magnitude * 1e-9, magnitude * 1e-9)
        .ring()
        .map(|corner| inverse.apply(corner));
    corners
        .iter()
        .all(|corner| corner.x.is_finite() && corner.y.is_finite())
        .then(|| Bbox::around(corners))
}

fn scale(shape: Geometry, factors: Geometry, origin: Option<Geometry>) -> Result<Geometry> {
    let (by, zero) = (factors.as_filled_point()?, Vertex::from(Coord::zero()));
    let origin = origin
        .and_then(|origin| origin.as_point().ok()?)
        .unwrap_or(zero);
    Ok(shape.moved(|Vertex { xy, z, m }| {
        xy.x = (xy.x - origin.xy.x) * by.xy.x + origin.xy.x;
        xy.y = (xy.y - origin.xy.y) * by.xy.y + origin.xy.y;
        *z = (*z - origin.z) * if factors.axes.z { by.z } else { 1.0 } + origin.z;
        *m *= if factors.axes.m { by.m } else { 1.0 };
    }))
}
