//! Takes the batches of an answer, and gives as much of it as the console shows: each value as text
//! for the table, and each shape as GeoJSON for the map.

use arrow::array::RecordBatch;
use geofed_engine::column::Shapes;
use geofed_formats::Cells;
use geofed_shared::Result;
use geofed_shared::geometry::Srid;
use geofed_shared::geometry::tree::Geometry;
use geofed_shared::geometry::web_map::{Placed, WebMap};
use serde::Serialize;

/// What a browser holds and draws with ease.
const MOST_ROWS: usize = 250_000;
const MOST_BYTES: usize = 96 << 20;

/// The table names a shape of more vertices, and spells out the others.
const MOST_SPELT_VERTICES: usize = 8;

#[derive(Default, Serialize)]
pub(super) struct Rows {
    cells: Vec<Vec<Option<String>>>,
    earth: Vec<Shape>,
    plane: Vec<Shape>,
    /// How many shapes have a vertex that is no place in their CRS.
    unplaced: usize,
}

/// The number of its row, its box and its GeoJSON. That is a string, which the page hands to the
/// map's worker without parsing it.
type Shape = (usize, [f64; 4], String);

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
                .map(|cell| cell.as_ref().map_or(0, String::len) + 4)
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
        let (list, drawing) = match self.map.place(shape, of.space) {
            Placed::OnEarth(drawing) => (&mut taken.earth, drawing),
            Placed::OnPlane(drawing) => (&mut taken.plane, drawing),
            undrawn => {
                taken.unplaced += usize::from(undrawn == Placed::Nowhere);
                return Ok(cell);
            }
        };
        self.bytes += drawing.geojson.len();
        list.push((self.rows, drawing.corners(), drawing.geojson));
        Ok(cell)
    }
}
