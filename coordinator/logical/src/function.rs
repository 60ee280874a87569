//! The kernel's functions and relations as DataFusion functions.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use geofed_shared::Error;
use geofed_shared::function::{self, Function};
use geofed_shared::geometry::{GEOMETRY, Space};
use geofed_shared::relation::{Predicate, holds_for_arrays};

use crate::error::external;
use geofed_shared::serving::compute;

/// The functions of two shapes that the planner reasons about.
const COMPARING: [&str; 4] = ["st_dwithin", "st_distance", "st_relate", "knn_distance"];

/// A function of the kernel's library.
pub struct SpatialFunction {
    pub function: &'static Function,
    signature: Signature,
}

impl SpatialFunction {
    pub fn udf(function: &'static Function) -> ScalarUDF {
        let signature = Signature::user_defined(Volatility::Immutable);
        ScalarUDF::from(Self {
            function,
            signature,
        })
    }

    pub fn call(name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        let missing = || external(Error::internal(format!("no function {name}")));
        Ok(Self::udf(function::find(name).ok_or_else(missing)?).call(arguments))
    }

    /// The function and arguments of a call.
    pub fn of(expr: &Expr) -> Option<(&'static Function, &[Expr])> {
        let Expr::ScalarFunction(call) = expr else {
            return None;
        };
        Some((
            call.func.inner().downcast_ref::<Self>()?.function,
            &call.args,
        ))
    }
}

impl ScalarUDFImpl for SpatialFunction {
    fn name(&self) -> &str {
        self.function.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(self.function.resolve(types).map_err(external)?.arguments)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(self.function.resolve(types).map_err(external)?.returns)
    }

    fn simplify(&self, arguments: Vec<Expr>, info: &SimplifyContext) -> Result<ExprSimplifyResult> {
        if COMPARING.contains(&self.name())
            && let Some(cast) = in_one_space(&arguments, info)?
        {
            return Ok(ExprSimplifyResult::Simplified(
                Self::udf(self.function).call(cast),
            ));
        }
        // In the plane they are one function, and under one name it is computed once.
        if self.name() == "knn_distance" && info.get_data_type(&arguments[0])? == GEOMETRY {
            return Self::call("st_distance", arguments).map(ExprSimplifyResult::Simplified);
        }
        Ok(ExprSimplifyResult::Original(arguments))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        invoke(call, |arguments, rows| self.function.call(arguments, rows))
    }
}

impl std::fmt::Debug for SpatialFunction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

impl PartialEq for SpatialFunction {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for SpatialFunction {}

impl Hash for SpatialFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name().hash(state);
    }
}

/// A relation between two shapes.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct RelationFunction {
    name: String,
    predicate: Predicate,
    /// The function of the same name that two strings call instead, as with `contains`.
    on_text: Option<Arc<ScalarUDF>>,
    signature: Signature,
}

impl RelationFunction {
    pub fn udf(name: &str, predicate: Predicate, on_text: Option<Arc<ScalarUDF>>) -> ScalarUDF {
        ScalarUDF::from(Self {
            name: name.to_owned(),
            predicate,
            on_text,
            signature: Signature::user_defined(Volatility::Immutable),
        })
    }

    /// The predicate and operands of a call.
    pub fn of(expr: &Expr) -> Option<(&Predicate, &Expr, &Expr)> {
        let Expr::ScalarFunction(call) = expr else {
            return None;
        };
        match (call.func.inner().downcast_ref::<Self>()?, &call.args[..]) {
            (relation, [a, b]) => Some((&relation.predicate, a, b)),
            _ => None,
        }
    }
}

impl ScalarUDFImpl for RelationFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let coerced = types.iter().map(|given| match given {
            DataType::Null if self.on_text.is_some() && types.iter().any(DataType::is_string) => {
                Some(DataType::Utf8)
            }
            DataType::Null => Some(GEOMETRY),
            text if text.is_string() => Some(DataType::Utf8),
            other if *other == DataType::Binary || Space::of(other).is_some() => {
                Some(other.clone())
            }
            _ => None,
        });
        let coerced = coerced
            .collect::<Option<Vec<_>>>()
            .filter(|all| all.len() == 2);
        coerced.ok_or_else(|| external(Error::invalid(format!("{} takes two shapes", self.name))))
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn simplify(&self, arguments: Vec<Expr>, info: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let types = arguments
            .iter()
            .map(|argument| info.get_data_type(argument));
        let types = types.collect::<Result<Vec<_>>>()?;
        if let Some(on_text) = &self.on_text
            && types.iter().all(DataType::is_string)
        {
            return Ok(ExprSimplifyResult::Simplified(on_text.call(arguments)));
        }
        if types
            .iter()
            .any(|given| Space::of(given) == Some(Space::Sphere))
        {
            let implemented = self.predicate.must_be_implemented(Space::Sphere);
            implemented.map_err(|error| external(error.context(&self.name)))?;
        }
        Ok(match in_one_space(&arguments, info)? {
            Some(cast) => {
                let relation = Self::udf(&self.name, self.predicate.clone(), None);
                ExprSimplifyResult::Simplified(relation.call(cast))
            }
            None => ExprSimplifyResult::Original(arguments),
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        // Constants are folded before `simplify` has made shapes of one space of them. An error
        // leaves the call in the plan.
        invoke(call, |arguments, rows| match arguments {
            [a, b] if a.data_type() == b.data_type() => {
                Ok(Arc::new(holds_for_arrays(&self.predicate, a, b, rows)?))
            }
            _ => Err(Error::internal("a relation takes two shapes of one space")),
        })
    }
}

/// Spells out PostGIS's implicit casts of the first two arguments, if they need any: text and
/// bytes become shapes, and geometry beside geography becomes geography.
fn in_one_space(arguments: &[Expr], info: &SimplifyContext) -> Result<Option<Vec<Expr>>> {
    let spaces = arguments
        .iter()
        .take(2)
        .map(|a| Ok(Space::of(&info.get_data_type(a)?)));
    let spaces = spaces.collect::<Result<Vec<_>>>()?;
    let (space, cast) = match spaces.contains(&Some(Space::Sphere)) {
        true => (Space::Sphere, "geography"),
        false => (Space::Plane, "geometry"),
    };
    if spaces.iter().all(|given| *given == Some(space)) {
        return Ok(None);
    }
    let mut arguments = arguments.to_vec();
    for (argument, given) in arguments.iter_mut().zip(spaces) {
        if given != Some(space) {
            *argument = SpatialFunction::call(cast, vec![argument.clone()])?;
        }
    }
    Ok(Some(arguments))
}

/// Calls the kernel, which takes a constant as an array of one.
pub fn invoke(
    call: ScalarFunctionArgs,
    kernel: impl FnOnce(&[ArrayRef], usize) -> geofed_shared::Result<ArrayRef>,
) -> Result<ColumnarValue> {
    let constant = call
        .args
        .iter()
        .all(|a| matches!(a, ColumnarValue::Scalar(_)));
    let arguments = call.args.into_iter().map(|argument| argument.into_array(1));
    let arguments = arguments.collect::<Result<Vec<_>>>()?;
    if constant {
        let value = kernel(&arguments, 1).map_err(external)?;
        return Ok(ColumnarValue::Scalar(ScalarValue::try_from_array(
            &value, 0,
        )?));
    }
    let values = compute(|| kernel(&arguments, call.number_rows));
    Ok(ColumnarValue::Array(values.map_err(external)?))
}
