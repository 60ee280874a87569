//! Reads a tree of DataFusion's operators into inputs, draft phases and output expressions.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, NullEquality, Result};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, Operator, lit, when};
use itertools::Itertools;

use super::phases::PhaseDraft;
use super::union::branches;
use super::volatile::varies;
use crate::graph::Set;
use crate::graph::{FOUND, Inputs, JoinKind, ROW, Source};
use crate::settings::Settings;
use geofed_logical::expr::{
    any, copies_too_much, has_subquery, is_spatial_call, is_strict, substitute,
};
use geofed_logical::marker::Marker;
use geofed_logical::restriction::Restriction;
use geofed_logical::table::RemoteTable;
use geofed_logical::{origin, srid};

/// Whether a graph can hold `plan`, and has something to do there.
pub(super) fn is_region(plan: &LogicalPlan, settings: &Settings) -> bool {
    match plan {
        LogicalPlan::TableScan(_) | LogicalPlan::Union(_) => branches(plan, settings).is_some(),
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => {
            is_inlined(plan) && is_region(plan.inputs()[0], settings)
        }
        LogicalPlan::Join(join) => {
            let is_plain = !join.null_aware
                && (join.on.is_empty() || join.null_equality == NullEquality::NullEqualsNothing);
            let is_spatial = || {
                join.filter
                    .iter()
                    .any(|filter| any(filter, is_spatial_call))
            };
            is_plain
                && is_inlined(plan)
                && (is_spatial()
                    || is_region(&join.right, settings)
                    || is_region(&join.left, settings))
        }
        _ => false,
    }
}

/// Whether a node's expressions give the same value wherever and however often they are evaluated.
pub(super) fn is_inlined(plan: &LogicalPlan) -> bool {
    plan.expressions()
        .iter()
        .all(|expr| !has_subquery(expr) && !expr.contains_outer() && !varies(expr))
}

pub(super) struct GraphBuilder<'a> {
    pub(super) inputs: Inputs,
    /// The plans of the local inputs.
    pub(super) children: Vec<LogicalPlan>,
    pub(super) settings: &'a Settings,
}

/// What one subtree has become.
pub(super) struct Subtree {
    pub(super) drafts: Vec<PhaseDraft>,
    /// The subtree's columns, as expressions over the inputs.
    pub(super) columns: Vec<Expr>,
    /// The inputs whose rows tell its tuples apart.
    identity: Set,
}

impl Subtree {
    /// Whether it is inner joins alone, which may move into any phase.
    fn is_simple(&self) -> bool {
        matches!(&self.drafts[..], [draft] if draft.is_open())
    }

    /// The earliest inner phase in which the inputs `read` are all there, padded as they will stay.
    fn phase_for(&mut self, read: Set) -> &mut PhaseDraft {
        let is_needed =
            |draft: &PhaseDraft| draft.new.meets(read) || matches!(draft.kind, JoinKind::Full(_));
        let earliest = self.drafts.iter().rposition(is_needed).unwrap_or(0);
        let open = (earliest..self.drafts.len()).find(|at| self.drafts[*at].is_open());
        let at = open.unwrap_or_else(|| {
            self.drafts
                .push(PhaseDraft::new(JoinKind::Inner, Set::EMPTY));
            self.drafts.len() - 1
        });
        &mut self.drafts[at]
    }
}

impl GraphBuilder<'_> {
    /// `alias` names the input if the subtree has only one. At most `room` inputs are added.
    pub(super) fn add(
        &mut self,
        plan: &LogicalPlan,
        alias: Option<&str>,
        room: usize,
    ) -> Result<Subtree> {
        match plan {
            LogicalPlan::SubqueryAlias(named) => {
                self.add(&named.input, Some(named.alias.table()), room)
            }
            _ if !is_region(plan, self.settings) => self.local(plan, alias),
            LogicalPlan::Projection(projection) => {
                let mut subtree =
                    self.add_below(&projection.expr, &projection.input, alias, room)?;
                let key = Marker::RowKey.call(
                    subtree
                        .identity
                        .iter()
                        .map(|input| self.inputs[input].column(ROW))
                        .collect(),
                );
                let inline = |expr| {
                    substitute(expr, projection.input.schema(), &subtree.columns)?.transform_up(
                        |expr| {
                            Ok(Marker::RowId.arguments(&expr).map_or_else(
                                || Transformed::no(expr.clone()),
                                |_| Transformed::yes(key.clone()),
                            ))
                        },
                    )
                };
                subtree.columns = projection
                    .expr
                    .iter()
                    .map(inline)
                    .map_ok(|inlined| inlined.data)
                    .try_collect()?;
                Ok(subtree)
            }
            LogicalPlan::Filter(filter) => {
                let mut subtree = self.add_below(
                    std::slice::from_ref(&filter.predicate),
                    &filter.input,
                    alias,
                    room,
                )?;
                for conjunct in split_conjunction_owned(substitute(
                    &filter.predicate,
                    filter.input.schema(),
                    &subtree.columns,
                )?) {
                    if Marker::AmongNearest.arguments(&conjunct).is_none() {
                        subtree
                            .phase_for(self.inputs.of(&conjunct))
                            .conjuncts
                            .push(conjunct);
                    }
                }
                Ok(subtree)
            }
            LogicalPlan::Join(join) if room >= 4 => self.join(join, room),
            _ => match branches(plan, self.settings) {
                Some(branches) => {
                    let table =
                        RemoteTable::scanned_by(plan).map(|table| table.table().name.name.as_str());
                    self.leaf(
                        plan,
                        alias.or(table).unwrap_or("union"),
                        Source::Remote(branches),
                    )
                }
                None => self.local(plan, alias),
            },
        }
    }

    /// Adds the input of `exprs`, or makes it a local input if they would copy too much of it.
    fn add_below(
        &mut self,
        exprs: &[Expr],
        input: &LogicalPlan,
        alias: Option<&str>,
        room: usize,
    ) -> Result<Subtree> {
        let (inputs, children) = (self.inputs.clone(), self.children.len());
        let subtree = self.add(input, alias, room)?;
        if !copies_too_much(exprs, input.schema(), &subtree.columns) {
            return Ok(subtree);
        }
        self.inputs = inputs;
        self.children.truncate(children);
        self.local(input, alias)
    }

    fn local(&mut self, plan: &LogicalPlan, alias: Option<&str>) -> Result<Subtree> {
        self.children.push(plan.clone());
        self.leaf(
            plan,
            alias.unwrap_or("subquery"),
            Source::Local(Restriction::of_plan(plan)),
        )
    }

    fn leaf(&mut self, plan: &LogicalPlan, alias: &str, source: Source) -> Result<Subtree> {
        let fields = plan.schema().fields();
        let is_unique = |name: &String| {
            name != ROW
                && name != FOUND
                && fields.iter().filter(|other| other.name() == name).count() == 1
        };
        let names = fields
            .iter()
            .enumerate()
            .map(|(at, field)| match is_unique(field.name()) {
                true => field.name().clone(),
                false => format!("{}#{at}", field.name()),
            });
        let names = names.collect_vec();
        let renamed = fields
            .iter()
            .zip(&names)
            .map(|(field, name)| field.as_ref().clone().with_name(name));
        let input = self.inputs.add(
            alias,
            renamed.zip(srid::infer(plan)?).collect(),
            origin::infer(plan),
            source,
        )?;
        Ok(Subtree {
            drafts: vec![PhaseDraft::new(JoinKind::Inner, Set::of(input))],
            columns: names
                .iter()
                .map(|name| self.inputs[input].column(name))
                .collect(),
            identity: Set::of(input),
        })
    }

    fn join(&mut self, join: &Join, room: usize) -> Result<Subtree> {
        use JoinType::*;
        let equalities = join
            .on
            .iter()
            .map(|(left, right)| left.clone().eq(right.clone()));
        let on = equalities
            .chain(
                join.filter
                    .iter()
                    .cloned()
                    .flat_map(split_conjunction_owned),
            )
            .collect_vec();
        let is_nearest = on
            .iter()
            .any(|conjunct| Marker::AmongNearest.arguments(conjunct).is_some());
        let swapped = matches!(join.join_type, Right | RightSemi | RightAnti | RightMark);
        let (kind, plans) = if swapped {
            (join.join_type.swap(), [&join.right, &join.left])
        } else {
            (join.join_type, [&join.left, &join.right])
        };

        let before = self.inputs.len();
        let mut kept = self.side(plans[0], &on, room - 2, |_| true)?;
        let commutes = kind == Inner && !is_nearest && kept.is_simple();
        let mut added = self.side(
            plans[1],
            &on,
            room - 1 - (self.inputs.len() - before),
            |subtree| commutes || subtree.is_simple(),
        )?;
        let schema = plans[0].schema().join(plans[1].schema())?;
        let mut columns = [
            std::mem::take(&mut kept.columns),
            std::mem::take(&mut added.columns),
        ];
        let mut on: Vec<_> = on
            .iter()
            .map(|conjunct| substitute(conjunct, &schema, &columns.concat()))
            .try_collect()?;
        if !added.is_simple() {
            std::mem::swap(&mut kept, &mut added);
        }

        let mut draft = added.drafts.remove(0);
        let found = self.found(added.identity);
        match kind {
            Inner => {}
            LeftSemi => draft.existential = draft.new,
            LeftAnti => (draft.kind, draft.existential) = (JoinKind::Anti, draft.new),
            LeftMark => {
                (draft.kind, draft.existential, columns[1]) =
                    (JoinKind::Left, draft.new, vec![found.is_not_null()])
            }
            Full => {
                draft.kind = JoinKind::Full(std::mem::take(&mut draft.conjuncts));
                pad(&mut columns[0], &self.found(kept.identity))?;
                pad(&mut columns[1], &found)?;
            }
            _ => {
                draft.kind = JoinKind::Left;
                pad(&mut columns[1], &found)?;
            }
        }
        draft.nearest = on
            .extract_if(.., |conjunct| {
                Marker::AmongNearest.arguments(conjunct).is_some()
            })
            .last();
        draft.conjuncts.append(&mut on);
        if draft.is_open() {
            let phase = kept.phase_for(
                draft
                    .conjuncts
                    .iter()
                    .map(|conjunct| self.inputs.of(conjunct))
                    .collect(),
            );
            (phase.new, phase.existential) =
                (phase.new | draft.new, phase.existential | draft.existential);
            phase.conjuncts.append(&mut draft.conjuncts);
        } else {
            kept.drafts.push(draft);
        }
        match kind {
            LeftSemi | LeftAnti => columns[1].clear(),
            LeftMark => {}
            _ => {
                kept.identity = kept.identity | added.identity;
                columns.rotate_left(usize::from(swapped));
            }
        }
        Ok(Subtree {
            columns: columns.concat(),
            ..kept
        })
    }

    /// Adds one side of a join, or makes it a local input if it does not `fit`, or if the join
    /// compares a value that several of its inputs make together.
    fn side(
        &mut self,
        plan: &LogicalPlan,
        on: &[Expr],
        room: usize,
        fit: impl Fn(&Subtree) -> bool,
    ) -> Result<Subtree> {
        let (inputs, children) = (self.inputs.clone(), self.children.len());
        let subtree = self.add(plan, None, room)?;
        let spans = |operand: &Expr| {
            is_over(operand, plan.schema())
                && substitute(operand, plan.schema(), &subtree.columns)
                    .is_ok_and(|operand| self.inputs.of(&operand).len() > 1)
        };
        let compares_span = |expr: &Expr| {
            !is_over(expr, plan.schema())
                && match expr {
                    Expr::BinaryExpr(equal) if equal.op == Operator::Eq => {
                        spans(&equal.left) || spans(&equal.right)
                    }
                    Expr::ScalarFunction(call) => {
                        is_spatial_call(expr) && call.args.iter().take(2).any(spans)
                    }
                    _ => false,
                }
        };
        if fit(&subtree) && !on.iter().any(|conjunct| any(conjunct, compares_span)) {
            return Ok(subtree);
        }
        self.inputs = inputs;
        self.children.truncate(children);
        self.local(plan, None)
    }

    /// True where a side has a tuple, and NULL where it is padded.
    fn found(&self, identity: Set) -> Expr {
        let rows = identity
            .iter()
            .map(|input| self.inputs[input].column(FOUND));
        rows.reduce(Expr::or).unwrap_or_else(|| lit(true))
    }
}

fn is_over(expr: &Expr, schema: &DFSchema) -> bool {
    expr.column_refs()
        .into_iter()
        .all(|column| schema.has_column(column))
}

/// Makes the columns of a side NULL where an outer join pads it.
fn pad(columns: &mut [Expr], found: &Expr) -> Result<()> {
    for column in columns
        .iter_mut()
        .filter(|column| !is_strict(column, &|_| true))
    {
        *column = match std::mem::take(column) {
            constant if constant == lit(true) => found.clone(),
            other => when(found.clone(), other).end()?,
        };
    }
    Ok(())
}
