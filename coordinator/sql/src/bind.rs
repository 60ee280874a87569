//! Has DataFusion bind a syntax tree to tables, functions and parameters.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::catalog::TableFunctionArgs;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{
    Column, DFSchema, DataFusionError, Result, ScalarValue, SchemaError, TableReference,
    plan_datafusion_err,
};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, ScalarUDF, TableSource, WindowUDF,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::prelude::SessionConfig;
use datafusion::sql::planner::{ParserOptions, PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast::{self, Ident, Query, Statement};
use geofed_shared::{Error, function};
use itertools::Itertools;

use super::Tables;
use super::syntax::{called, normalized};
use super::walk::each_expr;
use super::{coercion, decorrelate};
use crate::relations::Vocabulary;
use geofed_logical::aggregate as aggregates;
use geofed_logical::error::external;
use geofed_logical::function::{RelationFunction, SpatialFunction};
use geofed_logical::table::RemoteTable;

/// DataFusion's functions and ours, and the options that every query runs with.
pub(crate) fn session_state() -> SessionState {
    // The heavy work lies in the federated operators, which use all cores themselves. What is left
    // above them is small, and faster without exchanges.
    let mut config = SessionConfig::new().with_target_partitions(1);
    let options = config.options_mut();
    options.optimizer.max_passes = 2;
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.execution.time_zone = "UTC".parse().ok();
    options.sql_parser.map_string_types_to_utf8view = false;
    options.sql_parser.collect_spans = true;

    let mut builder = SessionStateBuilder::new()
        .with_config(config)
        .with_default_features();
    let functions = function::all().iter().map(SpatialFunction::udf);
    builder
        .scalar_functions()
        .get_or_insert_default()
        .extend(functions.map(Arc::new));
    builder
        .aggregate_functions()
        .get_or_insert_default()
        .extend(aggregates::all().map(Arc::new));
    builder.build()
}

pub(crate) struct Binder<'a> {
    pub(crate) state: &'a SessionState,
    pub(crate) vocabulary: &'a Vocabulary,
    pub(crate) tables: &'a Tables,
}

impl Binder<'_> {
    /// The plan of a query, typed and decorrelated. Without `parameters`, placeholders stay in it.
    pub(crate) fn bind(
        &self,
        mut query: Query,
        parameters: Option<&[ScalarValue]>,
    ) -> Result<LogicalPlan> {
        name_aggregates(&mut query);
        // Grouping by a key lets a query name the table's other columns. Keys are told only to a
        // query that needs them, since the optimizer would lean on one that a custodian declared.
        let mut plan = self
            .plan_respelt(query.clone(), parameters)
            .or_else(|error| {
                let keyed = |table: &Arc<dyn TableSource>| {
                    table
                        .downcast_ref::<RemoteTable>()
                        .map_or(Arc::clone(table), |table| Arc::new(table.keyed()))
                };
                let tables = &self
                    .tables
                    .iter()
                    .map(|(name, table)| (name.clone(), keyed(table)))
                    .collect();
                Binder { tables, ..*self }
                    .plan_respelt(query, parameters)
                    .or(Err(error))
            })?;
        if let Some(parameters) = parameters {
            let wanted = plan.get_parameter_names()?.len();
            if wanted > parameters.len() {
                return Err(external(Error::invalid(format!(
                    "the query takes {wanted} parameters, and {} were given",
                    parameters.len()
                ))));
            } else if wanted > 0 {
                plan = plan.with_param_values(parameters.to_vec())?;
            }
        }
        let plan = decorrelate::decorrelate(coercion::coerce_as_postgresql(plan)?)?;
        self.state
            .analyzer()
            .execute_and_check(plan, self.options(), |_, _| {})
    }

    fn plan_respelt(
        &self,
        mut query: Query,
        parameters: Option<&[ScalarValue]>,
    ) -> Result<LogicalPlan> {
        loop {
            match self.plan(query.clone(), parameters.unwrap_or_default()) {
                Err(error) if self.respell(&mut query, &error)? => {}
                planned => return planned,
            }
        }
    }

    fn plan(&self, query: Query, parameters: &[ScalarValue]) -> Result<LogicalPlan> {
        let field = |value: &ScalarValue| Some(Arc::new(Field::new("", value.data_type(), true)));
        let fields = parameters.iter().map(field).collect();
        let mut context = PlannerContext::new().with_prepare_param_data_types(fields);
        SqlToRel::new_with_options(self, ParserOptions::from(&self.options().sql_parser))
            .sql_statement_to_plan_with_context(Statement::Query(Box::new(query)), &mut context)
    }

    /// If `error` is an unquoted column that differs from a real one only in case, quotes it as it
    /// is spelt there. DataFusion thereby does the scoping, and says which columns are in view.
    fn respell(&self, query: &mut Query, error: &DataFusionError) -> Result<bool> {
        let first = error.iter().next().unwrap_or(error);
        let DataFusionError::SchemaError(cause, _) = first.find_root() else {
            return Ok(false);
        };
        let SchemaError::FieldNotFound {
            field,
            valid_fields,
        } = &**cause
        else {
            return Ok(false);
        };
        let alike = |name: &String| name.to_lowercase() == field.name.to_lowercase();
        let in_view = valid_fields
            .iter()
            .filter(|known| qualifies(field, known.relation.as_ref().map(TableReference::table)));
        let mut spellings = in_view
            .map(|known| known.name.clone())
            .filter(alike)
            .unique()
            .collect_vec();
        if spellings.is_empty() {
            // The columns of an outer query are not listed.
            let fields = self
                .tables
                .values()
                .flat_map(|table| table.schema().fields().to_vec());
            spellings = fields
                .map(|known| known.name().clone())
                .filter(alike)
                .unique()
                .collect();
        }
        let mut respelt = false;
        each_expr(query, |expr| {
            let parts = match expr {
                ast::Expr::Identifier(name) => std::slice::from_mut(name),
                ast::Expr::CompoundIdentifier(parts) => &mut parts[..],
                _ => &mut [],
            };
            if let (Some((name, qualifier)), Some(spelling)) =
                (parts.split_last_mut(), spellings.first())
                && name.quote_style.is_none()
                && normalized(name) == field.name
                && qualifier.last().map(normalized).as_deref()
                    == field.relation.as_ref().map(TableReference::table)
            {
                *name = Ident::with_quote_and_span('"', name.span, spelling);
                respelt = true;
            }
        });
        if respelt && spellings.len() > 1 {
            return Err(external(Error::invalid(format!(
                "column {} is ambiguous; quote one of {}",
                field.flat_name(),
                spellings.join(", ")
            ))));
        }
        Ok(respelt)
    }
}

fn qualifies(column: &Column, table: Option<&str>) -> bool {
    column
        .relation
        .as_ref()
        .is_none_or(|written| Some(written.table()) == table)
}

fn name_aggregates(query: &mut Query) {
    each_expr(query, |expr| {
        let unary = called(expr).filter(|(_, arguments)| arguments.len() == 1);
        let renamed = unary.and_then(|(name, _)| aggregates::renamed(&name));
        if let (Some(name), ast::Expr::Function(function)) = (renamed, expr) {
            function.name = vec![Ident::new(name)].into();
        }
    });
}

impl ContextProvider for Binder<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let unknown = || external(Error::not_found(format!("unknown table {name}")));
        self.tables.get(&name).cloned().ok_or_else(unknown)
    }

    fn get_table_function_source(
        &self,
        name: &str,
        arguments: Vec<Expr>,
    ) -> Result<Arc<dyn TableSource>> {
        let function = self.state.table_functions().get(&name.to_lowercase());
        let function = function.ok_or_else(|| plan_datafusion_err!("Invalid function '{name}'"))?;
        let simplifier = ExprSimplifier::new(SimplifyContext::builder().build());
        let constant =
            |argument| simplifier.simplify(simplifier.coerce(argument, &DFSchema::empty())?);
        let arguments: Vec<Expr> = arguments.into_iter().map(constant).try_collect()?;
        let table = function
            .create_table_provider_with_args(TableFunctionArgs::new(&arguments, self.state))?;
        Ok(provider_as_source(table))
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(
            name, schema,
        ))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.state.expr_planners()
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let plain = self.state.scalar_functions().get(name).cloned();
        match self.vocabulary.predicate(name) {
            Some(predicate) => Some(Arc::new(RelationFunction::udf(
                name,
                predicate.clone(),
                plain,
            ))),
            None => plain,
        }
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.state.higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.state.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        let relations = self.vocabulary.names().map(str::to_owned);
        self.state
            .scalar_functions()
            .keys()
            .cloned()
            .chain(relations)
            .collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.state
            .higher_order_functions()
            .keys()
            .cloned()
            .collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.state.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state.window_functions().keys().cloned().collect()
    }
}
