//! Functions that return sets of rows: the parts of a shape, and the cells of a grid.

use geo::Coord;

use super::overlay::grid;
use super::require;
use crate::Result;
use crate::function::Library;
use crate::function::adapter::Finite;
use crate::geometry::tree::{Geometry, Kind, Part, Vertex};
use crate::geometry::{Bbox, Srid};
use crate::interrupt::checkpoint;
use crate::operation::clip;
use crate::types::{Datum, must_fit};

/// About what a row of a grid or of a dump takes in memory, beside its vertices.
const ROW_BYTES: usize = 100;

pub(super) fn define(f: &mut Library) {
    f.section("Sets of rows");
    f.scalar("st_dump(geometry) setof record(path int4[], geom geometry)", |shape: Geometry| {
        dump(&shape, |leaf| vec![(vec![], leaf.clone())])
    })
    .doc("Each of its points, lines and polygons as `geom`, with the positions of the members that hold it as `path`.");
    f.scalar(
        "st_dumppoints(geometry) setof record(path int4[], geom geometry)",
        |shape: Geometry| {
            dump(&shape, |leaf| {
                pieces(leaf, 1, |vertices| Part::point(vertices[0]))
            })
        },
    )
    .doc("Each of its vertices. The path ends with its ring, if it has one, and its position.");
    f.scalar(
        "st_dumpsegments(geometry) setof record(path int4[], geom geometry)",
        |shape: Geometry| {
            dump(&shape, |leaf| {
                pieces(leaf, 2, |ends| Part::Line(ends.to_vec()))
            })
        },
    )
    .doc("Each of its edges.");
    f.scalar(
        "st_dumprings(geometry) setof record(path int4[], geom geometry)",
        |shape: Geometry| {
            shape.must_be(&[Kind::Polygon])?;
            dump(&shape, |polygon| {
                polygon
                    .runs()
                    .into_iter()
                    .enumerate()
                    .map(|(at, ring)| (vec![at], Part::polygon(ring.to_vec())))
                    .collect()
            })
        },
    )
    .doc("Each ring of a polygon as a polygon. The path of the shell is 0.");
    f.scalar(
        "st_subdivide(geom geometry, maxvertices int4 = 256, gridsize float8 = -1) setof geometry",
        |shape: Geometry, most: i64, size: f64| {
            require(
                most >= 5 || shape.root.is_empty(),
                "a piece needs at least 5 vertices",
            )?;
            let pieces = clip::subdivide(shape.root.clone(), most as usize, grid(Some(size)))?;
            let is_whole = pieces.iter().eq(shape.root.leaves()) || pieces.iter().eq([&shape.root]);
            let all = Part::Many(Kind::Collection, pieces);
            let all = if is_whole {
                shape.with(all)
            } else {
                shape.derived(all)?
            };
            let Part::Many(_, pieces) = &all.root else {
                return Ok(Datum::Null);
            };
            Ok(pieces.iter().map(|piece| all.with(piece.clone())).collect())
        },
    )
    .doc("Pieces of it with at most so many vertices each.");

    for (of_cell, of_grid, cell_doc, grid_doc, tiling) in [
        (
            "st_hexagon(size float8, cell_i int4, cell_j int4, origin geometry = 010100000000000000000000000000000000000000) geometry",
            "st_hexagongrid(size float8, bounds geometry) setof record(geom geometry, i int4, j int4)",
            "One hexagon of the grid whose edges have that size.",
            "Each hexagon that meets the box of `bounds`, as `geom` with its column `i` and its row `j`.",
            Tiling::Hexagons,
        ),
        (
            "st_square(size float8, cell_i int4, cell_j int4, origin geometry = 010100000000000000000000000000000000000000) geometry",
            "st_squaregrid(size float8, bounds geometry) setof record(geom geometry, i int4, j int4)",
            "One square of the grid whose edges have that size.",
            "Each square that meets the box of `bounds`, as `geom` with its column `i` and its row `j`.",
            Tiling::Squares,
        ),
    ] {
        f.scalar(
            of_cell,
            move |size: Finite, i: i64, j: i64, origin: Geometry| {
                Ok(tiling.cell(size.0, [i, j], origin.as_filled_point()?.xy, origin.srid))
            },
        )
        .doc(cell_doc);
        f.scalar(of_grid, move |size: Finite, bounds: Geometry| {
            tiling.cells(size.0, bounds.root.bbox().rounded_outward(), bounds.srid)
        })
        .doc(grid_doc);
    }
}

type Pieces = Vec<(Vec<usize>, Part)>;

/// The rows for what `of_leaf` makes of each point, line and polygon, under the path to that.
fn dump(shape: &Geometry, of_leaf: impl Fn(&Part) -> Pieces) -> Result<Datum> {
    let (mut rows, mut pending) = (
        Vec::new(),
        Vec::from_iter((!shape.root.is_empty()).then_some((Vec::new(), &shape.root))),
    );
    while let Some((path, part)) = pending.pop() {
        let below = |rest: &[usize]| [&path, rest].concat();
        match part {
            Part::Many(_, members) => pending.extend(
                members
                    .iter()
                    .enumerate()
                    .rev()
                    .map(|(at, member)| (below(&[at + 1]), member)),
            ),
            leaf => rows.extend(of_leaf(leaf).into_iter().map(|(rest, piece)| {
                Datum::List(vec![
                    below(&rest).into_iter().collect(),
                    shape.with(piece).into(),
                ])
            })),
        }
        checkpoint();
    }
    Ok(Datum::List(rows))
}

/// What `piece` makes of each `length` vertices in a row.
fn pieces(leaf: &Part, length: usize, piece: impl Fn(&[Vertex]) -> Part) -> Pieces {
    let mut pieces = Vec::new();
    for (ring, run) in (1..).zip(leaf.runs()) {
        let path = |at| {
            if leaf.kind() == Kind::Polygon {
                vec![ring, at]
            } else {
                vec![at]
            }
        };
        pieces.extend(
            (1..)
                .zip(run.windows(length))
                .map(|(at, vertices)| (path(at), piece(vertices))),
        );
    }
    pieces
}

#[derive(Clone, Copy)]
enum Tiling {
    Squares,
    /// They have flat tops, and each odd column lies half a row higher.
    Hexagons,
}

impl Tiling {
    /// The distances between columns and between rows.
    fn steps(self, size: f64) -> Coord {
        match self {
            Self::Squares => Coord { x: size, y: size },
            Self::Hexagons => Coord {
                x: 1.5 * size,
                y: 3_f64.sqrt() * size,
            },
        }
    }

    /// How many rows a column's cells lie above the lines of the grid.
    fn lift(self, column: i64) -> f64 {
        match self {
            Self::Hexagons if column % 2 == 0 => -0.5,
            _ => 0.0,
        }
    }

    /// Each ordinate is one product of an exact number, so neighbours share their corners to the bit.
    fn cell(self, size: f64, [i, j]: [i64; 2], origin: Coord, srid: Srid) -> Geometry {
        let (corners, across): (&[(f64, f64)], f64) = match self {
            Self::Squares => (
                &[(0.0, 0.0), (0.0, 1.0), (1.0, 1.0), (1.0, 0.0), (0.0, 0.0)],
                1.0,
            ),
            Self::Hexagons => (
                &[
                    (-1.0, 0.5),
                    (-0.5, 0.0),
                    (0.5, 0.0),
                    (1.0, 0.5),
                    (0.5, 1.0),
                    (-0.5, 1.0),
                    (-1.0, 0.5),
                ],
                1.5,
            ),
        };
        let (column, row) = (across * i as f64, j as f64 + self.lift(i));
        let ring = corners.iter().map(|(x, y)| {
            origin
                + Coord {
                    x: size * (column + x),
                    y: self.steps(size).y * (row + y),
                }
        });
        Geometry::flat(Part::polygon(ring), srid)
    }

    fn cells(self, size: f64, bounds: Bbox, srid: Srid) -> Result<Datum> {
        let mut rows = Vec::new();
        if size <= 0.0 || bounds.is_empty() {
            return Ok(Datum::List(rows));
        }
        let step = self.steps(size);
        must_fit(
            ((bounds.width() / step.x + 1.0) * (bounds.height() / step.y + 1.0)) as usize,
            ROW_BYTES,
        )?;
        let (first, last) = match self {
            Self::Squares => (
                (bounds.min_x / step.x).floor(),
                (bounds.max_x / step.x).floor(),
            ),
            Self::Hexagons => (
                ((bounds.min_x - size) / step.x).ceil(),
                ((bounds.max_x + size) / step.x).floor(),
            ),
        };
        for i in first as i64..=last as i64 {
            checkpoint();
            let row = |y: f64| (y / step.y - self.lift(i)).floor() as i64;
            let cells = (row(bounds.min_y)..=row(bounds.max_y)).map(|j| {
                vec![
                    self.cell(size, [i, j], Coord::zero(), srid).into(),
                    i.into(),
                    j.into(),
                ]
            });
            rows.extend(cells.map(Datum::List));
        }
        Ok(Datum::List(rows))
    }
}
