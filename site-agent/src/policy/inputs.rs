//! A request as the policy looks at it: all its expressions, over one numbering of its inputs.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use geofed_shared::protocol::{
    Aggregate, Column, Comparison, Expr, Match, Origin, Probes, Refine, Request,
};

use super::View;
use crate::query::{selections, shipped_columns};

pub(crate) struct Inputs<'a> {
    pub request: &'a Request,
    /// An entry for each input, which is `None` for shipped probes.
    pub tables: Vec<Option<&'a View>>,
    /// The name by which the coordinator knows this site.
    pub site: &'a str,
    shipped: Vec<Column>,
}

impl<'a> Inputs<'a> {
    /// `views` holds the table of each of the request's selections.
    pub(crate) fn new(request: &'a Request, views: &'a [Arc<View>], site: &'a str) -> Self {
        let shipped = shipped(request);
        Self {
            request,
            tables: shipped
                .map(|_| None)
                .into_iter()
                .chain(views.iter().map(|view| Some(&**view)))
                .collect(),
            site,
            shipped: shipped.map(shipped_columns).unwrap_or_default(),
        }
    }

    pub(crate) fn columns(&self) -> Vec<&[Column]> {
        let of =
            |table: &Option<&'a View>| table.map_or(&self.shipped[..], |view| &view.table.columns);
        self.tables.iter().map(of).collect()
    }

    pub(crate) fn table(&self, input: u32) -> Option<&'a View> {
        *self.tables.get(input as usize)?
    }

    /// The values of a column of the probes.
    pub(crate) fn shipped(&self, expr: &Expr) -> Option<&'a ArrayRef> {
        match expr {
            Expr::Column { input: 0, name } => shipped(self.request)?.column_by_name(name),
            _ => None,
        }
    }

    /// The table, if the expression is a column of shapes that stay at the site.
    pub(crate) fn guarding(&self, expr: &Expr) -> Option<&'a View> {
        let Expr::Column { input, name } = expr else {
            return None;
        };
        let is_shape = |view: &&View| {
            view.table
                .column(name)
                .is_some_and(|column| column.shape.is_some())
        };
        self.table(*input)
            .filter(|view| view.secret_grid().is_some())
            .filter(is_shape)
    }

    /// Of a bound expression. The coordinator vouches for what it ships.
    pub(crate) fn origin(&self, expr: &Expr) -> Option<Origin> {
        match (expr, self.request) {
            (Expr::Column { input, .. }, _) if let Some(view) = self.table(*input) => Some(
                Origin::of_table(format!("{}.{}", self.site, view.table.name)),
            ),
            (Expr::Column { name, .. }, Request::Refine(refine)) => {
                refine.origins.get(name).cloned()
            }
            (Expr::Call(call, arguments), _) => {
                let (shape, rest) = arguments.split_first()?;
                self.origin(shape)?.after(
                    call,
                    rest.iter().all(|other| matches!(other, Expr::Literal(_))),
                )
            }
            _ => None,
        }
    }

    /// All that the request evaluates, but for the shape that boxes probe. Joins and aggregates are
    /// written as the expressions that tell as much as they do.
    pub(crate) fn expressions(&self) -> Vec<Expr> {
        let first = u32::from(shipped(self.request).is_some());
        let conditions = selections(self.request).into_iter().zip(first..);
        let conditions = conditions
            .filter_map(|(selection, input)| Some(selection.condition.as_ref()?.on_input(input)));
        let mut all: Vec<_> = conditions.collect();
        let (columns, output, joins) = match self.request {
            Request::Fetch(fetch) => (&fetch.columns, None, &[][..]),
            Request::Filter(filter) => (&filter.output.columns, Some(&filter.output), &[][..]),
            Request::Refine(refine) => (
                &refine.output.columns,
                Some(&refine.output),
                &refine.joins[..],
            ),
        };
        for join in joins {
            let (probe, target) = join.on.sides();
            let (probe, target) = (probe.clone(), target.clone());
            all.push(match &join.on {
                Match::Shapes { predicate, .. } => {
                    Expr::Relate(predicate.clone(), probe.into(), target.into())
                }
                Match::Keys { .. } => Expr::Compare(Comparison::Eq, probe.into(), target.into()),
                Match::Nearest { .. } => Expr::Function("st_distance".into(), vec![probe, target]),
            });
            all.extend(join.condition.clone());
        }
        all.extend(columns.iter().map(|column| match column {
            // That of a guarded shape is released as an empty box.
            Expr::InnerBox(shape) => Expr::Bbox(shape.clone()),
            other => other.clone(),
        }));
        if let Some(output) = output {
            all.extend(output.order.iter().map(|key| key.expr.clone()));
            all.extend(output.partition.iter().flatten().cloned());
            all.extend(output.aggregates.iter().flatten().filter_map(
                |aggregate| match aggregate {
                    Aggregate::Count(value) => Some(Expr::IsNull(value.clone().into())),
                    other => other.argument().cloned(),
                },
            ));
        }
        all
    }
}

pub(crate) fn shipped(request: &Request) -> Option<&RecordBatch> {
    match request {
        Request::Refine(Refine {
            probes: Probes::Rows(batch),
            ..
        }) => Some(batch),
        _ => None,
    }
}
