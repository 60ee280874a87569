//! A last visit whose reply holds the output itself. No oids come back and nothing is kept, so the
//! rows stream through; and the site can compute functions, partial aggregates and a top k.

use arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, SortExpr, lit, when};

use super::{Planner, Visit};
use crate::engine::Technique;
use crate::plan::body::Test;
use crate::plan::demand::{Fold, Partial};
use crate::plan::expressions::{guards, intern, is_strict};
use crate::plan::graph::{FOUND, Kind};
use crate::plan::set::Set;
use crate::plan::term::is_summary;

pub(crate) struct Delivery {
    /// What the site returns, over its tables and the probes.
    pub(crate) columns: Vec<Expr>,
    /// If so, it groups by those and adds these. The first counts each group's rows.
    pub(crate) folds: Option<Vec<Partial>>,
    pub(crate) limit: Option<(u64, Vec<SortExpr>)>,
    /// The conditions that are left, and the region's columns. Both are over [`reply_column`]s,
    /// numbered with the folds first, and the inputs that came before.
    pub(crate) check: Option<Expr>,
    pub(crate) outputs: Vec<Expr>,
}

pub(crate) fn reply_column(position: usize) -> Column {
    Column::new_unqualified(format!("reply#{position}"))
}

struct Splitter<'a> {
    planner: &'a Planner<'a>,
    visit: &'a Visit,
    tables: Set,
    /// How many folds stand before the columns.
    offset: usize,
    columns: Vec<Expr>,
}

impl Delivery {
    pub(crate) fn techniques(&self) -> impl Iterator<Item = Technique> {
        let computes = self
            .columns
            .iter()
            .any(|column| matches!(column, Expr::ScalarFunction(_)));
        let used = [
            (self.folds.is_some(), Technique::PushAggregates),
            (self.limit.is_some(), Technique::PushLimits),
            (computes, Technique::PushFunctions),
        ];
        used.into_iter()
            .filter(|(is_used, _)| *is_used)
            .map(|(_, technique)| technique)
    }

    /// `None` if the rows must rather be kept by oid. `remaining` are the conditions left to check.
    pub(super) fn plan(planner: &Planner<'_>, visit: &Visit, remaining: Set) -> Option<Self> {
        let (graph, settings) = (planner.graph, planner.settings);
        let edges = |conditions: Set| {
            conditions
                .iter()
                .filter_map(|condition| planner.body.conditions[condition].edge.as_ref())
        };
        if edges(remaining).any(|edge| !matches!(edge.test, Test::Key))
            || edges(visit.applies).any(|edge| matches!(edge.test, Test::Nearest { .. }))
        {
            return None;
        }
        let check = conjunction(
            remaining
                .iter()
                .map(|condition| planner.body.conditions[condition].expr.clone()),
        );
        let mut splitter = Splitter {
            planner,
            visit,
            tables: visit.inputs(),
            offset: 0,
            columns: Vec::new(),
        };
        let (outputs, folds) = match &graph.demand.partials {
            Some(partials) => splitter
                .reduce(partials, check.is_some())
                .map(|(outputs, folds)| (outputs, Some(folds)))?,
            None => (graph.demand.columns.clone(), None),
        };
        let outputs = outputs
            .into_iter()
            .map(|output| splitter.split(output, check.is_some()))
            .collect::<Option<_>>()?;
        let check = check.map_or(Some(None), |check| splitter.split(check, false).map(Some))?;

        // A shape is fetched once, and only for a row that stays.
        let is_heavy = |column: &Expr| {
            graph.inputs.space(column).is_some()
                && !graph
                    .inputs
                    .of(column)
                    .only()
                    .is_some_and(|input| graph.inputs[input].is_point(column))
        };
        if splitter.columns.iter().any(is_heavy)
            && (check.is_some() || visit.tables.iter().any(|(_, along)| along.is_some()))
        {
            return None;
        }
        let keeps_all = check.is_none()
            && matches!(graph.phases[planner.phase].kind, Kind::Inner)
            && settings.allows(Technique::PushLimits);
        let limit = graph.demand.limit.clone().filter(|(_, order)| {
            keeps_all && order.iter().all(|key| splitter.is_portable(&key.expr))
        });
        Some(Self {
            columns: splitter.columns,
            folds,
            limit,
            check,
            outputs,
        })
    }
}

impl Splitter<'_> {
    fn is_portable(&self, expr: &Expr) -> bool {
        let probes = self.visit.probes.as_ref().map(|(_, input)| *input);
        self.planner
            .scenes(probes, self.tables.iter())
            .all(|mut scene| scene.translate(expr).is_some())
    }

    /// Whether the site can compute it, and it is NULL where an outer join pads the site's tables.
    fn is_theirs(&self, expr: &Expr) -> bool {
        let inputs = &self.planner.graph.inputs;
        is_strict(expr, &|column| {
            inputs
                .owner(column)
                .is_some_and(|input| self.tables.contains(input))
        }) && self.is_portable(expr)
    }

    /// The output columns when a row of the reply is a group, and the folds that they use.
    fn reduce(
        &mut self,
        partials: &[Partial],
        has_check: bool,
    ) -> Option<(Vec<Expr>, Vec<Partial>)> {
        let graph = self.planner.graph;
        let mut folds = vec![Partial {
            fold: Fold::Count,
            argument: lit(true),
            data_type: DataType::Int64,
        }];
        let or = |position, padded: i64| {
            let count = Expr::Column(reply_column(position));
            when(count.clone().is_null(), lit(padded))
                .otherwise(count)
                .ok()
        };
        let mut outputs = graph.demand.columns.clone();
        for partial in partials {
            let is_found = partial
                .argument
                .try_as_col()
                .is_some_and(|column| column.name == FOUND)
                && graph.inputs.of(&partial.argument).meets(self.tables);
            let is_foldable = partial.fold == Fold::Count
                || partial.fold != Fold::Any && graph.inputs.space(&partial.argument).is_none();
            let is_safe = !has_check || partial.argument.try_as_col().is_some();
            outputs.push(if is_found && partial.fold == Fold::Count {
                or(0, 0)?
            } else if is_foldable && is_safe && self.is_theirs(&partial.argument) {
                folds.push(partial.clone());
                if partial.fold == Fold::Count {
                    or(folds.len() - 1, 0)?
                } else {
                    Expr::Column(reply_column(folds.len() - 1))
                }
            } else {
                partial.weighted(Some(&or(0, 1)?)).ok()?
            });
        }
        self.offset = folds.len();
        Some((outputs, folds))
    }

    /// Puts columns of the reply in place of all that `expr` reads of the site's tables.
    fn split(&mut self, expr: Expr, guarded: bool) -> Option<Expr> {
        let inputs = &self.planner.graph.inputs;
        let read = inputs.of(&expr) & self.tables;
        if read.is_empty() {
            return Some(expr);
        }
        let must = read
            .iter()
            .any(|table| inputs[table].restriction(&expr).stays_at_site);
        let may = !guarded
            && is_summary(
                &expr,
                &expr.get_type(inputs.schema()).unwrap_or(DataType::Null),
            )
            && self.planner.settings.allows(Technique::PushFunctions);
        let column = match &expr {
            Expr::Column(column) if column.name == FOUND => lit(true),
            Expr::Column(_) => self.is_portable(&expr).then(|| expr.clone())?,
            Expr::ScalarFunction(_) if (must || may) && self.is_theirs(&expr) => expr.clone(),
            Expr::IsNull(shape) | Expr::IsNotNull(shape) if inputs.space(shape).is_some() => {
                return None;
            }
            _ => {
                let (guarded, mut failed) = (guarded || guards(&expr), false);
                let split = expr.map_children(|child| {
                    let child = self.split(child, guarded);
                    failed |= child.is_none();
                    Ok(Transformed::yes(child.unwrap_or_default()))
                });
                return Some(split.ok().filter(|_| !failed)?.data);
            }
        };
        let position = intern(&mut self.columns, column);
        Some(Expr::Column(reply_column(self.offset + position)))
    }
}
