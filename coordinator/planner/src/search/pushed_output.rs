//! A last request whose reply holds the region's output itself. No oids come back and nothing is
//! kept, so the rows stream through. The site can compute functions, partial aggregates and a top k.

use arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, SortExpr, lit, when};

use geofed_logical::expr::{guards, intern, is_strict};
use geofed_shared::protocol::LIBRARY;

use super::{Node, Op, Problem, SiteRead};
use crate::graph::{
    AggregateKind, FOUND, JoinKind, PartialAggregate, RequestScope, Set, Test, is_carried,
    is_summary,
};
use crate::settings::Technique;

pub struct PushedOutput {
    /// What the site returns, over its tables and the probes.
    pub columns: Vec<Expr>,
    /// If so, it groups by those and adds these. The first counts each group's rows.
    pub aggregates: Option<Vec<PartialAggregate>>,
    pub limit: Option<(u64, Vec<SortExpr>)>,
    /// The conditions that are left, and the region's columns. Both are over [`reply_column`]s,
    /// numbered with the aggregates first, and the inputs that came before.
    pub check: Option<Expr>,
    pub outputs: Vec<Expr>,
}

pub fn reply_column(position: usize) -> Column {
    Column::new_unqualified(format!("reply#{position}"))
}

struct Splitter<'a> {
    problem: &'a Problem<'a>,
    read: &'a SiteRead,
    tables: Set,
    /// How many aggregates stand before the columns.
    offset: usize,
    columns: Vec<Expr>,
}

impl PushedOutput {
    pub fn techniques(&self) -> impl Iterator<Item = Technique> {
        let computes = self
            .columns
            .iter()
            .any(|column| matches!(column, Expr::ScalarFunction(_)));
        let used = [
            (self.aggregates.is_some(), Technique::PushAggregates),
            (self.limit.is_some(), Technique::PushLimits),
            (computes, Technique::PushFunctions),
        ];
        used.into_iter()
            .filter(|(is_used, _)| *is_used)
            .map(|(_, technique)| technique)
    }

    /// How the reply of a node becomes the region's output, if it does.
    pub(crate) fn of(problem: &Problem<'_>, node: &Node) -> Option<Self> {
        let Op::Site(
            read @ SiteRead {
                is_output: true, ..
            },
        ) = &node.op
        else {
            return None;
        };
        let before = node
            .children()
            .first()
            .map_or(Set::EMPTY, |from| from.applied);
        Self::plan(problem, read, node.applied - before - read.applies)
    }

    /// `None` if the rows must rather be kept by oid. `remaining` are the conditions left to check.
    pub(super) fn plan(problem: &Problem<'_>, read: &SiteRead, remaining: Set) -> Option<Self> {
        let (graph, settings) = (problem.graph, problem.settings);
        let edges = |conditions: Set| {
            conditions
                .iter()
                .filter_map(|condition| problem.conjunction.conditions[condition].edge.as_ref())
        };
        if edges(remaining).any(|edge| !matches!(edge.test, Test::Key))
            || edges(read.applies).any(|edge| matches!(edge.test, Test::Nearest { .. }))
        {
            return None;
        }
        let check = conjunction(
            remaining
                .iter()
                .map(|condition| problem.conjunction.conditions[condition].expr.clone()),
        );
        let mut splitter = Splitter {
            problem,
            read,
            tables: read.inputs(),
            offset: 0,
            columns: Vec::new(),
        };
        let (outputs, aggregates) = match &graph.output.partials {
            Some(partials) => splitter
                .reduce(partials, check.is_some())
                .map(|(outputs, aggregates)| (outputs, Some(aggregates)))?,
            None => (graph.output.columns.clone(), None),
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
        if splitter.columns.iter().any(is_heavy) && (check.is_some() || read.joins()) {
            return None;
        }
        let keeps_all = check.is_none()
            && matches!(graph.phases[problem.phase].kind, JoinKind::Inner)
            && settings.allows(Technique::PushLimits);
        let limit = graph.output.limit.clone().filter(|(_, order)| {
            keeps_all && order.iter().all(|key| splitter.is_portable(&key.expr))
        });
        Some(Self {
            columns: splitter.columns,
            aggregates,
            limit,
            check,
            outputs,
        })
    }
}

impl Splitter<'_> {
    fn is_portable(&self, expr: &Expr) -> bool {
        let inputs = &self.problem.graph.inputs;
        RequestScope::all_translate(inputs, self.read.probe_input(), self.tables, expr)
    }

    /// Whether the site can compute it, and it is NULL where an outer join pads the site's tables.
    fn is_theirs(&self, expr: &Expr) -> bool {
        let inputs = &self.problem.graph.inputs;
        is_strict(expr, &|column| {
            inputs
                .owner(column)
                .is_some_and(|input| self.tables.contains(input))
        }) && self.is_portable(expr)
    }

    /// The output columns when a row of the reply is a group, and the aggregates that they use.
    fn reduce(
        &mut self,
        partials: &[PartialAggregate],
        has_check: bool,
    ) -> Option<(Vec<Expr>, Vec<PartialAggregate>)> {
        let graph = self.problem.graph;
        let mut aggregates = vec![PartialAggregate {
            kind: AggregateKind::Count,
            argument: lit(true),
            data_type: DataType::Int64,
        }];
        let or = |position, padded: i64| {
            let count = Expr::Column(reply_column(position));
            when(count.clone().is_null(), lit(padded))
                .otherwise(count)
                .ok()
        };
        let mut outputs = graph.output.columns.clone();
        for partial in partials {
            let is_found = partial
                .argument
                .try_as_col()
                .is_some_and(|column| column.name == FOUND)
                && graph.inputs.of(&partial.argument).meets(self.tables);
            let can_aggregate = match partial.kind {
                AggregateKind::Count => true,
                AggregateKind::Any => false,
                AggregateKind::Fold(_) => {
                    is_carried(&partial.data_type)
                        && self
                            .tables
                            .iter()
                            .all(|table| graph.inputs[table].can(LIBRARY))
                }
                _ => graph.inputs.space(&partial.argument).is_none(),
            };
            let is_safe = !has_check || partial.argument.try_as_col().is_some();
            outputs.push(if is_found && partial.kind == AggregateKind::Count {
                or(0, 0)?
            } else if can_aggregate && is_safe && self.is_theirs(&partial.argument) {
                aggregates.push(partial.clone());
                if partial.kind == AggregateKind::Count {
                    or(aggregates.len() - 1, 0)?
                } else {
                    Expr::Column(reply_column(aggregates.len() - 1))
                }
            } else if partial.takes_weight() {
                partial.weighted(Some(&or(0, 1)?)).ok()?
            } else {
                return None;
            });
        }
        self.offset = aggregates.len();
        Some((outputs, aggregates))
    }

    /// Puts columns of the reply in place of all that `expr` reads of the site's tables.
    fn split(&mut self, expr: Expr, guarded: bool) -> Option<Expr> {
        let inputs = &self.problem.graph.inputs;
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
            && self.problem.settings.allows(Technique::PushFunctions);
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
