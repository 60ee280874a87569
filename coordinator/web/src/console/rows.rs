//! Takes the batches of an answer, and gives as much of it as the console shows: each value as text
//! for the table, and each shape as coordinates for the map.

use arrow::array::RecordBatch;
use geofed_engine::column::Shapes;
use geofed_formats::Cells;
use geofed_shared::Result;
use geofed_shared::geometry::Srid;
use geofed_shared::geometry::tree::{Geometry, Part, Vertex};
use geofed_shared::geometry::web_map::{Placed, WebMap};
use serde::Serialize;

/// What a browser holds and draws with ease.
const MOST_ROWS: usize = 250_000;
const MOST_BYTES: usize = 128 << 20;

/// About what the page spends on a value or a figure, and on each vertex.
const OBJECT_BYTES: usize = 32;
const VERTEX_BYTES: usize = 16;

/// The table names a shape of more vertices, and spells out the others.
const MOST_SPELT_VERTICES: usize = 8;

#[derive(Default, Serialize)]
pub(super) struct Rows {
    cells: Vec<Vec<Option<String>>>,
    earth: Vec<Figure>,
    plane: Vec<Figure>,
    /// How many shapes have a vertex that is no place in their CRS.
    unplaced: usize,
}

/// One point, line or polygon: the number of its row, its dimension, and x and y by turns for each ring.
type Figure = (usize, u8, Vec<Vec<f64>>);

#[derive(Default)]
pub(super) struct Shown {
    map: WebMap,
    rows: usize,
    bytes: usize,
    /// Whether a row has been left out.
    pub(super) is_partial: bool,
}

impl Shown {
    pub(super) fn take(&mut self, batch: &RecordBatch) -> Result<Rows> {
        let fields = batch.schema_ref().fields().iter();
        let shapes = fields
            .map(|field| Shapes::of(field))
            .collect::<Result<Vec<_>>>()?;
        let (columns, mut taken) = (Cells::of(batch)?, Rows::default());
        for row in 0..batch.num_rows() {
            self.is_partial = self.rows >= MOST_ROWS || self.bytes >= MOST_BYTES;
            if self.is_partial {
                break;
            }
            let mut cells = Vec::with_capacity(columns.len());
            for (column, shapes) in columns.iter().zip(&shapes) {
                cells.push(match shapes {
                    Some(shapes) if !column.is_null(row) => {
                        self.shape(column, row, *shapes, &mut taken)?
                    }
                    _ => column.text(row)?,
                });
            }
            self.bytes += cells
                .iter()
                .map(|cell| cell.as_ref().map_or(0, String::len) + OBJECT_BYTES)
                .sum::<usize>();
            self.rows += 1;
            taken.cells.push(cells);
        }
        Ok(taken)
    }

    /// Adds a shape's drawing, and gives its cell.
    fn shape(
        &mut self,
        column: &Cells,
        row: usize,
        of: Shapes,
        taken: &mut Rows,
    ) -> Result<Option<String>> {
        let mut shape = Geometry::read(column.wkb(row)?)?;
        if shape.srid == Srid::UNKNOWN {
            shape.srid = of.srid;
        }
        let cell = match shape.root.runs().iter().map(|run| run.len()).sum() {
            ..=MOST_SPELT_VERTICES => column.text(row)?,
            vertices => Some(format!(
                "{} of {vertices} vertices",
                shape.root.kind().name()
            )),
        };
        match self.map.place(shape, of.space) {
            // That is about a centimetre.
            Placed::OnEarth(part) => self.add(
                &part,
                |degrees| (degrees * 1e7).round() / 1e7,
                &mut taken.earth,
            ),
            Placed::OnPlane(part) => self.add(&part, |own| own, &mut taken.plane),
            Placed::Nowhere => taken.unplaced += 1,
            Placed::Empty => {}
        }
        Ok(cell)
    }

    fn add(&mut self, part: &Part, round: fn(f64) -> f64, figures: &mut Vec<Figure>) {
        let dimension = match part {
            Part::Point(_) => 0,
            Part::Line(_) => 1,
            Part::Polygon(_) => 2,
            Part::Many(_, members) => {
                return members
                    .iter()
                    .for_each(|member| self.add(member, round, figures));
            }
        };
        let runs = part.runs();
        self.bytes += runs
            .iter()
            .map(|run| 4 * OBJECT_BYTES + run.len() * VERTEX_BYTES)
            .sum::<usize>();
        let flat = |run: &[Vertex]| {
            run.iter()
                .flat_map(|Vertex { xy, .. }| [round(xy.x), round(xy.y)])
                .collect()
        };
        figures.push((self.rows, dimension, runs.into_iter().map(flat).collect()));
    }
}
