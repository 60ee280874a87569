//! Evaluates an operand only for the rows that need it, where it could fail for the others.
//!
//! DataFusion does so for `CASE` alone. But `x <> 0 AND 1 / x > 2` and `coalesce(a, 1 / b)` must not
//! fail where PostgreSQL's do not. [`guard`] is the last rewrite before a plan runs.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{and_kleene, is_not_null, is_null, or_kleene};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{merge_schema, split_binary};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, col,
};
use datafusion::physical_expr::PhysicalExpr;
use geofed_shared::Error;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::constant::LargeConstant;
use crate::error::external;
use crate::expr::{any, compile, has_subquery, substitute};
use crate::function::{LibraryFunction, RelationFunction};

/// `COALESCE`. DataFusion's own becomes a `CASE` with two copies of each operand.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Coalesce(Signature);

impl Coalesce {
    pub fn expr(values: Vec<Expr>) -> Expr {
        ScalarUDF::from(Self(Signature::variadic_any(Volatility::Immutable))).call(values)
    }

    pub fn arguments(expr: &Expr) -> Option<&[Expr]> {
        match expr {
            Expr::ScalarFunction(call) if call.func.inner().is::<Self>() => Some(&call.args),
            _ => None,
        }
    }
}

impl ScalarUDFImpl for Coalesce {
    fn name(&self) -> &str {
        "coalesce"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn short_circuits(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let mut values = call
            .args
            .into_iter()
            .map(|value| value.into_array(call.number_rows));
        let first = values
            .next()
            .ok_or_else(|| external(Error::internal("coalesce has no operand")))?;
        Ok(values
            .try_fold(first?, |so_far, next| {
                Connective::Coalesce.combine(&so_far, &next?)
            })?
            .into())
    }
}

/// Fails with an error when it is evaluated. It stands for a constant or a subquery that failed ahead of its use.
#[derive(Debug)]
pub struct Raise(pub(crate) Error, pub(crate) DataType, pub(crate) Signature);

impl Raise {
    pub fn expr(error: Error, data_type: DataType) -> Expr {
        ScalarUDF::from(Self(
            error,
            data_type,
            Signature::nullary(Volatility::Immutable),
        ))
        .call(Vec::new())
    }

    pub fn of(expr: &Expr) -> Option<&Error> {
        match expr {
            Expr::ScalarFunction(call) => Some(&call.func.inner().downcast_ref::<Self>()?.0),
            _ => None,
        }
    }
}

impl PartialEq for Raise {
    fn eq(&self, other: &Self) -> bool {
        (&self.0, &self.1) == (&other.0, &other.1)
    }
}

impl Eq for Raise {}

impl std::hash::Hash for Raise {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.message.hash(state);
    }
}

impl ScalarUDFImpl for Raise {
    fn name(&self) -> &str {
        "raise"
    }

    fn signature(&self) -> &Signature {
        &self.2
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.1.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        match call.number_rows {
            0 => Ok(ScalarValue::try_new_null(&self.1)?.into()),
            _ => Err(external(self.0.clone())),
        }
    }
}

/// Whether some row can make it fail. A relation fails for no value of the right SRID.
pub fn may_fail(expr: &Expr) -> bool {
    any(expr, |part| {
        match (part, LibraryFunction::properties(part)) {
            (_, Some((properties, _))) => !properties.is_total,
            (Expr::ScalarFunction(_), None) => {
                RelationFunction::of(part).is_none()
                    && Coalesce::arguments(part).is_none()
                    && !LargeConstant::is(part)
            }
            _ => false,
        }
    })
}

pub fn guard_plan(plan: LogicalPlan) -> Result<LogicalPlan> {
    let guarded = plan.transform_up(|node| {
        let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(guard(expr, &schema)?.update_data(|expr| name.restore(expr)))
        })
    });
    Ok(guarded?.data)
}

pub fn guard(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let (connective, operands) = match (&expr, Coalesce::arguments(&expr)) {
        (Expr::BinaryExpr(binary), _) if binary.op == Operator::And => {
            (Connective::And, split_binary(&expr, binary.op))
        }
        (Expr::BinaryExpr(binary), _) if binary.op == Operator::Or => {
            (Connective::Or, split_binary(&expr, binary.op))
        }
        (_, Some(values)) => (Connective::Coalesce, values.iter().collect()),
        _ => (Connective::And, Vec::new()),
    };
    if !operands.iter().skip(1).any(|operand| may_fail(operand)) || has_subquery(&expr) {
        return expr.map_children(|child| guard(child, schema));
    }
    let columns = expr
        .column_refs()
        .into_iter()
        .cloned()
        .sorted()
        .collect_vec();
    let field = |(at, column): (usize, _)| {
        Ok(Field::new(
            at.to_string(),
            Expr::Column(column).get_type(schema)?,
            true,
        ))
    };
    let fields = columns
        .iter()
        .cloned()
        .enumerate()
        .map(field)
        .collect::<Result<Vec<_>>>()?;
    let own = Arc::new(Schema::new(fields));
    let renamed = schema
        .columns()
        .into_iter()
        .map(|column| {
            col(columns
                .binary_search(&column)
                .unwrap_or_default()
                .to_string())
        })
        .collect_vec();
    let logical = DFSchema::try_from(Arc::clone(&own))?;
    let guarded =
        |operand: &Expr| Ok(guard(substitute(operand, schema, &renamed)?, &logical)?.data);
    let operands = operands.into_iter().map(guarded).collect::<Result<_>>()?;
    let lazy = Lazy::udf(connective, operands, own, expr.get_type(schema)?)?;
    Ok(Transformed::yes(
        lazy.call(columns.into_iter().map(Expr::Column).collect()),
    ))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Connective {
    And,
    Or,
    Coalesce,
}

impl Connective {
    /// The rows whose result the next operand can still change.
    fn undecided(self, so_far: &ArrayRef) -> Result<BooleanArray> {
        Ok(match self {
            Self::Coalesce => is_null(so_far)?,
            _ => so_far
                .as_boolean()
                .iter()
                .map(|value| Some(value != Some(self == Self::Or)))
                .collect(),
        })
    }

    fn combine(self, so_far: &ArrayRef, next: &ArrayRef) -> Result<ArrayRef> {
        Ok(match self {
            Self::And => Arc::new(and_kleene(so_far.as_boolean(), next.as_boolean())?),
            Self::Or => Arc::new(or_kleene(so_far.as_boolean(), next.as_boolean())?),
            Self::Coalesce => zip(&is_not_null(so_far)?, so_far, next)?,
        })
    }
}

/// Its arguments are the columns that its operands read.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Lazy {
    pub(crate) connective: Connective,
    pub(crate) operands: Vec<Expr>,
    compiled: Vec<Arc<dyn PhysicalExpr>>,
    pub(crate) schema: SchemaRef,
    pub(crate) returns: DataType,
    signature: Signature,
}

impl Lazy {
    pub(crate) fn udf(
        connective: Connective,
        operands: Vec<Expr>,
        schema: SchemaRef,
        returns: DataType,
    ) -> Result<ScalarUDF> {
        let logical = DFSchema::try_from(Arc::clone(&schema))?;
        let compiled = operands.iter().map(|operand| compile(operand, &logical));
        Ok(ScalarUDF::from(Self {
            connective,
            compiled: compiled.try_collect()?,
            operands,
            schema,
            returns,
            signature: Signature::user_defined(Volatility::Volatile),
        }))
    }
}

impl ScalarUDFImpl for Lazy {
    fn name(&self) -> &str {
        "lazy"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.returns.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = call.number_rows;
        let columns = call
            .args
            .into_iter()
            .map(|column| column.into_array(rows))
            .try_collect()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?;
        let mut so_far = self.compiled[0].evaluate(&batch)?.into_array(rows)?;
        for operand in &self.compiled[1..] {
            let undecided = self.connective.undecided(&so_far)?;
            if undecided.true_count() == 0 {
                break;
            }
            let next = operand
                .evaluate_selection(&batch, &undecided)?
                .into_array(rows)?;
            so_far = self.connective.combine(&so_far, &next)?;
        }
        Ok(so_far.into())
    }
}
