//! Checks a request against its tables and the policy, and builds its pipeline.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use futures::TryFutureExt;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use geofed_shared::function::Meaning;
use geofed_shared::protocol::{
    self, Column, Expr, MAX_JOINS, Match, Output, Probes, Request, Selection,
};
use geofed_shared::{Error, Result};

use super::join::Join;
use super::output::GroupSizes;
use super::window_filter::WindowFilter;
use super::{Context, Scan, output};
use crate::evaluate::{Block, Rows, Scope, add_leaves, common_type};
use crate::policy::{View, groups, release};
use crate::source::Wanted;

/// For more nearest rows than this, a scan is about as quick as a search.
const MOST_SEARCHED: u64 = 10_000;

pub(crate) struct Plan {
    first: First,
    joins: Vec<Join>,
    output: Output,
    sizes: Option<GroupSizes>,
}

enum First {
    Shipped(Rows),
    Table(Scan, Option<Arc<WindowFilter>>),
    /// The rows of a table that are nearest to a constant.
    Nearest(Join),
}

/// The selections of a request, in the order of their inputs.
pub(crate) fn selections(request: &Request) -> Vec<&Selection> {
    match request {
        Request::Filter(filter) => vec![&filter.selection],
        Request::Fetch(fetch) => vec![&fetch.selection],
        Request::Refine(refine) => {
            let first = if let Probes::Table(selection) = &refine.probes {
                Some(selection)
            } else {
                None
            };
            first
                .into_iter()
                .chain(refine.joins.iter().map(|join| &join.selection))
                .collect()
        }
    }
}

impl Plan {
    /// `views` holds the table of each of the request's [`selections`].
    pub(crate) fn new(request: Request, views: &[Arc<View>]) -> Result<Self> {
        let (first, boxes, mut joins, mut output, full_matrix) = match request {
            Request::Filter(filter) => (
                Probes::Table(filter.selection),
                filter.probes,
                Vec::new(),
                filter.output,
                false,
            ),
            Request::Fetch(fetch) => {
                let output = Output {
                    columns: fetch.columns,
                    ..Output::default()
                };
                (
                    Probes::Table(fetch.selection),
                    None,
                    Vec::new(),
                    output,
                    false,
                )
            }
            Request::Refine(refine) => (
                refine.probes,
                None,
                refine.joins,
                refine.output,
                refine.full_matrix,
            ),
        };
        if joins.len() > MAX_JOINS {
            return Err(Error::limit(format_args!(
                "a request may have at most {MAX_JOINS} joins"
            )));
        }
        let shipped = if let Probes::Rows(batch) = &first {
            Some(shipped_columns(batch))
        } else {
            None
        };
        let tables: Vec<Option<&View>> = shipped
            .iter()
            .map(|_| None)
            .chain(views.iter().map(|view| Some(&**view)))
            .collect();
        let columns: Vec<&[Column]> = shipped
            .as_deref()
            .into_iter()
            .chain(views.iter().map(|view| &view.table.columns[..]))
            .collect();

        for (join, input) in joins.iter_mut().zip(1..) {
            bind_join(join, input, &columns)?;
        }
        output::bind(&mut output, Scope(&columns))?;
        groups::check(&output, &tables)?;
        release::check(&mut output, &tables, Scope(&columns))?;
        let sizes = GroupSizes::new(&tables);

        let mut of_joins: Vec<&Expr> = Vec::new();
        for join in &joins {
            let (probe, target) = join.on.sides();
            of_joins.extend([probe, target].into_iter().chain(&join.condition));
        }
        for expr in output::expressions(&output)
            .chain(of_joins.iter().copied())
            .chain(boxes.as_ref().map(|boxes| &boxes.shape))
        {
            release::check_functions(expr, &tables, Scope(&columns))?;
        }
        let wanted = |input| {
            let mut wanted = output::wanted(&output, input);
            sizes
                .iter()
                .flat_map(GroupSizes::oids)
                .for_each(|oid| add_leaves(&oid, input, &mut wanted));
            of_joins
                .iter()
                .for_each(|expr| add_leaves(expr, input, &mut wanted));
            wanted
        };
        let wanted: Vec<_> = (0..columns.len()).map(wanted).collect();
        let mut inputs = views
            .iter()
            .cloned()
            .zip(wanted.into_iter().skip(usize::from(shipped.is_some())));
        let mut scan = |selection: Selection| {
            let (view, wanted) = inputs
                .next()
                .ok_or_else(|| Error::internal("a selection has no table"))?;
            if let Some(condition) = &selection.condition {
                release::check_functions(condition, &[Some(&view)], Scope(&[&view.table.columns]))?;
            }
            Scan::new(view, selection.condition, selection.oids, wanted)
        };

        let first = match first {
            Probes::Rows(batch) => First::Shipped(shipped_rows(&batch)),
            Probes::Table(selection) => {
                let mut scan = scan(selection)?;
                let filter = boxes
                    .map(|boxes| WindowFilter::of_probes(boxes, Scope(&columns)))
                    .transpose()?;
                match (
                    &filter,
                    &output.aggregates,
                    &joins[..],
                    nearest_first(&output, Scope(&columns)),
                ) {
                    (None, None, [], Some(on)) => First::Nearest(
                        Join::new(scan, on, None, false).with_ties(output.order.len() > 1),
                    ),
                    (None, None, [], None) => {
                        scan.stop_after(output::rows_needed(&output));
                        First::Table(scan, None)
                    }
                    _ => First::Table(scan, filter.map(Arc::new)),
                }
            }
        };
        let joins = joins.into_iter().map(|join| {
            let protocol::Join {
                selection,
                on,
                condition,
            } = join;
            Ok(Join::new(scan(selection)?, on, condition, full_matrix))
        });
        Ok(Self {
            first,
            joins: joins.collect::<Result<_>>()?,
            output,
            sizes,
        })
    }

    /// The batches of the reply. `admit` is told the position of a join and how many tuples are about
    /// to probe its table, and may refuse them.
    pub(crate) fn run<F: Future<Output = Result<()>> + Send + 'static>(
        self,
        context: &Arc<Context>,
        admit: impl Fn(usize, usize) -> F + Clone + Send + 'static,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let first = match self.first {
            First::Shipped(rows) => stream::iter([Ok(rows)]).boxed(),
            First::Table(scan, filter) => Arc::new(scan).read(context, filter),
            First::Nearest(join) => {
                let probe = Block {
                    len: 1,
                    columns: Vec::new(),
                };
                join.run(stream::iter([Ok(probe.into())]).boxed(), context)
                    .map_ok(Rows::without_first)
                    .boxed()
            }
        };
        let tuples = self
            .joins
            .into_iter()
            .enumerate()
            .fold(first, |left, (at, join)| {
                let admit = admit.clone();
                let admitted = left.and_then(move |rows| admit(at, rows.len()).map_ok(|()| rows));
                join.run(admitted.boxed(), context)
            });
        output::run(self.output, self.sizes, tuples, context)
    }
}

/// The search for the rows that a limit keeps, if their order begins with the distance to a constant.
fn nearest_first(output: &Output, scope: Scope) -> Option<Match> {
    let key = output
        .order
        .first()
        .filter(|key| !key.descending && !key.nulls_first && output.partition.is_none())?;
    let Expr::Call(call, arguments) = &key.expr else {
        return None;
    };
    let (mut probe, mut shape, exact) = match (call.function.properties.meaning?, &arguments[..]) {
        (
            Meaning::Distance { exact },
            [probe @ Expr::Literal(_), shape] | [shape, probe @ Expr::Literal(_)],
        ) => (probe.clone(), shape.clone(), exact),
        _ => return None,
    };
    scope.bind_pair(&mut probe, &mut shape).ok()?;
    let k = output.limit.filter(|k| *k <= MOST_SEARCHED)?;
    Some(Match::Nearest {
        probe,
        shape,
        k,
        exact,
    })
}

fn bind_join(join: &mut protocol::Join, input: u32, columns: &[&[Column]]) -> Result<()> {
    let (earlier, scope) = (
        Scope(&columns[..input as usize]),
        Scope(&columns[..=input as usize]),
    );
    let (Match::Shapes {
        probe,
        shape: target,
        ..
    }
    | Match::Nearest {
        probe,
        shape: target,
        ..
    }
    | Match::Keys { probe, key: target }) = &mut join.on;
    let types = (earlier.bind(probe)?, scope.bind(target)?);
    if target.inputs().iter().any(|other| *other != input) {
        return Err(Error::invalid(
            "a join's target may read only the joined table",
        ));
    }
    match &mut join.on {
        Match::Shapes {
            probe,
            predicate,
            shape,
        } => predicate.must_be_implemented(scope.bind_pair(probe, shape)?)?,
        Match::Nearest { probe, shape, .. } => drop(scope.bind_pair(probe, shape)?),
        Match::Keys { .. } => drop(common_type(&types.0, &types.1)?),
    }
    join.condition
        .iter_mut()
        .try_for_each(|condition| scope.bind_condition(condition))
}

pub(crate) fn shipped_columns(batch: &RecordBatch) -> Vec<Column> {
    let column = |field: &arrow::datatypes::FieldRef| Column {
        name: field.name().clone(),
        data_type: field.data_type().clone(),
        nullable: true,
        shape: None,
        indexed: false,
        stays_at_coordinator: false,
        comment: String::new(),
        declared: None,
    };
    batch.schema_ref().fields().iter().map(column).collect()
}

fn shipped_rows(batch: &RecordBatch) -> Rows {
    let names = batch
        .schema_ref()
        .fields()
        .iter()
        .map(|field| Wanted::Column(field.name().clone()));
    let mut columns: Vec<_> = names.zip(batch.columns().iter().cloned()).collect();
    columns.push((
        Wanted::Oid,
        Arc::new(UInt64Array::from_iter_values(0..batch.num_rows() as u64)),
    ));
    Block {
        len: batch.num_rows(),
        columns,
    }
    .into()
}
