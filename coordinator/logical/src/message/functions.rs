//! geofed's functions as bytes. One of DataFusion's own has no bytes, and is found by its name.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::{AggregateUDF, Expr, ScalarUDF, WindowUDF, lit};
use geofed_shared::Error;
use geofed_shared::function::{self, Call};
use geofed_shared::relation::Predicate;
use geofed_shared::types::Type;
use serde::{Deserialize, Serialize};

use super::{BUILT_IN, from_bytes, to_bytes, unfit};
use crate::aggregate::Fold;
use crate::constant::LargeConstant;
use crate::function::{LibraryFunction, RelationFunction};
use crate::interchange::Interchange;
use crate::lazy::{Coalesce, Connective, Lazy, Raise};
use crate::left_fold::LeftFold;
use crate::marker::{Marker, MarkerFunction};
use crate::message;
use crate::window::OverPartition;

#[derive(Serialize, Deserialize)]
enum Scalar {
    Library(Call),
    Relation(String, Predicate),
    Coalesce,
    Raise(Error, DataType),
    Lazy(
        Connective,
        #[serde(with = "message")] Vec<Expr>,
        SchemaRef,
        DataType,
    ),
    LeftFold(#[serde(with = "message")] Vec<Expr>, DataType),
    Marker(Marker),
    LargeConstant(#[serde(with = "message")] Box<Expr>),
    Interchange(Option<Type>, DataType),
}

impl Scalar {
    fn of(function: &ScalarUDF) -> Option<Self> {
        let inner = function.inner();
        Some(if let Some(own) = inner.downcast_ref::<LibraryFunction>() {
            Self::Library(Call::clone(&own.call))
        } else if let Some(own) = inner.downcast_ref::<RelationFunction>() {
            Self::Relation(own.name.clone(), own.predicate.clone())
        } else if inner.is::<Coalesce>() {
            Self::Coalesce
        } else if let Some(Raise(error, data_type, _)) = inner.downcast_ref() {
            Self::Raise(error.clone(), data_type.clone())
        } else if let Some(own) = inner.downcast_ref::<Lazy>() {
            let (schema, returns) = (Arc::clone(&own.schema), own.returns.clone());
            Self::Lazy(own.connective, own.operands.clone(), schema, returns)
        } else if let Some(own) = inner.downcast_ref::<LeftFold>() {
            Self::LeftFold(own.steps.clone(), own.returns.clone())
        } else if let Some(MarkerFunction(marker, _)) = inner.downcast_ref() {
            // Two workers would give out the same ids.
            Self::Marker(Some(*marker).filter(|own| *own != Marker::RowId)?)
        } else if let Some(value) = LargeConstant::of(function) {
            Self::LargeConstant(lit(value.clone()).into())
        } else {
            let own = inner.downcast_ref::<Interchange>()?;
            Self::Interchange(own.from.clone(), own.to.clone())
        })
    }

    /// A call of the function, with arguments that mean nothing.
    fn call(self) -> Result<Expr> {
        let any = Expr::default;
        Ok(match self {
            Self::Library(call) => LibraryFunction::expr(call, Vec::new()),
            Self::Relation(name, predicate) => {
                RelationFunction::expr(&name, predicate, any(), any())
            }
            Self::Coalesce => Coalesce::expr(Vec::new()),
            Self::Raise(error, data_type) => Raise::expr(error, data_type),
            Self::Lazy(connective, operands, schema, returns) => {
                Lazy::udf(connective, operands, schema, returns)?.call(Vec::new())
            }
            Self::LeftFold(steps, returns) => LeftFold::expr(steps, Vec::new(), returns),
            Self::Marker(marker) => marker.call(Vec::new()),
            Self::LargeConstant(value) => match *value {
                Expr::Literal(value, _) => LargeConstant::expr(value),
                other => other,
            },
            Self::Interchange(from, to) => Interchange::expr(any(), from, to),
        })
    }
}

/// Unless DataFusion knows the function by its name, another of that name would silently take its place.
fn by_name(name: &str, is_built_in: Result<bool>) -> Result<()> {
    match is_built_in {
        Ok(true) => Ok(()),
        _ => Err(unfit(format_args!("only the coordinator runs {name}"))),
    }
}

pub fn encode_scalar(function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
    match Scalar::of(function) {
        Some(own) => to_bytes(&own).map(|own| bytes.extend(own)),
        None => by_name(
            function.name(),
            BUILT_IN
                .udf(function.name())
                .map(|known| *known == *function),
        ),
    }
}

pub fn decode_scalar(bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
    match from_bytes::<Scalar>(bytes)?.call()? {
        Expr::ScalarFunction(call) => Ok(call.func),
        _ => Err(unfit("a function is malformed")),
    }
}

pub fn encode_aggregate(function: &AggregateUDF, bytes: &mut Vec<u8>) -> Result<()> {
    match Fold::of(function) {
        Some(call) => to_bytes(call).map(|own| bytes.extend(own)),
        // The optimizer tells some that their input is sorted. The one of that name is right without knowing it.
        None => {
            let kind = |own: &AggregateUDF| (&**own.inner() as &dyn Any).type_id();
            let known = BUILT_IN.udaf(function.name());
            by_name(
                function.name(),
                known.map(|known| kind(&known) == kind(function)),
            )
        }
    }
}

pub fn decode_aggregate(bytes: &[u8]) -> Result<Arc<AggregateUDF>> {
    from_bytes(bytes).map(Fold::udaf)
}

pub fn encode_window(function: &WindowUDF, bytes: &mut Vec<u8>) -> Result<()> {
    match function.inner().downcast_ref::<OverPartition>() {
        Some(own) => to_bytes(&own.call).map(|own| bytes.extend(own)),
        None => by_name(
            function.name(),
            BUILT_IN
                .udwf(function.name())
                .map(|known| *known == *function),
        ),
    }
}

pub fn decode_window(name: &str, bytes: &[u8]) -> Result<Arc<WindowUDF>> {
    let known = function::named(name).first();
    let known = known.ok_or_else(|| unfit(format_args!("the library has no {name}")))?;
    Ok(OverPartition::udwf(known.name, from_bytes(bytes)?))
}
