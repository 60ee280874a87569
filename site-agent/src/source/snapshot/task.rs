//! Cuts a read into parts, and runs one part: a statement, and the decoding of its rows.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use geofed_shared::protocol::{Expr, Oid};
use geofed_shared::{Error, Result};

use super::StoredRead;
use super::pipe::{Fault, Outlet};
use super::queue::Queue;
use super::row_cache::RowCaches;
use crate::source::config::Curves;
use crate::source::database::{Cell, Connection, OnRow, Query, Row};
use crate::source::decode::Decoder;
use crate::source::relation::{Band, RelationKind, RowId};
use crate::source::sql::{Fields, Select, push_down};
use crate::source::{Access, Read, Wanted};

/// Each stretch or band has the read's whole limit. A read that wants fewer rows than this will
/// likely have them before a second worker could start.
const LEAST_SHARED_LIMIT: u64 = 1000;

pub(super) struct Task {
    pub read: Arc<StoredRead>,
    pub outlet: Outlet,
}

impl Task {
    /// A view may read the clock, which differs between transactions that share a snapshot.
    pub(super) fn suits_helpers(&self) -> bool {
        let relation = &self.read.table.relation;
        relation.kind != RelationKind::View && relation.row_id.is_some()
    }
}

#[derive(Clone)]
pub(super) enum Part {
    Whole,
    /// The rows of a scan that pass this condition.
    Stretch(String),
    /// A share of a search by boxes.
    Band(Band),
    /// These positions among the read's oids.
    Oids(Range<usize>),
}

impl Part {
    /// None if the read can give no row.
    pub(super) fn of(read: &StoredRead) -> VecDeque<Self> {
        let table = &read.table;
        let with_shapes = read
            .wanted
            .iter()
            .any(|wanted| matches!(wanted, Wanted::Column(name) | Wanted::Envelope(name) if table.shape(name).is_ok()));
        let parts: VecDeque<_> = match (&read.access, &table.relation.row_id) {
            (Access::Boxes { boxes, .. }, _) if boxes.iter().all(|probe| probe.is_empty()) => {
                return VecDeque::new();
            }
            (Access::Near { points, .. }, _) if points.is_empty() => return VecDeque::new(),
            (Access::Oids(oids), row_id) => {
                let step = row_id
                    .as_ref()
                    .map_or(usize::MAX, |row_id| row_id.oids_at_once(with_shapes));
                let starts = (0..oids.len()).step_by(step);
                return starts
                    .map(|start| Self::Oids(start..oids.len().min(start.saturating_add(step))))
                    .collect();
            }
            _ if read.limit.is_some_and(|limit| limit < LEAST_SHARED_LIMIT) => VecDeque::new(),
            (
                Access::Boxes {
                    column,
                    boxes,
                    cuts,
                    ..
                },
                Some(_),
            ) => {
                let shape = table.shape(column).ok();
                let filter = shape.and_then(|shape| shape.stored.filters.first());
                let bands = filter.map(|filter| filter.bands(boxes, cuts));
                bands.into_iter().flatten().map(Self::Band).collect()
            }
            (Access::All, Some(row_id))
                if !read
                    .conjuncts
                    .iter()
                    .any(|conjunct| may_use_index(conjunct, read)) =>
            {
                // A condition is taken to spare most shapes.
                let stretches = row_id.stretches(with_shapes && read.conjuncts.is_empty());
                stretches.into_iter().map(Self::Stretch).collect()
            }
            _ => VecDeque::new(),
        };
        if parts.is_empty() {
            [Self::Whole].into()
        } else {
            parts
        }
    }
}

/// Each stretch would repeat the search of the index.
fn may_use_index(expr: &Expr, read: &StoredRead) -> bool {
    match expr {
        Expr::Column { name, .. } => read
            .table
            .relation
            .column(name)
            .is_ok_and(|column| column.indexed),
        Expr::Compare(_, left, right) => may_use_index(left, read) || may_use_index(right, read),
        Expr::In(value, _) | Expr::Like { value, .. } | Expr::IsNull(value) | Expr::Not(value) => {
            may_use_index(value, read)
        }
        Expr::And(terms) | Expr::Or(terms) => terms.iter().any(|term| may_use_index(term, read)),
        _ => false,
    }
}

pub(super) struct PartReader<'a> {
    queue: &'a Queue,
    task: &'a Task,
    part: &'a Part,
    pub rows: usize,
    /// The row that could not be decoded.
    culprit: Option<Oid>,
}

impl<'a> PartReader<'a> {
    pub(super) fn new(queue: &'a Queue, task: &'a Task, part: &'a Part) -> Self {
        Self {
            queue,
            task,
            part,
            rows: 0,
            culprit: None,
        }
    }

    pub(super) fn finish(
        &mut self,
        connection: &mut dyn Connection,
        caches: &mut RowCaches,
    ) -> Result<(), Fault> {
        let read = &self.task.read;
        let by_oid = read.wanted.contains(&Wanted::Oid) || self.oids().is_some();
        let outcome = match &read.table.relation.row_id {
            None if by_oid => self.through_holdings(connection, caches),
            row_id => self.directly(
                connection,
                row_id
                    .as_deref()
                    .filter(|_| read.wanted.contains(&Wanted::Oid)),
            ),
        };
        outcome.map_err(|error| Fault {
            error,
            culprit: self.culprit,
        })
    }

    fn oids(&self) -> Option<&'a [Oid]> {
        match (&self.task.read.access, self.part) {
            (Access::Oids(oids), Part::Oids(range)) => oids.get(range.clone()),
            _ => None,
        }
    }

    fn directly(
        &mut self,
        connection: &mut dyn Connection,
        row_id: Option<&dyn RowId>,
    ) -> Result<()> {
        let (read, queue, task, part) = (&self.task.read, self.queue, self.task, self.part);
        let mut fields = Fields(row_id.map(RowId::fields).unwrap_or_default());
        let mut decoder = Decoder::new(&read.table, &read.wanted, true, &mut fields)?;
        let statement = Self::new(queue, task, part);
        if fields.0.is_empty() && read.limit.is_none() {
            statement.query(
                connection,
                &["count(*)".into()],
                &mut |row| match row.cell(0) {
                    Cell::Int(count) => {
                        (0..count).try_for_each(|_| self.push(&mut decoder, row, None))
                    }
                    _ => Err(Error::internal("a count is not an integer")),
                },
            )?;
        } else {
            statement.query(connection, &fields.0, &mut |row| {
                self.push(
                    &mut decoder,
                    row,
                    row_id.map(|row_id| row_id.oid(row)).transpose()?,
                )
            })?;
        }
        let unconditional = read.conjuncts.is_empty() && read.limit.is_none();
        if unconditional && self.oids().is_some_and(|oids| oids.len() != self.rows) {
            return Err(Error::unavailable(
                "rows that the query had found were gone or doubled when it fetched them: the table keeps no \
                 snapshot, or its key is not unique",
            ));
        }
        self.flush(&mut decoder)
    }

    /// For a table whose rows cannot be asked for again.
    fn through_holdings(
        &mut self,
        connection: &mut dyn Connection,
        caches: &mut RowCaches,
    ) -> Result<()> {
        let (read, queue, task, part) = (&self.task.read, self.queue, self.task, self.part);
        let columns = &read.table.relation.columns;
        let mut fields = Fields(columns.iter().map(|column| column.read.clone()).collect());
        let mut decoder = Decoder::new(&read.table, &read.wanted, false, &mut fields)?;
        let held = caches.of(&read.table);
        if let Some(oids) = self.oids() {
            for &oid in oids {
                self.push(&mut decoder, &held.row(oid)?.cells(), Some(oid))?;
            }
        } else {
            let mut pass = held.pass(columns.len());
            Self::new(queue, task, part).query(connection, &fields.0, &mut |row| {
                self.push(&mut decoder, row, Some(pass.hold(row)?))
            })?;
        }
        self.flush(&mut decoder)
    }

    fn query(
        &self,
        connection: &mut dyn Connection,
        fields: &[String],
        on_row: OnRow,
    ) -> Result<()> {
        let Read {
            table,
            access,
            conjuncts,
            limit,
            ..
        } = &*self.task.read;
        let dialect = self.queue.pool.dialect();
        let mut select = Select::new(dialect, &table.relation);
        for conjunct in conjuncts {
            push_down(conjunct, table, &mut select);
        }
        match (access, self.part) {
            (_, Part::Stretch(condition)) => select.and(condition.clone()),
            (Access::All, _) => {}
            (Access::Sample(fraction), _) => dialect.sample(fraction.clamp(0.0, 1.0), &mut select),
            (Access::Oids(_), _) => {
                if let (Some(row_id), Some(oids)) = (&table.relation.row_id, self.oids()) {
                    row_id.narrow(oids, &mut select);
                }
            }
            (
                Access::Boxes {
                    column,
                    boxes,
                    within,
                    ..
                },
                part,
            ) => {
                let boxes = match part {
                    Part::Band(band) => {
                        select.and(band.condition.clone());
                        &band.boxes
                    }
                    _ => boxes,
                };
                let boxes: Vec<_> = boxes
                    .iter()
                    .copied()
                    .filter(|probe| !probe.is_empty())
                    .collect();
                let shape = table.shape(column)?;
                // An arc may jut out of a box that holds its segments.
                let within = *within && shape.curves == Curves::Refuse;
                for filter in &shape.stored.filters {
                    filter.narrow(&boxes, within, &mut select, connection)?;
                }
            }
            (
                Access::Near {
                    column,
                    points,
                    count,
                },
                _,
            ) => {
                let search = table.shape(column)?.near_search();
                search
                    .ok_or_else(|| Error::unsupported("it has no index that finds near rows"))?
                    .narrow_to_near(points, *count, &mut select);
            }
        }
        let statement = &select.finish(fields, *limit);
        self.queue.note(&statement.text);
        connection.query(
            Query {
                statement,
                expecting: Some(&table.relation),
                stop: &self.task.outlet.stop,
            },
            on_row,
        )
    }

    fn push(&mut self, decoder: &mut Decoder, row: &dyn Row, oid: Option<Oid>) -> Result<()> {
        self.rows += 1;
        decoder.push(row, oid).inspect_err(|_| self.culprit = oid)?;
        if decoder.is_full() {
            self.flush(decoder)
        } else {
            Ok(())
        }
    }

    fn flush(&self, decoder: &mut Decoder) -> Result<()> {
        let outlet = &self.task.outlet;
        match decoder.take()? {
            Some(batch) if self.queue.wait_for_room(outlet)? => outlet.send(batch),
            Some(batch) => outlet.spill(&batch)?,
            None => {}
        }
        Ok(())
    }
}
