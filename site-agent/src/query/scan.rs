//! Reads the rows of a selection: the database narrows them as far as it can, and the agent exactly.

use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::UInt64Type;
use futures::stream::{self, StreamExt, TryStreamExt};
use futures::{FutureExt, TryFutureExt, future};
use geofed_shared::geometry::boxes_from_array;
use geofed_shared::protocol::{Column, Expr, Oid};
use geofed_shared::{Error, Result};
use parking_lot::Mutex;

use super::window_filter::WindowFilter;
use super::{Context, Tuples, access, blurred, count};
use crate::compute;
use crate::evaluate::{Block, Rows, Scope, Shapes, add_leaves, keep};
use crate::policy::View;
use crate::source::{Access, Read, Reading, Wanted};

/// A larger shape is read only once its box has shown that it is needed. That takes a second
/// statement, which costs about as much as reading this many bytes for each of a few dozen rows.
const LIGHT_BYTES: u32 = 16 << 10;

/// Rows that are looked at for their SRID, where a column declares none.
const SRID_SAMPLE: u64 = 16;

#[derive(Clone)]
pub(crate) struct Scan {
    pub view: Arc<View>,
    /// The policy's come first, so that no other can fail on a hidden row.
    conjuncts: Vec<Expr>,
    /// Conditions that the database may apply, since a later stage implies them.
    hints: Vec<Expr>,
    oids: Option<Arc<[Oid]>>,
    wanted: Vec<Wanted>,
    enough: Option<u64>,
}

/// One run of a scan.
struct Pass {
    scan: Arc<Scan>,
    context: Arc<Context>,
    filter: Option<Arc<WindowFilter>>,
    /// The conjuncts that the database does not apply exactly.
    residue: Vec<Expr>,
    wanted: Vec<Wanted>,
    /// The rows whose shapes were too heavy for the first read, and turned out to be needed.
    deferred: Mutex<Vec<Oid>>,
}

impl Scan {
    pub(crate) fn new(
        view: Arc<View>,
        condition: Option<Expr>,
        oids: Option<Vec<Oid>>,
        wanted: Vec<Wanted>,
    ) -> Result<Self> {
        // A blurred table comes without the rows that are hidden.
        let mut conjuncts: Vec<_> = view
            .condition
            .iter()
            .filter(|_| view.blurred_to().is_none())
            .flat_map(Expr::conjuncts)
            .cloned()
            .collect();
        if let Some(mut condition) = condition {
            Scope(&[&view.table.columns]).bind_condition(&mut condition)?;
            conjuncts.extend(condition.conjuncts().into_iter().cloned());
        }
        Ok(Self {
            view,
            conjuncts,
            hints: Vec::new(),
            oids: oids.map(Into::into),
            wanted,
            enough: None,
        })
    }

    /// Lets the database stop after this many of the selection's rows.
    pub(super) fn stop_after(&mut self, rows: Option<u64>) {
        self.enough = rows;
    }

    pub(super) fn with_hints(&self, hints: Vec<Expr>) -> Self {
        Self {
            hints,
            ..self.clone()
        }
    }

    pub(super) fn is_by_oid(&self) -> bool {
        self.oids.is_some()
    }

    /// The selection's rows, or at least those in the filter.
    pub(super) fn read(
        self: &Arc<Self>,
        context: &Arc<Context>,
        filter: Option<Arc<WindowFilter>>,
    ) -> Tuples {
        let (scan, context) = (Arc::clone(self), Arc::clone(context));
        let is_quick = filter
            .as_ref()
            .is_none_or(|filter| filter.windows.len() <= 8);
        let start = move || Ok(scan.start(&context, filter));
        match is_quick {
            true => future::ready(start()).try_flatten_stream().boxed(),
            false => compute::spawn(start).try_flatten_stream().boxed(),
        }
    }

    fn start(
        self: &Arc<Self>,
        context: &Arc<Context>,
        filter: Option<Arc<WindowFilter>>,
    ) -> Tuples {
        let columns = [self.view.scanned_columns()];
        let windows = self
            .conjuncts
            .iter()
            .filter_map(|conjunct| WindowFilter::of_condition(conjunct, Scope(&columns)));
        let filters: Vec<_> = filter.into_iter().chain(windows.map(Arc::new)).collect();
        let access = match &self.oids {
            Some(oids) => Access::Oids(self.view.stored_oids(oids, &context.mask)),
            None => {
                let accesses = filters.iter().filter_map(|filter| {
                    access::choose(filter, &self.view, self.shape_bytes(filter))
                });
                accesses
                    .min_by(|a, b| a.1.total_cmp(&b.1))
                    .map_or(Access::All, |(access, _)| access)
            }
        };
        self.read_by(context, access, filters.into_iter().next())
    }

    /// The selection's rows among those that the access finds.
    pub(crate) fn read_by(
        self: &Arc<Self>,
        context: &Arc<Context>,
        access: Access,
        filter: Option<Arc<WindowFilter>>,
    ) -> Tuples {
        let definition = &self.view.definition;
        let residue = self.conjuncts.iter().filter(|conjunct| {
            self.view.blurred_to().is_some()
                || !context.source.applies_exactly(definition, conjunct)
        });
        let residue: Vec<_> = residue.cloned().collect();
        let mut wanted = self.wanted.clone();
        residue
            .iter()
            .for_each(|conjunct| add_leaves(conjunct, 0, &mut wanted));
        if let Some(filter) = filter.as_ref().filter(|filter| filter.binding) {
            add_leaves(&self.box_source(filter), 0, &mut wanted);
        }
        let pass = Arc::new(Pass {
            scan: Arc::clone(self),
            context: Arc::clone(context),
            filter,
            residue,
            wanted,
            deferred: Mutex::default(),
        });

        let conjuncts = self.conjuncts.iter().chain(&self.hints).cloned().collect();
        let limit = self.enough.filter(|_| pass.residue.is_empty());
        let first = pass.run(access, conjuncts, pass.light_columns(), limit);
        let rest = future::lazy(move |_| {
            let mut oids = std::mem::take(&mut *pass.deferred.lock());
            oids.sort_unstable();
            match oids.is_empty() {
                true => pass.check_srid(),
                false => pass.run(Access::Oids(oids), Vec::new(), pass.wanted.clone(), None),
            }
        });
        first
            .chain(rest.flatten_stream())
            .try_filter(|rows| future::ready(!rows.is_empty()))
            .boxed()
    }

    /// The stored shape column that a filter is on, if it is not on a computed shape.
    fn column(&self, filter: &WindowFilter) -> Option<&Column> {
        let Expr::Column { name, .. } = &filter.shape else {
            return None;
        };
        self.view.definition.table.column(name)
    }

    /// The most that a first read takes of each row's shape.
    fn shape_bytes(&self, filter: &WindowFilter) -> f64 {
        match self.column(filter) {
            None => f64::INFINITY,
            Some(_) if filter.binding && !self.wanted.iter().any(|wanted| matches!(wanted, Wanted::Column(name) if self.view.definition.is_shape(name))) => 0.0,
            Some(_) => LIGHT_BYTES.into(),
        }
    }

    /// What tells where a row lies: its stored box, unless only the shape can tell its SRID.
    fn box_source(&self, filter: &WindowFilter) -> Expr {
        match self
            .column(filter)
            .and_then(|column| column.shape.as_ref()?.srid)
        {
            Some(_) => Expr::Bbox(Box::new(filter.shape.clone())),
            None => filter.shape.clone(),
        }
    }
}

impl Pass {
    /// The columns of the first read.
    fn light_columns(&self) -> Vec<Wanted> {
        let mut wanted = self.wanted.clone();
        let view = &self.scan.view;
        let can_return =
            view.definition.finds_by_oid && !self.scan.is_by_oid() && view.blurred_to().is_none();
        if let Some(column) = self
            .filter
            .as_ref()
            .and_then(|filter| self.scan.column(filter))
            .filter(|_| can_return)
            && column
                .shape
                .as_ref()
                .is_some_and(|shape| !shape.single_point)
            && let Some(shape) = wanted
                .iter_mut()
                .find(|wanted| **wanted == Wanted::Column(column.name.clone()))
        {
            *shape = Wanted::ShapeUpTo(column.name.clone(), LIGHT_BYTES);
            let more = [Wanted::Oid, Wanted::Box(column.name.clone())];
            wanted.extend(more.into_iter().filter(|more| !self.wanted.contains(more)));
        }
        wanted
    }

    fn run(
        self: &Arc<Self>,
        access: Access,
        conjuncts: Vec<Expr>,
        wanted: Vec<Wanted>,
        limit: Option<u64>,
    ) -> Tuples {
        let reading = self.read(Read {
            table: Arc::clone(&self.scan.view.definition),
            access,
            conjuncts,
            wanted: wanted.clone(),
            limit,
        });
        let pass = Arc::clone(self);
        let is_whole = self.residue.is_empty() && !self.scan.view.alters_values();
        if is_whole
            && wanted == self.wanted
            && self.filter.as_ref().is_none_or(|filter| !filter.binding)
        {
            return reading
                .map_ok(move |batch| pass.block(&batch, &wanted).into())
                .boxed();
        }
        compute::map(reading, move |batch| {
            pass.narrow(pass.block(&batch, &wanted))
        })
    }

    fn read(&self, read: Read) -> Reading {
        match self.scan.view.blurred_to() {
            Some(grid) => future::ready(blurred::read(&self.scan.view, grid, read, &self.context))
                .try_flatten_stream()
                .boxed(),
            None => self.context.snapshot.read(read),
        }
    }

    fn block(&self, batch: &RecordBatch, wanted: &[Wanted]) -> Block {
        count(&self.context.counters.rows_read, batch.num_rows());
        Block {
            len: batch.num_rows(),
            columns: wanted
                .iter()
                .cloned()
                .zip(batch.columns().iter().cloned())
                .collect(),
        }
    }

    fn narrow(&self, mut block: Block) -> Result<Rows> {
        let mut passes = self.defer_heavy(&mut block)?;
        let mut by_shape = None;
        if let Some(filter) = self.filter.as_ref().filter(|filter| filter.binding) {
            match (self.scan.box_source(filter), self.scan.column(filter)) {
                (Expr::Bbox(_), Some(column)) => {
                    let boxes =
                        boxes_from_array(required(&block, &Wanted::Box(column.name.clone()))?)?;
                    for (passes, bbox) in passes.iter_mut().zip(boxes) {
                        *passes = *passes && bbox.is_some_and(|bbox| filter.admits(&bbox));
                    }
                }
                _ => by_shape = Some(filter),
            }
        }
        self.scan.view.blur(&mut block, &self.context.mask)?;
        let rows = keep(Rows::from(block).retain(|row| passes[row]), &self.residue)?;
        let Some(filter) = by_shape else {
            return Ok(rows);
        };

        let shapes = Shapes::of(&filter.shape, &rows)?;
        let shapes = shapes.reader()?;
        let admitted = (0..rows.len()).map(|row| {
            shapes
                .srid(row)?
                .zip(filter.srid)
                .map_or(Ok(()), |(own, srid)| own.must_match(srid))?;
            Ok(shapes.bbox(row)?.is_some_and(|bbox| filter.admits(&bbox)))
        });
        let admitted = admitted.collect::<Result<Vec<_>>>()?;
        Ok(rows.retain(|row| admitted[row]))
    }

    /// Says which rows are whole, and notes those of the others that are in the filter.
    fn defer_heavy(&self, block: &mut Block) -> Result<Vec<bool>> {
        let light = block.columns.iter_mut().find_map(|(wanted, shapes)| {
            let Wanted::ShapeUpTo(name, _) = wanted.clone() else {
                return None;
            };
            *wanted = Wanted::Column(name.clone());
            Some((name, Arc::clone(shapes)))
        });
        let (Some((name, shapes)), Some(filter)) = (light, &self.filter) else {
            return Ok(vec![true; block.len]);
        };
        let boxes = boxes_from_array(required(block, &Wanted::Box(name))?)?;
        let oids = required(block, &Wanted::Oid)?.as_primitive::<UInt64Type>();
        let heavy = |row: usize| boxes[row].filter(|_| shapes.is_null(row));
        let needed =
            (0..block.len).filter(|&row| heavy(row).is_some_and(|bbox| filter.admits(&bbox)));
        let needed: Vec<_> = needed.map(|row| Oid(oids.value(row))).collect();
        self.deferred.lock().extend(needed);
        Ok((0..block.len).map(|row| heavy(row).is_none()).collect())
    }

    /// Windows in another CRS than the rows' find nothing, which must not pass for an answer. Where
    /// the column declares its SRID, the plan has checked it.
    fn check_srid(self: &Arc<Self>) -> Tuples {
        let mut selects_by_srid = false;
        for conjunct in &self.residue {
            conjunct.walk(&mut |expr| {
                selects_by_srid |=
                    matches!(expr, Expr::Call(call, _) if call.function.name == "st_srid")
            });
        }
        let table = Arc::clone(&self.scan.view.definition);
        let is_undeclared = |filter: &Arc<WindowFilter>| {
            Scope(&[&table.table.columns]).srid(&filter.shape).is_none()
        };
        let filter = self
            .filter
            .clone()
            .filter(|filter| !selects_by_srid && !self.scan.is_by_oid() && is_undeclared(filter));
        let Some((srid, filter)) = filter.and_then(|filter| Some((filter.srid?, filter))) else {
            return stream::empty().boxed();
        };
        let mut wanted = Vec::new();
        add_leaves(&filter.shape, 0, &mut wanted);
        let (conjuncts, pass) = (self.scan.conjuncts.clone(), Arc::clone(self));
        let read = Read {
            table,
            access: Access::All,
            conjuncts,
            wanted: wanted.clone(),
            limit: Some(SRID_SAMPLE),
        };
        let found = compute::map(self.read(read), move |batch| {
            let rows = Rows::from(pass.block(&batch, &wanted));
            // These rows may be ones that the condition would have kept from the function.
            let Ok(shapes) = Shapes::of(&filter.shape, &rows) else {
                return Ok(Vec::new());
            };
            (0..rows.len())
                .filter_map(|row| {
                    shapes
                        .reader()
                        .and_then(|shapes| shapes.srid(row))
                        .transpose()
                })
                .collect()
        });
        let check = found.try_concat().and_then(move |found| {
            let other = found.first().filter(|_| !found.contains(&srid));
            future::ready(
                other
                    .map_or(Ok(()), |own| own.must_match(srid))
                    .map(|()| stream::empty()),
            )
        });
        check.try_flatten_stream().boxed()
    }
}

fn required<'a>(block: &'a Block, wanted: &Wanted) -> Result<&'a dyn Array> {
    block
        .get(wanted)
        .map(AsRef::as_ref)
        .ok_or_else(|| Error::internal(format_args!("{wanted:?} was not read")))
}
