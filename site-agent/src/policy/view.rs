//! A table as one caller may see it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{UInt32Type, UInt64Type};
use geofed_shared::Result;
use geofed_shared::geometry::{Bbox, boxes_from_array, boxes_to_array};
use geofed_shared::protocol::{Cell, Column, Expr, Oid, Statistics, Table, Travel};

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
    masks_oids: bool,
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
        let stay = matches!(rule.travel, Travel::Nowhere { .. });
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
            ..column.clone()
        });
        let columns: Vec<_> = marked.collect();

        let masks_oids = whole
            .key
            .iter()
            .any(|name| !columns.iter().any(|column| column.name == *name));
        let mut hasher = DefaultHasher::new();
        (whole.version, format!("{rule:?}")).hash(&mut hasher);
        let table = Table {
            name: whole.name.clone(),
            version: hasher.finish(),
            columns,
            key: if masks_oids {
                Vec::new()
            } else {
                whole.key.clone()
            },
            travel: rule.travel.clone(),
            statistics: None,
            is_view: whole.is_view,
            comment: whole.comment.clone(),
        };
        Ok(Self {
            definition: Arc::clone(definition),
            table,
            condition,
            statistics: None,
            masks_oids,
        })
    }

    /// The same rows, with all their columns as they are stored.
    pub(crate) fn unrestricted(&self) -> Self {
        let (definition, condition) = (Arc::clone(&self.definition), self.condition.clone());
        Self {
            table: definition.table.clone(),
            definition,
            condition,
            statistics: None,
            masks_oids: false,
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
        self.condition.is_some() || self.secret_grid().is_some()
    }

    pub(crate) fn hides_anything(&self) -> bool {
        self.hides_rows_or_shapes()
            || self.table.columns.len() < self.definition.table.columns.len()
    }

    /// Whether [`View::blur`] does anything.
    pub(crate) fn alters_values(&self) -> bool {
        self.masks_oids || self.secret_grid().is_some()
    }

    /// Turns the oids, boxes and sizes that a source gave into those that the caller may have.
    pub(crate) fn blur(&self, block: &mut Block, mask: &OidMask) -> Result<()> {
        for (wanted, array) in &mut block.columns {
            *array = match (wanted, self.secret_grid()) {
                (Wanted::Oid, _) if self.masks_oids => Arc::new(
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
            .map(|&oid| {
                if self.masks_oids {
                    Oid(mask.reveal(oid.0))
                } else {
                    oid
                }
            })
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

/// A point on a line of the grid gets a whole square too, or its box would be the point.
fn snap(bbox: &Bbox, grid: f64) -> Bbox {
    let snapped = bbox.snapped_outward(grid);
    let widen = |low: f64, high: f64| if low == high { high + grid } else { high };
    Bbox {
        max_x: widen(snapped.min_x, snapped.max_x),
        max_y: widen(snapped.min_y, snapped.max_y),
        ..snapped
    }
}
