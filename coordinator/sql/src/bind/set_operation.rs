//! `UNION`, `INTERSECT` and `EXCEPT`. The last two count each row on both sides of a union.

use datafusion::functions_aggregate::expr_fn::count;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use datafusion::sql::sqlparser::ast::{SetOperator, SetQuantifier};
use geofed_shared::types::order::Purpose;
use geofed_shared::types::{Datum, Type};
use geofed_shared::{Result, SqlState};
use itertools::Itertools;

use super::relation::Relation;
use super::scope::Field;
use super::typed::Typing;
use super::{Binder, Typed};
use crate::plan;

impl Binder<'_> {
    pub(super) fn set_operation(
        &mut self,
        mut left: Relation,
        operator: SetOperator,
        quantifier: SetQuantifier,
        mut right: Relation,
    ) -> Result<Relation> {
        if matches!(
            quantifier,
            SetQuantifier::ByName | SetQuantifier::AllByName | SetQuantifier::DistinctByName
        ) {
            let names = left
                .fields
                .iter()
                .chain(&right.fields)
                .map(|field| field.name.clone())
                .unique()
                .collect_vec();
            (left, right) = (self.by_name(left, &names)?, self.by_name(right, &names)?);
        }
        let is_all = matches!(quantifier, SetQuantifier::All | SetQuantifier::AllByName);
        let (mut sides, typings) = self.aligned(&left, &right, &operator.to_string())?;
        let mut fields = left
            .fields
            .iter()
            .map(|field| field.name.clone())
            .zip(typings)
            .collect_vec();
        let (width, mut plans) = (fields.len(), [left.plan, right.plan]);
        if operator != SetOperator::Union {
            for (side, (plan, values)) in plans.iter_mut().zip(&mut sides).enumerate() {
                // With ALL, the second of some equal rows matches only the second on the other side.
                let keys = values
                    .iter()
                    .map(|value| self.key(value.clone(), Purpose::Equality))
                    .try_collect()?;
                let copy = if is_all {
                    self.names.rank(plan, row_number_udwf(), keys, Vec::new())?
                } else {
                    lit(1_u64)
                };
                values.push(Typed::new(
                    datafusion::logical_expr::cast(copy, Type::Int8.data_type()),
                    Type::Int8,
                ));
                values.extend((0..2).map(|marked| {
                    Typed::boolean(lit(datafusion::common::ScalarValue::Boolean(
                        (marked == side).then_some(true),
                    )))
                }));
            }
            fields.extend(
                [
                    ("copy", Type::Int8),
                    ("left", Type::Bool),
                    ("right", Type::Bool),
                ]
                .map(|(name, of)| (name.to_owned(), of.into())),
            );
        }
        let names = fields
            .iter()
            .enumerate()
            .map(|(at, (name, _))| {
                if name.contains('#') || fields[..at].iter().any(|(earlier, _)| earlier == name) {
                    self.names.fresh(name)
                } else {
                    name.clone()
                }
            })
            .collect_vec();
        let plans = plans
            .into_iter()
            .zip(sides)
            .map(|(plan, values)| branch(plan, values, &names))
            .try_collect()?;
        let mut union = Relation::over(plan::union(plans)?, fields);
        if operator == SetOperator::Union {
            return if is_all {
                Ok(union)
            } else {
                self.distinct(union)
            };
        }
        let counts = union
            .fields
            .drain(width + 1..)
            .map(|side| self.names.define("count", count(side.value.expr)));
        let (calls, counts): (Vec<Expr>, Vec<Expr>) =
            counts.collect::<Result<Vec<_>>>()?.into_iter().unzip();
        let (plan, mut fields) = self.grouped(union.plan, union.fields, calls)?;
        let wanted = counts
            .into_iter()
            .zip([true, operator == SetOperator::Intersect]);
        fields.truncate(width);
        self.project(
            plan::filter(
                plan,
                wanted.map(|(rows, is_there)| {
                    if is_there {
                        rows.gt(lit(0_i64))
                    } else {
                        rows.eq(lit(0_i64))
                    }
                }),
            )?,
            fields,
        )
    }

    /// The values of both sides in common types.
    pub(super) fn aligned(
        &mut self,
        left: &Relation,
        right: &Relation,
        operator: &str,
    ) -> Result<([Vec<Typed>; 2], Vec<Typing>)> {
        if left.fields.len() != right.fields.len() {
            return Err(SqlState::SYNTAX_ERROR.error(format!(
                "each {operator} query must have the same number of columns"
            )));
        }
        let (mut sides, mut typings) = ([Vec::new(), Vec::new()], Vec::new());
        for (a, b) in left.values().into_iter().zip(right.values()) {
            let is_text = a.text.is_some() && b.text.is_some();
            let (values, mut typing) = self.unify(vec![a, b], operator)?;
            typing.collation = typing.collation.implicit();
            typing.client = typing.client.or(is_text.then(|| Type::Text.data_type()));
            sides
                .iter_mut()
                .zip(values)
                .for_each(|(side, value)| side.push(value));
            typings.push(typing);
        }
        Ok((sides, typings))
    }

    fn by_name(&mut self, relation: Relation, names: &[String]) -> Result<Relation> {
        let field = |name: &String| {
            let own = relation
                .fields
                .iter()
                .find(|field| field.name == *name)
                .cloned();
            own.map_or_else(
                || {
                    Ok(Field {
                        name: name.clone(),
                        value: Typed::constant(Datum::Null, Type::Unknown)?,
                    })
                },
                Ok,
            )
        };
        let fields = names.iter().map(field).collect::<Result<_>>()?;
        self.project(relation.plan, fields)
    }
}

/// One side of a union, under the names that all sides have.
pub(super) fn branch(
    plan: LogicalPlan,
    values: Vec<Typed>,
    names: &[String],
) -> Result<LogicalPlan> {
    plan::project(
        plan,
        values
            .into_iter()
            .zip(names)
            .map(|(value, name)| value.expr.alias(name)),
    )
}
