//! A table as one caller may see it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{UInt32Type, UInt64Type};
use geofed_shared::Result;
use geofed_shared::geometry::{Bbox, Dimension, boxes_from_array, boxes_to_array};
use geofed_shared::protocol::{
    Cell, Column, Defences, Expr, Oid, ShapeColumn, Statistics, Table, Travel,
};

use super::table_rule::TableRule;
use super::{Caller, OidMask, condition};
use crate::evaluate::{Block, Scope};
use crate::source::{Definition, Wanted};

pub(crate) struct View {
    pub definition: Arc<Definition>,
    /// What is described, and all that a request may name.
    pub table: Table,
    /// The rows that show. It may read hidden columns.
    pub condition: Option<Expr>,
    /// Of those rows and all their columns, if they have been sampled.
    pub statistics: Option<Arc<Statistics>>,
    hides_key: bool,
}

impl View {
    /// Fails if the rule names a column that the table lacks: it may have meant another.
    pub(crate) fn new(
        definition: &Arc<Definition>,
        rule: &TableRule,
        caller: &Caller,
    ) -> Result<Self> {
        let whole = &definition.table;
        let columns = [&whole.columns[..]];
        for name in rule
            .columns
            .iter()
            .flatten()
            .chain(&rule.hide_columns)
            .chain(&rule.keep_at_coordinator)
        {
            Scope(&columns).column(0, name)?;
        }
        let mut condition = rule
            .rows
            .as_ref()
            .map(|text| condition::parse(text, caller.analyst.as_deref()))
            .transpose()?;
        condition
            .iter_mut()
            .try_for_each(|condition| Scope(&columns).bind_condition(condition))?;

        let is_listed = |column: &Column| {
            rule.columns
                .as_ref()
                .is_none_or(|shown| shown.contains(&column.name))
                && !rule.hide_columns.contains(&column.name)
        };
        // The x and y of a point, or a shape's box, go no further than the shape.
        let reveals = |column: &Column, guarded: &dyn Fn(&Column) -> bool| {
            let mut shapes = whole
                .columns
                .iter()
                .filter(|shape| shape.shape.is_some() && guarded(shape));
            shapes.any(|shape| definition.reveals(&column.name, &shape.name))
        };
        let stay =
            matches!(rule.travel, Travel::Nowhere { .. }) || rule.defences.blurred_to.is_some();
        let shown = whole.columns.iter().filter(|column| {
            is_listed(column)
                && !reveals(column, &|shape| {
                    stay || rule.hide_columns.contains(&shape.name)
                })
        });
        let is_kept = |column: &Column| rule.keep_at_coordinator.contains(&column.name);
        let marked = shown.map(|column| Column {
            stays_at_coordinator: is_kept(column)
                || reveals(column, &|shape| {
                    rule.travel != Travel::Anywhere || is_kept(shape)
                }),
            ..seen(column, &rule.defences)
        });
        let columns: Vec<_> = marked.collect();

        let hides_key = whole
            .key
            .iter()
            .any(|name| !columns.iter().any(|column| column.name == *name));
        let mut hasher = DefaultHasher::new();
        (whole.version, format!("{rule:?}")).hash(&mut hasher);
        let table = Table {
            name: whole.name.clone(),
            version: hasher.finish(),
            columns,
            key: if hides_key {
                Vec::new()
            } else {
                whole.key.clone()
            },
            travel: rule.travel.clone(),
            defences: rule.defences.clone(),
            statistics: None,
            is_view: whole.is_view,
            comment: whole.comment.clone(),
        };
        Ok(Self {
            definition: Arc::clone(definition),
            table,
            condition,
            statistics: None,
            hides_key,
        })
    }

    /// The same rows, with all their columns as they are stored.
    pub(crate) fn unrestricted(&self) -> Self {
        self.with_all_columns(None)
    }

    /// The same rows with all their columns, of which the shapes are blurred if the caller's are.
    pub(crate) fn sampled(&self) -> Self {
        self.with_all_columns(self.blurred_to())
    }

    fn with_all_columns(&self, blurred_to: Option<f64>) -> Self {
        let mut table = self.definition.table.clone();
        table.defences.blurred_to = blurred_to;
        table.columns = table
            .columns
            .iter()
            .map(|column| seen(column, &table.defences))
            .collect();
        Self {
            table,
            definition: Arc::clone(&self.definition),
            condition: self.condition.clone(),
            statistics: None,
            hides_key: false,
        }
    }

    pub(crate) fn blurred_to(&self) -> Option<f64> {
        self.table.defences.blurred_to
    }

    /// The columns that a scan's conditions are about.
    pub(crate) fn scanned_columns(&self) -> &[Column] {
        match self.blurred_to() {
            Some(_) => &self.table.columns,
            None => &self.definition.table.columns,
        }
    }

    /// What the caller's oids are scrambled by, if anything. `own` is the stream's mask.
    pub(crate) fn mask<'a>(&self, own: &'a OidMask) -> Option<&'a OidMask> {
        match self.blurred_to() {
            _ if self.hides_key => Some(own),
            // Rows are often stored in the order of their places, which plain oids would tell.
            Some(_) if self.definition.finds_by_oid => Some(OidMask::lasting()),
            Some(_) => Some(own),
            None => None,
        }
    }

    /// The grid of a table whose shapes never leave.
    pub(crate) fn secret_grid(&self) -> Option<f64> {
        if let Travel::Nowhere { grid, .. } = self.table.travel {
            Some(grid)
        } else {
            None
        }
    }

    pub(crate) fn hides_rows_or_shapes(&self) -> bool {
        self.condition.is_some()
            || self.secret_grid().is_some()
            || self.table.defences != Defences::default()
    }

    pub(crate) fn hides_anything(&self) -> bool {
        self.hides_rows_or_shapes()
            || self.table.columns.len() < self.definition.table.columns.len()
    }

    /// Whether [`View::blur`] does anything.
    pub(crate) fn alters_values(&self) -> bool {
        self.hides_key || self.secret_grid().or(self.blurred_to()).is_some()
    }

    /// Turns the oids, boxes and sizes that a source gave into those that the caller may have.
    pub(crate) fn blur(&self, block: &mut Block, mask: &OidMask) -> Result<()> {
        for (wanted, array) in &mut block.columns {
            *array = match (wanted, self.secret_grid()) {
                (Wanted::Oid, _) if let Some(mask) = self.mask(mask) => Arc::new(
                    array
                        .as_primitive::<UInt64Type>()
                        .unary::<_, UInt64Type>(|oid| mask.hide(oid)),
                ),
                (Wanted::Box(_), Some(grid)) => boxes_to_array(
                    boxes_from_array(array)?
                        .iter()
                        .map(|bbox| bbox.map(|bbox| snap(&bbox, grid))),
                ),
                (Wanted::Size(_), Some(_)) => {
                    let round = |size: u32| size.checked_next_power_of_two().unwrap_or(u32::MAX);
                    Arc::new(
                        array
                            .as_primitive::<UInt32Type>()
                            .unary::<_, UInt32Type>(round),
                    )
                }
                _ => continue,
            };
        }
        Ok(())
    }

    /// The caller's oids as the source knows them: sorted, and each once.
    pub(crate) fn stored_oids(&self, oids: &[Oid], mask: &OidMask) -> Vec<Oid> {
        let mut oids: Vec<_> = oids
            .iter()
            .map(|&oid| self.mask(mask).map_or(oid, |mask| Oid(mask.reveal(oid.0))))
            .collect();
        oids.sort_unstable();
        oids.dedup();
        oids
    }

    /// The statistics that the caller may have.
    pub(crate) fn released_statistics(&self) -> Option<Statistics> {
        let Statistics { rows, columns } = self.statistics.as_deref()?;
        let mut columns: Vec<_> = columns
            .iter()
            .filter(|column| self.table.column(&column.name).is_some())
            .cloned()
            .collect();
        if let Some(least) = self.table.defences.min_group {
            if *rows < least as f64 {
                return None;
            }
            // Each of these tells of a few rows.
            for column in &mut columns {
                (column.common, column.quantiles, column.ranks, column.grid) = Default::default();
            }
        }
        if let Some(grid) = self.secret_grid() {
            let squares = |length: f64| (length / grid).round() * grid;
            for cell in columns.iter_mut().flat_map(|column| &mut column.grid) {
                let (width, height) = (squares(cell.width), squares(cell.height));
                *cell = Cell {
                    centers: snap(&cell.centers, grid),
                    width,
                    height,
                    bytes: cell.bytes.log2().ceil().exp2(),
                    ..*cell
                };
            }
        }
        Some(Statistics {
            rows: *rows,
            columns,
        })
    }
}

/// A column as it is described, which for a blurred shape is one of polygons.
fn seen(column: &Column, defences: &Defences) -> Column {
    match (&column.shape, defences.blurred_to) {
        (Some(shape), Some(_)) => Column {
            shape: Some(ShapeColumn {
                srid: shape.srid,
                dimension: Some(Dimension::Area),
                single_point: false,
                type_name: "POLYGON".into(),
            }),
            declared: None,
            ..column.clone()
        },
        _ => column.clone(),
    }
}

/// A point on a line of the grid gets a whole square too, or its box would be the point. The result
/// is the same to the bit as for a point inside that square.
pub(crate) fn snap(bbox: &Bbox, grid: f64) -> Bbox {
    let snapped = bbox.snapped_outward(grid);
    let widened = |low: f64, high: f64| {
        let next = ((high / grid).round() + 1.0) * grid;
        [
            low + 0.0,
            if low == high { next.max(high) } else { high } + 0.0,
        ]
    };
    let ([min_x, max_x], [min_y, max_y]) = (
        widened(snapped.min_x, snapped.max_x),
        widened(snapped.min_y, snapped.max_y),
    );
    Bbox::new(min_x, min_y, max_x, max_y)
}
