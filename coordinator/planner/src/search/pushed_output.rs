//! A last request whose reply holds the region's output itself. No oids come back and nothing is
//! kept, so the rows stream through. The site can compute functions, partial aggregates and a top k.

use std::borrow::Cow;

use arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, lit, when};

use geofed_logical::expr::{columns_of, guards, intern, is_strict, replace};
use geofed_shared::geometry::Dimension;
use geofed_shared::protocol::{LIBRARY, ShapeColumn};

use super::{Node, Op, Problem, SiteRead};
use crate::graph::{
    AggregateKind, FOUND, Input, JoinKind, Limit, PartialAggregate, RegionOutput, RequestScope,
    Set, Test, is_returned, is_summary,
};
use crate::settings::Technique;

/// What a computed value is taken to weigh, if its type does not say.
const TEXT_BYTES: f64 = 32.0;

pub struct PushedOutput {
    /// What the site returns, over its tables and the probes.
    pub columns: Vec<Expr>,
    /// If so, it groups by those and adds these. The first counts each group's rows.
    pub aggregates: Option<Vec<PartialAggregate>>,
    /// If so, each of the site's groups is a whole group of the query, and not one probe's part of it.
    pub whole_groups: Option<WholeGroups>,
    /// A partition is also of one probe.
    pub limit: Option<Limit>,
    /// The conditions that are left, and the region's columns. Both are over [`reply_column`]s,
    /// numbered with the aggregates first, and the inputs that came before.
    pub check: Option<Expr>,
    pub outputs: Vec<Expr>,
}

/// What a table with a `min_group` needs, since its site judges each group by its size.
pub struct WholeGroups {
    /// The keys that read none of the site's tables. Each tuple is a probe, and the site is only told
    /// which of them agree on these.
    pub keys: Vec<Expr>,
    pub omits_small: bool,
}

pub fn reply_column(position: usize) -> Column {
    Column::new_unqualified(format!("reply#{position}"))
}

struct Splitter<'a> {
    problem: &'a Problem<'a>,
    read: &'a SiteRead,
    tables: Set,
    output: &'a RegionOutput,
    /// How many aggregates stand before the columns.
    offset: usize,
    columns: Vec<Expr>,
}

impl PushedOutput {
    pub fn techniques(&self) -> impl Iterator<Item = Technique> {
        let computes = self
            .columns
            .iter()
            .any(|column| !matches!(column, Expr::Column(_) | Expr::Literal(..)));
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
        if edges(remaining).any(|edge| !matches!(edge.test, Test::Key)) {
            return None;
        }
        // The distances of a search are kept nowhere, so the site gives them where they are wanted.
        let mut output = Cow::Borrowed(&graph.output);
        for condition in read.applies.iter() {
            let condition = &problem.conjunction.conditions[condition];
            if let Some(&Test::Nearest { ties, measured, .. }) =
                condition.edge.as_ref().map(|edge| &edge.test)
            {
                let distance = &columns_of(&graph.inputs[measured.filter(|_| !ties)?].schema)[0];
                let mut exprs = output.to_mut().exprs_mut();
                exprs.try_for_each(|expr| replace(expr, distance, &condition.expr).ok())?;
            }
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
            output: &output,
            offset: 0,
            columns: Vec::new(),
        };
        let (outputs, aggregates) = match &output.partials {
            Some(partials) => splitter
                .reduce(partials, check.is_some())
                .map(|(outputs, aggregates)| (outputs, Some(aggregates)))?,
            None => (output.columns.clone(), None),
        };
        let outputs: Vec<_> = outputs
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
        let limit = output
            .limit
            .as_ref()
            .and_then(|limit| splitter.limit(limit));
        let limit = limit.filter(|_| check.is_none() && settings.allows(Technique::PushLimits));
        let whole_groups = splitter.whole_groups(&outputs).filter(|_| check.is_none());
        Some(Self {
            whole_groups,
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

    fn reads_tables(&self, expr: &Expr) -> bool {
        self.problem.graph.inputs.of(expr).meets(self.tables)
    }

    fn is_inner_join(&self) -> bool {
        let phase = &self.problem.graph.phases[self.problem.phase];
        matches!(phase.kind, JoinKind::Inner)
    }

    fn has_library(&self) -> bool {
        let inputs = &self.problem.graph.inputs;
        self.tables.iter().all(|table| inputs[table].can(LIBRARY))
    }

    /// Whether the site can compute it, and it is NULL if an outer join pads the site's tables.
    fn is_theirs(&self, expr: &Expr) -> bool {
        let inputs = &self.problem.graph.inputs;
        let is_padded = |column: &Column| {
            inputs
                .owner(column)
                .is_some_and(|input| self.tables.contains(input))
        };
        self.reads_tables(expr)
            && (self.is_inner_join() || is_strict(expr, &is_padded))
            && self.is_portable(expr)
    }

    /// `outputs` are the region's keys and partial aggregates, once split.
    fn whole_groups(&self, outputs: &[Expr]) -> Option<WholeGroups> {
        let inputs = &self.problem.graph.inputs;
        let mut tables = self.tables.iter().map(|table| &inputs[table]);
        self.output.partials.as_ref()?;
        if !(self.is_inner_join() && tables.clone().any(Input::has_min_group)) {
            return None;
        }
        let (keys, partials) = outputs.split_at(self.output.columns.len());
        let of_site =
            (0..self.columns.len()).map(|at| Expr::Column(reply_column(self.offset + at)));
        let is_key = |column: Expr| keys.contains(&column);
        let of_site_are_keys = of_site.clone().all(is_key);
        let here = std::iter::zip(keys, &self.output.columns)
            .filter(|(_, stated)| !self.reads_tables(stated));
        let here: Vec<_> = here.map(|(key, _)| key.clone()).collect();
        let is_whole = of_site_are_keys
            && keys
                .iter()
                .all(|key| here.contains(key) || of_site.clone().any(|own| own == *key))
            && partials.iter().all(|partial| inputs.of(partial).is_empty());
        is_whole.then(|| WholeGroups {
            keys: here,
            // A group of a union would lack only one branch's part.
            omits_small: self.problem.settings.omits_small_groups
                && self.output.gives_result
                && tables.all(|table| table.table().is_some()),
        })
    }

    /// A limit at the site that keeps at least the rows which the region's does.
    fn limit(&self, limit: &Limit) -> Option<Limit> {
        let mut limit = limit.clone();
        let is_possible = match &mut limit.partition {
            // Whatever else a key reads is the same for all matches of one tuple.
            Some(keys) => {
                keys.retain(|key| self.reads_tables(key));
                limit.order.retain(|key| self.reads_tables(&key.expr));
                self.has_library() && keys.iter().all(|key| self.is_portable(key))
            }
            None => self.is_inner_join(),
        };
        let mut order = limit.order.iter();
        (is_possible && order.all(|key| self.is_portable(&key.expr))).then_some(limit)
    }

    /// Whether a union of these shapes weighs less than they do. In a join, each probe's would repeat them.
    fn dissolves(&self, shape: &Expr) -> bool {
        let inputs = &self.problem.graph.inputs;
        let is_of_areas = |column: &Column| {
            let (input, column) = (inputs.owner(column), Expr::Column(column.clone()));
            let is_area =
                |own: &ShapeColumn| own.dimension.is_none_or(|own| own == Dimension::Area);
            inputs.space(&column).is_none()
                || input.is_some_and(|input| inputs[input].declares(&column, is_area))
        };
        !self.read.joins() && shape.column_refs().into_iter().all(is_of_areas)
    }

    /// Whether the reply is smaller with this value than with the columns that it is made of.
    fn is_lighter(&self, expr: &Expr, result: &DataType) -> bool {
        let (inputs, columns) = (&self.problem.graph.inputs, expr.column_refs());
        let columns = columns.into_iter().filter_map(|column| {
            let input = inputs.owner(column)?;
            self.tables
                .contains(input)
                .then(|| (input, Expr::Column(column.clone())))
        });
        let (mut bytes, mut reads_shape) = (0.0, false);
        for (input, column) in columns.filter(|(_, own)| !self.output.columns.contains(own)) {
            reads_shape |= inputs.space(&column).is_some();
            bytes += self.problem.estimates.tables[input].bytes(&column, false);
        }
        let width = result.primitive_width().map(|bytes| bytes as f64);
        match inputs.space(expr) {
            _ if is_summary(expr, result) => true,
            // Fewer values make fewer groups.
            None if self.output.partials.is_some() => true,
            Some(_) => {
                self.output.partials.is_some() && !self.read.joins() && self.is_of_points(expr)
            }
            None => !reads_shape && bytes > 2.0 * width.unwrap_or(TEXT_BYTES),
        }
    }

    fn is_of_points(&self, expr: &Expr) -> bool {
        let inputs = &self.problem.graph.inputs;
        let mut columns = expr.column_refs().into_iter();
        columns.all(|column| {
            let input = inputs.owner(column);
            input.is_some_and(|input| inputs[input].is_point(&Expr::Column(column.clone())))
        })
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
        let mut outputs = self.output.columns.clone();
        for partial in partials {
            let is_found = partial
                .argument
                .try_as_col()
                .is_some_and(|column| column.name == FOUND)
                && graph.inputs.of(&partial.argument).meets(self.tables);
            let can_aggregate = match &partial.kind {
                AggregateKind::Count => true,
                AggregateKind::Any => false,
                _ if !is_returned(&partial.data_type) => false,
                AggregateKind::Fold(call) => {
                    self.has_library()
                        && (!call.function.properties.is_dissolve
                            || self.dissolves(&partial.argument))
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
        let may = || {
            let result = expr.get_type(inputs.schema()).unwrap_or(DataType::Null);
            !guarded
                && self.problem.settings.allows(Technique::PushFunctions)
                && is_returned(&result)
                && self.is_lighter(&expr, &result)
        };
        let column = match &expr {
            Expr::Column(column) if column.name == FOUND => lit(true),
            Expr::Column(_) => self.is_portable(&expr).then(|| expr.clone())?,
            Expr::ScalarFunction(_) if must && self.is_theirs(&expr) => expr.clone(),
            // A site would leave out a cast that only widens.
            _ if !matches!(expr, Expr::Cast(_)) && may() && self.is_theirs(&expr) => expr.clone(),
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
