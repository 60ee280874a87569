//! Records, and the fields and subscripts that take a value apart.

use datafusion::sql::sqlparser::ast::{self, AccessExpr, Ident, Subscript};
use geofed_shared::function::Call;
use geofed_shared::serving::suggestion;
use geofed_shared::types::{Datum, Type};
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use super::collation::Collation;
use super::scope::Field;
use super::{Binder, Typed, unsupported};
use crate::names::matching;

impl Binder<'_> {
    /// `ROW(values)`.
    pub(super) fn row(&mut self, values: Vec<Typed>) -> Result<Typed> {
        self.record(
            (1..)
                .zip(values)
                .map(|(number, value)| Field {
                    name: format!("f{number}"),
                    value,
                })
                .collect(),
        )
    }

    pub(super) fn record(&mut self, fields: Vec<Field>) -> Result<Typed> {
        let names = fields.iter().map(|field| field.name.clone()).collect_vec();
        let values: Vec<Typed> = fields
            .into_iter()
            .map(|field| self.known(field.value))
            .try_collect()?;
        let types = names
            .into_iter()
            .zip(values.iter().map(|value| value.of().clone()));
        let is_collated = values
            .iter()
            .any(|value| value.typing.collation.implicit() != Collation::Default);
        let mut record = self.invoke(Call::row(types.collect())?, values)?;
        if is_collated {
            record.typing.collation = Collation::Unknown;
        }
        Ok(record)
    }

    pub(super) fn fields_of(&mut self, record: &Typed) -> Result<Vec<Field>> {
        let field = |(at, (name, of)): (i32, &(String, Type))| {
            let mut value = self.invoke(
                Call::field(record.of().clone(), of.clone())?,
                vec![record.clone(), Typed::integer(at)],
            )?;
            value.typing.srid = value
                .typing
                .srid
                .or(record.typing.srid.filter(|_| of.space().is_some()));
            value.typing.collation = value.typing.collation.max(record.typing.collation);
            Ok(Field {
                name: name.clone(),
                value,
            })
        };
        match record.of() {
            Type::Record(fields) => (0..).zip(fields.iter()).map(field).collect(),
            other => Err(SqlState::WRONG_OBJECT_TYPE.error(format!("type {other} has no fields"))),
        }
    }

    pub(super) fn field(&mut self, record: Typed, name: &Ident) -> Result<Typed> {
        let mut fields = self.fields_of(&record)?;
        let names = || fields.iter().map(|field| field.name.as_str());
        match matching(name, names().enumerate())[..] {
            [at] => Ok(fields.swap_remove(at).value),
            _ => Err(Error::not_found(format!(
                "the record has no field {name}{}",
                suggestion(&name.value, names())
            ))
            .with(SqlState::UNDEFINED_COLUMN)),
        }
    }

    /// As in `t.tags[1]` and `(ST_Dump(geom)).path`.
    pub(super) fn access(&mut self, root: &ast::Expr, chain: &[AccessExpr]) -> Result<Typed> {
        let name = |step: &AccessExpr| match step {
            AccessExpr::Dot(ast::Expr::Identifier(name)) => Some(name.clone()),
            _ => None,
        };
        let (mut value, chain) = match root {
            ast::Expr::Identifier(first) => {
                let path = [first.clone()]
                    .into_iter()
                    .chain(chain.iter().map_while(name))
                    .collect_vec();
                (self.column(&path)?, &chain[path.len() - 1..])
            }
            _ => (self.expr(root)?, chain),
        };
        for steps in chain
            .chunk_by(|a, b| matches!((a, b), (AccessExpr::Subscript(_), AccessExpr::Subscript(_))))
        {
            value = match steps.first().and_then(name) {
                Some(name) => self.field(value, &name)?,
                None => steps.iter().try_fold(value, |value, step| {
                    self.subscript(value, step, steps.len() == 1)
                })?,
            };
        }
        Ok(value)
    }

    fn subscript(&mut self, value: Typed, step: &AccessExpr, is_alone: bool) -> Result<Typed> {
        let mut bound = |bound: Option<&ast::Expr>, default| match bound {
            Some(bound) => self
                .expr(bound)
                .and_then(|bound| self.coerce(bound, &Type::Int4, "a subscript")),
            None => Ok(Typed::integer(default)),
        };
        match (step, value.of()) {
            (AccessExpr::Subscript(Subscript::Index { index }), Type::Array(element)) => {
                // Too few subscripts pick nothing.
                if is_alone && element.element().is_some() {
                    return Typed::constant(Datum::Null, element.innermost().clone());
                }
                let (typing, mut index) = (value.typing.element(), bound(Some(index), 1)?);
                if value.is_vector() {
                    index = self.call("+", vec![index, Typed::integer(1)])?;
                }
                Ok(Typed::new(
                    self.internal("subscript", vec![value, index])?.expr,
                    typing,
                ))
            }
            (
                AccessExpr::Subscript(Subscript::Slice {
                    lower_bound,
                    upper_bound,
                    stride: None,
                }),
                Type::Array(_),
            ) if is_alone && !value.is_vector() => {
                let (typing, first, last) = (
                    value.typing.clone(),
                    bound(lower_bound.as_ref(), 1)?,
                    bound(upper_bound.as_ref(), i32::MAX)?,
                );
                Ok(Typed::new(
                    self.internal("slice", vec![value, first, last])?.expr,
                    typing,
                ))
            }
            (AccessExpr::Subscript(Subscript::Index { index }), Type::Jsonb) => {
                let key = self
                    .expr(index)
                    .and_then(|key| self.convert(key, &Type::Text))?;
                self.call("jsonb_extract_path", vec![value, key])
            }
            (
                AccessExpr::Subscript(Subscript::Index {
                    index: ast::Expr::Value(name),
                }),
                Type::Record(_),
            ) if let Some(name) = name.clone().into_string() => {
                self.field(value, &Ident::with_quote('"', name))
            }
            (_, Type::Array(_)) => Err(unsupported(format_args!(
                "the subscript {step} of this array"
            ))),
            (_, other) => {
                Err(SqlState::DATATYPE_MISMATCH.error(format!("type {other} takes no {step}")))
            }
        }
    }
}
