//! Functions that return sets. Each gives an array, which an `Unnest` operator spreads over rows.

use datafusion::catalog::TableFunctionArgs;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use datafusion::sql::sqlparser::ast::{self, TableAlias};
use geofed_shared::function;
use geofed_shared::types::{Datum, Type};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::call::{Arguments, only_output};
use super::relation::{Relation, Rows};
use super::scope::{Field, Scope};
use super::{Binder, Clause, Level, Typed, reads};
use crate::plan::{self, checked, in_place_of, referenced};
use crate::syntax::normalized;

impl Binder<'_> {
    /// Notes an array whose elements are to be rows, and gives the element.
    pub(super) fn set(&mut self, name: &str, array: Typed) -> Result<Typed> {
        let (typing, level) = (
            array.typing.element(),
            self.levels.last_mut().ok_or_else(super::no_level)?,
        );
        if !matches!(
            level.clause,
            Clause::Select | Clause::GroupBy | Clause::Other(FROM)
        ) {
            return Err(Error::unsupported(format!(
                "set-returning functions are not allowed in {}",
                level.clause.name()
            )));
        } else if let Some(error) = super::fold::fault(&array.expr) {
            return Err(error);
        }
        let same = level
            .sets
            .iter()
            .find(|(_, known)| *known == array.expr && !known.is_volatile());
        let column = same.map(|(column, _)| column.clone()).unwrap_or_else(|| {
            let column = self.names.column(name, typing.of.data_type());
            level.sets.push((column.clone(), array.expr));
            column
        });
        Ok(Typed::new(column, typing))
    }

    /// A function in `FROM`. `unnest` takes several arrays there.
    pub(super) fn function_rows(
        &mut self,
        name: &ast::ObjectName,
        written: &[ast::FunctionArg],
        has_ordinality: bool,
        alias: Option<&TableAlias>,
        visible: &Scope,
    ) -> Result<Rows> {
        let name = name
            .0
            .last()
            .and_then(|part| part.as_ident())
            .map(normalized)
            .unwrap_or_default();
        let table = alias.map_or(name.clone(), |alias| normalized(&alias.name));
        let ((mut plan, values), mut level) =
            self.within(Level::new(visible.clone(), Clause::Other(FROM)), |binder| {
                let arguments = binder.arguments(written)?;
                Ok(
                    match binder
                        .series(&name, &arguments)?
                        .filter(|_| !has_ordinality)
                    {
                        Some((plan, value)) => (plan, vec![value]),
                        None if name == "unnest" => (
                            plan::one_row(),
                            arguments
                                .values
                                .into_iter()
                                .map(|array| binder.call(&name, vec![array]))
                                .try_collect()?,
                        ),
                        None => (plan::one_row(), vec![binder.apply(&name, arguments, None)?]),
                    },
                )
            })?;
        let (mut fields, is_scalar) = (
            Vec::new(),
            matches!(&values[..], [only] if only.of().fields().is_empty()),
        );
        for mut value in values {
            if let Some(error) = super::fold::fault(&value.expr) {
                return Err(error);
            } else if value.of().fields().is_empty() {
                fields.push(Field {
                    name: function::named(&name)
                        .iter()
                        .find_map(only_output)
                        .unwrap_or(if is_scalar { &table } else { &name })
                        .to_owned(),
                    value,
                });
            } else {
                value.expr = if referenced(&value.expr).is_some() {
                    value.expr
                } else {
                    self.names.compute(&mut plan, &name, value.expr)?
                };
                fields.extend(self.fields_of(&value)?);
            }
        }
        if has_ordinality {
            let value = self.ordinality(&mut plan, &mut level.sets)?;
            fields.push(Field {
                name: "ordinality".into(),
                value,
            });
        }
        let mut relation = self.project(spread(plan, level.sets)?, fields)?;
        relation.rename(&table, alias.map_or(&[], |alias| &alias.columns))?;
        let mut rows = self.named(relation, vec![table])?;
        for range in &mut rows.scope.ranges {
            range.is_scalar = is_scalar && !has_ordinality;
            // The first release called the column of a series so.
            range.synonyms.extend(
                range
                    .fields
                    .first()
                    .filter(|_| is_scalar)
                    .map(|only| Field {
                        name: "value".into(),
                        value: only.value.clone(),
                    }),
            );
        }
        Ok(rows)
    }

    /// Counts the rows of some sets, by one more that is as long as the longest.
    fn ordinality(
        &mut self,
        plan: &mut LogicalPlan,
        sets: &mut Vec<(Expr, Expr)>,
    ) -> Result<Typed> {
        let mut lengths = vec![Typed::integer(sets.is_empty().into())];
        for (_, array) in sets.iter_mut() {
            *array = self.names.compute(plan, "array", std::mem::take(array))?;
            let of = Type::of(&plan::type_of(array)?);
            lengths.push(self.internal(
                "array_length",
                vec![Typed::new(array.clone(), of), Typed::integer(1)],
            )?);
        }
        let last = self
            .internal("greatest", lengths)
            .and_then(|last| self.convert(last, &Type::Int8))?;
        let numbers = self.internal(
            "generate_series",
            vec![Typed::new(lit(1_i64), Type::Int8), last],
        )?;
        let column = self.names.column("ordinality", Type::Int8.data_type());
        sets.push((column.clone(), numbers.expr));
        Ok(Typed::new(column, Type::Int8))
    }

    /// A series of constant integers is made row by row, since it may be longer than any array.
    fn series(
        &mut self,
        name: &str,
        Arguments { names, values }: &Arguments,
    ) -> Result<Option<(LogicalPlan, Typed)>> {
        let constant = |value: &Typed| {
            value
                .as_constant()
                .filter(|_| value.of().is_integer())?
                .datum()
                .as_ref()
                .and_then(Datum::int)
        };
        let numbers: Option<Vec<i64>> = values.iter().map(constant).collect();
        let (Some(numbers), Some(table), true) = (
            numbers,
            self.state.table_functions().get(name),
            names.iter().all(Option::is_none),
        ) else {
            return Ok(None);
        };
        if numbers.get(2) == Some(&0) && !function::named(name).is_empty() {
            return Ok(None);
        }
        let table = checked(
            table.create_table_provider_with_args(TableFunctionArgs::new(
                &numbers.into_iter().map(lit).collect_vec(),
                self.state,
            )),
        )?;
        let scan = super::from::scan(self.names.fresh(name).into(), provider_as_source(table))?;
        let value = Relation::over(scan, [(String::new(), Type::Int8.into())]);
        let of = if values.iter().any(|value| *value.of() == Type::Int8) {
            Type::Int8
        } else {
            Type::Int4
        };
        let Some(numbers) = value.fields.into_iter().next() else {
            return Ok(None);
        };
        let numbers = Typed::new(
            datafusion::logical_expr::cast(numbers.value.expr, of.data_type()),
            of,
        );
        Ok(Some((
            value.plan,
            numbers.with_client_type(Some(Type::Int8.data_type())),
        )))
    }
}

const FROM: &str = "functions in FROM";

/// Gives each row as many rows as the longest of its sets has. A set that is made from another's
/// elements comes after that.
pub(super) fn spread(mut plan: LogicalPlan, mut sets: Vec<(Expr, Expr)>) -> Result<LogicalPlan> {
    while !sets.is_empty() {
        let waiting = sets.iter().map(|(column, _)| column.clone()).collect_vec();
        let ready = sets
            .extract_if(.., |(_, array)| !reads(array, &waiting))
            .collect_vec();
        let columns = ready
            .iter()
            .filter_map(|(column, _)| referenced(column).cloned())
            .collect();
        plan = plan::extend(
            plan,
            ready
                .into_iter()
                .map(|(column, array)| in_place_of(array, &column)),
        )?;
        plan = plan::unnest(plan, columns, false)?;
    }
    Ok(plan)
}
