//! Takes one table, subquery or function in `FROM`, and gives its rows and their names.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::TableReference;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableSource};
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, Ident, Spanned, TableAlias, TableFactor,
};
use geofed_logical::table::RemoteTable;
use geofed_shared::geometry::Srid;
use geofed_shared::protocol::{Column, Travel};
use geofed_shared::types::{Declared, Modifier, Type};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::relation::{Relation, Rows};
use super::scope::{Field, Scope};
use super::typed::{Origin, Typing};
use super::{Binder, Clause, Level, Typed, unsupported};
use crate::plan::{checked, references};
use crate::syntax::normalized;
use crate::{Table, TableName};

impl Binder<'_> {
    /// `visible` is what a lateral item may refer to.
    pub(super) fn table(&mut self, table: &TableFactor, visible: &Scope) -> Result<Rows> {
        let rows = match table {
            TableFactor::Table {
                name,
                alias,
                args: None,
                with_hints,
                version: None,
                with_ordinality: false,
                ..
            } if with_hints.is_empty() => self.stored(name, alias.as_ref()),
            TableFactor::Table {
                name,
                alias,
                args: Some(args),
                with_ordinality,
                ..
            } => self.function_rows(name, &args.args, *with_ordinality, alias.as_ref(), visible),
            TableFactor::Function {
                name,
                args,
                with_ordinality,
                alias,
                ..
            } => self.function_rows(name, args, *with_ordinality, alias.as_ref(), visible),
            TableFactor::UNNEST {
                alias,
                array_exprs,
                with_offset: false,
                with_ordinality,
                ..
            } => {
                let arrays = array_exprs
                    .iter()
                    .map(|array| FunctionArg::Unnamed(FunctionArgExpr::Expr(array.clone())));
                self.function_rows(
                    &vec![Ident::new("unnest")].into(),
                    &arrays.collect_vec(),
                    *with_ordinality,
                    alias.as_ref(),
                    visible,
                )
            }
            TableFactor::Derived {
                lateral,
                subquery,
                alias,
                ..
            } => {
                let scope = if *lateral {
                    visible.clone()
                } else {
                    Scope::default()
                };
                let (relation, _) = self
                    .within(Level::new(scope, Clause::Other("FROM")), |binder| {
                        binder.query(subquery)
                    })?;
                let name = if alias.is_none() {
                    vec![self.names.fresh("subquery")]
                } else {
                    Vec::new()
                };
                self.aliased(relation, name, alias.as_ref())
            }
            TableFactor::NestedJoin {
                table_with_joins,
                alias,
            } => {
                let rows = self.joined(None, table_with_joins, visible)?;
                match alias {
                    Some(_) => self
                        .project(rows.plan, rows.scope.fields)
                        .and_then(|all| self.aliased(all, Vec::new(), alias.as_ref())),
                    None => Ok(rows),
                }
            }
            other => Err(unsupported(format_args!(
                "{:.60} in FROM",
                other.to_string()
            ))),
        };
        rows.map_err(|error| {
            if error.position.is_some() {
                error
            } else {
                self.at(table.span(), error)
            }
        })
    }

    fn aliased(
        &mut self,
        mut relation: Relation,
        name: Vec<String>,
        alias: Option<&TableAlias>,
    ) -> Result<Rows> {
        let Some(alias) = alias else {
            return self.named(relation, name);
        };
        relation.rename(&alias.name.value, &alias.columns)?;
        // The plan then shows the new names too.
        if matches!(relation.plan, LogicalPlan::Values(_)) {
            relation = self.project(relation.plan, relation.fields)?;
        }
        self.named(relation, vec![normalized(&alias.name)])
    }

    /// A table of a site or of the catalog, or a `WITH` query.
    fn stored(&mut self, name: &ast::ObjectName, alias: Option<&TableAlias>) -> Result<Rows> {
        let name = TableName(
            name.0
                .iter()
                .filter_map(|part| part.as_ident().cloned())
                .collect(),
        );
        let path = name.0.iter().map(normalized).collect_vec();
        if let [only] = &path[..]
            && let Some(relation) = self.cte(only)
        {
            return self.aliased(relation, path, alias);
        }
        let found = name
            .reference()
            .and_then(|reference| self.tables.get_key_value(&reference));
        let (
            reference,
            Table {
                source,
                oid,
                declared,
            },
        ) = found.ok_or_else(|| Error::not_found(format!("unknown table {}", path.join("."))))?;
        let (plan, remote) = (
            scan(reference.clone(), Arc::clone(source))?,
            source.downcast_ref::<RemoteTable>(),
        );
        let keeps_shapes = self.session.is_postgres
            && remote.is_some_and(|table| matches!(table.table().travel, Travel::Nowhere { .. }));
        let field = |(at, (field, column)): (usize, (&Arc<arrow::datatypes::Field>, Expr))| {
            let described = remote.and_then(|table| table.column(field.name()));
            let mut value = match declared.get(at).cloned() {
                Some(Declared { of, modifier }) => Typed::new(
                    column,
                    Typing {
                        modifier,
                        srid: match modifier {
                            Some(Modifier::Shape(shape)) => {
                                Some(shape.srid()).filter(|srid| *srid != Srid::UNKNOWN)
                            }
                            _ => None,
                        },
                        ..of.into()
                    },
                ),
                None => stored_value(column, field.data_type(), described)?,
            };
            let is_listed = !keeps_shapes || value.of().space().is_none();
            value.typing.origin = Some(Origin {
                table: *oid,
                column: at as i16 + 1,
                is_listed,
            });
            Ok(Field {
                name: field.name().clone(),
                value,
            })
        };
        let fields: Vec<Field> = plan
            .schema()
            .fields()
            .iter()
            .zip(references(&plan))
            .enumerate()
            .map(field)
            .collect::<Result<_>>()?;
        let key = remote
            .iter()
            .flat_map(|table| &table.table().key)
            .filter_map(|name| fields.iter().position(|field| field.name == *name))
            .collect_vec();
        let mut rows = self.aliased(
            Relation {
                plan,
                fields,
                order: Vec::new(),
                untyped: Vec::new(),
            },
            path,
            alias,
        )?;
        for range in &mut rows.scope.ranges {
            // An input of a region is named by its innermost alias, which must be one that the query wrote.
            if alias.is_none() {
                rows.plan = scan(range.table.clone(), Arc::clone(source))?;
            }
            range.key = key
                .iter()
                .map(|at| range.fields[*at].value.held().clone())
                .collect();
        }
        Ok(rows)
    }
}

pub(super) fn scan(name: TableReference, source: Arc<dyn TableSource>) -> Result<LogicalPlan> {
    checked(LogicalPlanBuilder::scan(name, source, None).and_then(LogicalPlanBuilder::build))
}

/// A column that arrives in `data_type`, as the type that its site declares.
fn stored_value(column: Expr, data_type: &DataType, described: Option<&Column>) -> Result<Typed> {
    let Declared { of, modifier } =
        described.map_or_else(|| Type::of(data_type).into(), Column::sql_type);
    let srid = described.and_then(|column| column.shape.as_ref()?.srid);
    let typing = |of: Type| Typing {
        modifier,
        srid,
        ..of.into()
    };
    Ok(match data_type {
        DataType::Utf8 if described.is_some_and(Column::is_rounded) => {
            Typed::new(column, typing(of)).with_client_type(Some(DataType::Float64))
        }
        DataType::Utf8 if !of.is_string() || of == Type::Bpchar => {
            Typed::from_text(column, typing(of))?
        }
        _ if of.data_type() == *data_type => Typed::new(column, typing(of)),
        _ => Typed::new(column, typing(Type::of(data_type))),
    })
}
