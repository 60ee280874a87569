//! Takes the items of `FROM`, and gives their joined rows.

use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, lit};
use datafusion::sql::sqlparser::ast::{
    self, Ident, JoinConstraint, JoinOperator, Spanned, TableFactor, TableWithJoins,
};
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use super::relation::Rows;
use super::scope::{Field, Scope, find};
use super::{Binder, Clause, Level, unsupported};
use crate::plan::{self, has, outer_references};

impl Binder<'_> {
    pub(super) fn joined_items(&mut self, items: &[TableWithJoins]) -> Result<Rows> {
        let Some((first, rest)) = items.split_first() else {
            return Ok(Rows {
                plan: plan::one_row(),
                scope: Scope::default(),
            });
        };
        let mut all = self.joined(None, first, &Scope::default())?;
        for item in rest {
            // A lateral item must find all the tables that it can name on its left.
            let commutes = |join: &ast::Join| {
                matches!(
                    kind(&join.join_operator),
                    Some((JoinType::Inner | JoinType::Left, _))
                )
            };
            let continues = (is_lateral_table(&item.relation) || item.joins.iter().any(is_lateral))
                && item.joins.iter().all(commutes);
            let (before, beside) = if continues {
                (Some(all.plan), None)
            } else {
                (None, Some(all.plan))
            };
            let next = self.joined(before, item, &all.scope)?;
            all = Rows {
                plan: crossed(beside, next.plan)?,
                scope: all.scope.and(next.scope)?,
            };
        }
        Ok(all)
    }

    /// The plan that it gives begins with `before`, if there is one.
    pub(super) fn joined(
        &mut self,
        before: Option<LogicalPlan>,
        item: &TableWithJoins,
        visible: &Scope,
    ) -> Result<Rows> {
        let mut rows = self.table(&item.relation, visible)?;
        rows.plan = crossed(before, rows.plan)?;
        for join in &item.joins {
            let (kind, constraint) = kind(&join.join_operator)
                .ok_or_else(|| unsupported(format_args!("{:.40}", join.to_string().trim())))?;
            let visible = if is_lateral(join) {
                visible.clone().and(rows.scope.clone())?
            } else {
                Scope::default()
            };
            let right = self.table(&join.relation, &visible)?;
            rows = self.join(rows, right, kind, constraint).map_err(|error| {
                if error.position.is_some() {
                    error
                } else {
                    self.at(join.relation.span(), error)
                }
            })?;
        }
        Ok(rows)
    }

    fn join(
        &mut self,
        mut left: Rows,
        mut right: Rows,
        kind: JoinType,
        constraint: &JoinConstraint,
    ) -> Result<Rows> {
        if !matches!(kind, JoinType::Inner | JoinType::Left)
            && outer_references(&right.plan)
                .iter()
                .any(|column| has(&left.plan, column))
        {
            return Err(SqlState::INVALID_COLUMN_REFERENCE
                .error("the join must be INNER or LEFT for a LATERAL reference"));
        }
        let shared = match constraint {
            JoinConstraint::Using(names) => names
                .iter()
                .filter_map(|name| name.0.last()?.as_ident().cloned())
                .collect_vec(),
            JoinConstraint::Natural => {
                let names = left
                    .scope
                    .fields
                    .iter()
                    .map(|field| &field.name)
                    .filter(|name| right.scope.fields.iter().any(|field| field.name == **name));
                names
                    .unique()
                    .map(|name| Ident::with_quote('"', name))
                    .collect()
            }
            _ => Vec::new(),
        };
        let (mut on, mut merged) = (Vec::new(), Vec::new());
        for name in &shared {
            let (a, b) = (
                take(&mut left.scope, name, "left")?,
                take(&mut right.scope, name, "right")?,
            );
            on.push(self.operator("=", a.value.clone(), b.value.clone())?.expr);
            let (mut both, _) = self.unify(vec![a.value, b.value], "USING")?;
            let value = match kind {
                JoinType::Full => self.coalesce(both)?,
                JoinType::Right | JoinType::RightSemi | JoinType::RightAnti => both.remove(1),
                _ => both.remove(0),
            };
            merged.push(Field {
                name: a.name,
                value,
            });
        }
        if let JoinConstraint::On(condition) = constraint {
            let level = Level::new(
                left.scope.clone().and(right.scope.clone())?,
                Clause::Other("JOIN conditions"),
            );
            on.push(
                self.within(level, |binder| binder.condition(condition, "ON"))?
                    .0,
            );
        }
        if matches!(kind, JoinType::Right | JoinType::Full) {
            self.mark(&mut left)?;
        }
        if matches!(kind, JoinType::Left | JoinType::Full) {
            self.mark(&mut right)?;
        }
        let mut scope = match kind {
            JoinType::LeftSemi | JoinType::LeftAnti => left.scope,
            JoinType::RightSemi | JoinType::RightAnti => right.scope,
            _ => left.scope.and(right.scope)?,
        };
        scope.fields.splice(0..0, merged);
        Ok(Rows {
            plan: plan::join(left.plan, right.plan, kind, on)?,
            scope,
        })
    }

    /// Adds the column that tells a padded row from one of NULLs. It is dropped again unless a whole row is read.
    fn mark(&mut self, side: &mut Rows) -> Result<()> {
        let found: Expr = self.names.compute(&mut side.plan, "found", lit(true))?;
        side.scope
            .ranges
            .iter_mut()
            .for_each(|range| range.found = range.found.take().or(Some(found.clone())));
        Ok(())
    }
}

fn crossed(left: Option<LogicalPlan>, right: LogicalPlan) -> Result<LogicalPlan> {
    match left {
        Some(left) => plan::join(left, right, JoinType::Inner, []),
        None => Ok(right),
    }
}

/// Takes a column of `USING` out of one side's `*`.
fn take(side: &mut Scope, name: &Ident, which: &str) -> Result<Field> {
    let missing = || {
        Error::not_found(format!(
            "column {name} of USING is not in the {which} table"
        ))
        .with(SqlState::UNDEFINED_COLUMN)
    };
    let field = find(&side.fields, name)?.ok_or_else(missing)?.clone();
    side.fields.retain(|other| other.name != field.name);
    Ok(field)
}

fn kind(operator: &JoinOperator) -> Option<(JoinType, &JoinConstraint)> {
    use JoinOperator::*;
    Some(match operator {
        Join(on) | Inner(on) | CrossJoin(on) => (JoinType::Inner, on),
        Left(on) | LeftOuter(on) => (JoinType::Left, on),
        Right(on) | RightOuter(on) => (JoinType::Right, on),
        FullOuter(on) => (JoinType::Full, on),
        Semi(on) | LeftSemi(on) => (JoinType::LeftSemi, on),
        Anti(on) | LeftAnti(on) => (JoinType::LeftAnti, on),
        RightSemi(on) => (JoinType::RightSemi, on),
        RightAnti(on) => (JoinType::RightAnti, on),
        _ => return None,
    })
}

fn is_lateral(join: &ast::Join) -> bool {
    is_lateral_table(&join.relation)
}

/// A function is lateral without the word.
fn is_lateral_table(table: &TableFactor) -> bool {
    !matches!(
        table,
        TableFactor::Table { args: None, .. } | TableFactor::Derived { lateral: false, .. }
    )
}
