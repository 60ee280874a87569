//! A bound query: its plan, and its columns as values over that.

use datafusion::common::{Column, TableReference};
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, SubqueryAlias};
use datafusion::sql::sqlparser::ast::TableAliasColumnDef;
use geofed_shared::types::Type;
use geofed_shared::{Result, SqlState};
use itertools::Itertools;

use super::scope::{Field, Range, Scope};
use super::typed::Typing;
use super::{Binder, Typed};
use crate::plan::{self, checked, has, referenced, references, rewrite};
use crate::syntax::normalized;

#[derive(Clone)]
pub(super) struct Relation {
    /// The names of its columns differ. It may have more than `fields` use.
    pub(super) plan: LogicalPlan,
    pub(super) fields: Vec<Field>,
    /// The order that the plan gives its rows.
    pub(super) order: Vec<SortExpr>,
    /// The fields that are bare literals, by position. A set operation gives them its own types.
    pub(super) untyped: Vec<(usize, Typed)>,
}

/// A part of `FROM`.
pub(super) struct Rows {
    pub(super) plan: LogicalPlan,
    pub(super) scope: Scope,
}

impl Relation {
    /// Its fields are the first columns of `plan`.
    pub(super) fn over(
        plan: LogicalPlan,
        fields: impl IntoIterator<Item = (String, Typing)>,
    ) -> Self {
        let fields = fields.into_iter().zip(references(&plan));
        let fields = fields
            .map(|((name, typing), column)| Field {
                name,
                value: Typed::new(column, typing),
            })
            .collect();
        Self {
            plan,
            fields,
            order: Vec::new(),
            untyped: Vec::new(),
        }
    }

    /// Its values, with the bare literals as they were written.
    pub(super) fn values(&self) -> Vec<Typed> {
        let mut values = self
            .fields
            .iter()
            .map(|field| field.value.clone())
            .collect_vec();
        self.untyped
            .iter()
            .for_each(|(at, literal)| values[*at] = literal.clone());
        values
    }

    pub(super) fn rename(&mut self, table: &str, names: &[TableAliasColumnDef]) -> Result<()> {
        if names.len() > self.fields.len() {
            let (has, given) = (self.fields.len(), names.len());
            return Err(SqlState::INVALID_COLUMN_REFERENCE.error(format!(
                "table {table} has {has} columns, but {given} are named"
            )));
        }
        self.fields
            .iter_mut()
            .zip(names)
            .for_each(|(field, new)| field.name = normalized(&new.name));
        Ok(())
    }
}

impl Binder<'_> {
    /// Computes `fields` for each row of `input`.
    pub(super) fn project(&mut self, input: LogicalPlan, fields: Vec<Field>) -> Result<Relation> {
        let (mut exprs, mut values, mut untyped, mut taken) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (at, Field { name, value }) in fields.into_iter().enumerate() {
            if *value.of() == Type::Unknown {
                untyped.push((at, value.clone()));
            }
            let mut value = self.known(value)?;
            value.typing.origin = value
                .typing
                .origin
                .filter(|_| referenced(value.held()).is_some());
            let is_free = !taken.contains(&name) && !name.contains('#');
            let in_plan = if is_free {
                name.clone()
            } else {
                self.names.fresh(&name)
            };
            let held = value.held().clone();
            let is_as_it_is = has(&input, &held)
                && referenced(&held).is_some_and(|column| column.name == in_plan);
            exprs.push(if is_as_it_is {
                held
            } else {
                held.alias(&in_plan)
            });
            values.push((name, value));
            taken.push(in_plan);
        }
        let plan = plan::project(input, exprs)?;
        let field = |((name, value), column): ((String, Typed), Expr)| {
            Ok(Field {
                name,
                value: value.held_in(column)?,
            })
        };
        let fields = values
            .into_iter()
            .zip(references(&plan))
            .map(field)
            .collect::<Result<_>>()?;
        Ok(Relation {
            plan,
            fields,
            order: Vec::new(),
            untyped,
        })
    }

    /// Puts a relation into `FROM` under a name.
    pub(super) fn named(&mut self, relation: Relation, name: Vec<String>) -> Result<Rows> {
        let stem = name.last().map_or("subquery", String::as_str);
        let mut aliases = [stem.to_owned()]
            .into_iter()
            .chain((2..).map(|number| format!("{stem}_{number}")));
        let table = TableReference::bare(
            aliases
                .find(|alias| self.aliases.insert(alias.clone()))
                .unwrap_or_default(),
        );
        let requalified = |expr: &Expr| {
            rewrite(expr.clone(), |part| match part {
                Expr::OuterReferenceColumn(field, column) if has(&relation.plan, part) => {
                    Some(Expr::OuterReferenceColumn(
                        field.clone(),
                        Column::new(Some(table.clone()), &column.name),
                    ))
                }
                _ => None,
            })
        };
        let field = |Field { name, value }: &Field| {
            Ok(Field {
                name: name.clone(),
                value: value.held_in(requalified(value.held())?)?,
            })
        };
        let fields: Vec<Field> = relation.fields.iter().map(field).collect::<Result<_>>()?;
        let order = relation
            .order
            .iter()
            .map(|key| Ok(key.with_expr(requalified(&key.expr)?)))
            .collect::<Result<_>>()?;
        let plan = LogicalPlan::SubqueryAlias(checked(SubqueryAlias::try_new(
            relation.plan.into(),
            table.clone(),
        ))?);
        let range = Range {
            name,
            table,
            fields: fields.clone(),
            synonyms: Vec::new(),
            key: Vec::new(),
            found: None,
            is_scalar: false,
        };
        Ok(Rows {
            plan,
            scope: Scope {
                ranges: vec![range],
                fields,
                order,
            },
        })
    }
}
