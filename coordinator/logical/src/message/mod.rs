//! Writes the parts of a plan as bytes, for a worker of the same version.
//!
//! Plain data goes through `serde`. DataFusion's expressions go through its own protobuf form, in which
//! each of geofed's [`functions`] is described by its parts.

pub mod functions;

use std::sync::{Arc, LazyLock};

use arrow::datatypes::FieldRef;
use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, Result, TableReference, not_impl_err};
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, ScalarUDF, SortExpr};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::logical_plan::from_proto::parse_expr;
use datafusion_proto::logical_plan::to_proto::serialize_expr;
use geofed_shared::Error;
use prost::Message;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::error::external;

/// It knows DataFusion's own functions, which travel by name.
static BUILT_IN: LazyLock<Arc<TaskContext>> = LazyLock::new(|| {
    let state = SessionStateBuilder::new().with_default_features();
    state.build().task_ctx()
});

pub fn to_bytes(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(value).map_err(unfit)
}

pub fn from_bytes<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(unfit)
}

fn unfit(cause: impl std::fmt::Display) -> datafusion::common::DataFusionError {
    external(Error::unsupported(format_args!(
        "a plan cannot be sent to a worker: {cause}"
    )))
}

/// A type of DataFusion's that can be written by way of plain data.
pub trait Portable: Sized {
    type Plain: Serialize + DeserializeOwned;

    fn to_plain(&self) -> Result<Self::Plain>;

    fn from_plain(plain: Self::Plain) -> Result<Self>;
}

/// For `#[serde(with = "message")]`.
pub fn serialize<T: Portable, S: Serializer>(value: &T, to: S) -> Result<S::Ok, S::Error> {
    value.to_plain().map_err(ser::Error::custom)?.serialize(to)
}

pub fn deserialize<'de, T: Portable, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    T::from_plain(T::Plain::deserialize(from)?).map_err(de::Error::custom)
}

impl Portable for Expr {
    type Plain = Vec<u8>;

    /// The protobuf form drops some details silently, so an expression must read back as itself.
    fn to_plain(&self) -> Result<Vec<u8>> {
        let bytes = serialize_expr(self, &Codec).map_err(unfit)?.encode_to_vec();
        match Self::from_plain(bytes.clone())? == *self {
            true => Ok(bytes),
            false => Err(unfit("an expression would change")),
        }
    }

    fn from_plain(bytes: Vec<u8>) -> Result<Self> {
        let message = Message::decode(&bytes[..]).map_err(unfit)?;
        parse_expr(&message, &BUILT_IN, &Codec).map_err(unfit)
    }
}

impl Portable for SortExpr {
    type Plain = (Vec<u8>, bool, bool);

    fn to_plain(&self) -> Result<Self::Plain> {
        Ok((self.expr.to_plain()?, self.asc, self.nulls_first))
    }

    fn from_plain((expr, asc, nulls_first): Self::Plain) -> Result<Self> {
        Ok(Self::new(Expr::from_plain(expr)?, asc, nulls_first))
    }
}

impl Portable for DFSchema {
    /// Each field, with the parts of its qualifier.
    type Plain = Vec<(Vec<String>, FieldRef)>;

    fn to_plain(&self) -> Result<Self::Plain> {
        let parts = |table: Option<&TableReference>| table.map(TableReference::to_vec);
        Ok(self
            .iter()
            .map(|(table, field)| (parts(table).unwrap_or_default(), Arc::clone(field)))
            .collect())
    }

    fn from_plain(fields: Self::Plain) -> Result<Self> {
        let table = |parts: &[String]| match parts {
            [] => None,
            [table] => Some(TableReference::bare(&**table)),
            [schema, table] => Some(TableReference::partial(&**schema, &**table)),
            [catalog, schema, table, ..] => {
                Some(TableReference::full(&**catalog, &**schema, &**table))
            }
        };
        let fields = fields
            .into_iter()
            .map(|(parts, field)| (table(&parts), field));
        Self::new_with_metadata(fields.collect(), Default::default())
    }
}

impl<T: Portable> Portable for Vec<T> {
    type Plain = Vec<T::Plain>;

    fn to_plain(&self) -> Result<Self::Plain> {
        self.iter().map(T::to_plain).collect()
    }

    fn from_plain(plain: Self::Plain) -> Result<Self> {
        plain.into_iter().map(T::from_plain).collect()
    }
}

impl<T: Portable> Portable for Box<T> {
    type Plain = T::Plain;

    fn to_plain(&self) -> Result<Self::Plain> {
        T::to_plain(self)
    }

    fn from_plain(plain: Self::Plain) -> Result<Self> {
        T::from_plain(plain).map(Self::new)
    }
}

impl<T: Portable> Portable for Option<T> {
    type Plain = Option<T::Plain>;

    fn to_plain(&self) -> Result<Self::Plain> {
        self.as_ref().map(T::to_plain).transpose()
    }

    fn from_plain(plain: Self::Plain) -> Result<Self> {
        plain.map(T::from_plain).transpose()
    }
}

/// It takes expressions only, and no plans.
#[derive(Debug)]
struct Codec;

impl LogicalExtensionCodec for Codec {
    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
        functions::encode_scalar(function, bytes)
    }

    fn try_decode_udf(&self, _: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        functions::decode_scalar(bytes)
    }

    fn try_encode(&self, _: &Extension, _: &mut Vec<u8>) -> Result<()> {
        not_impl_err!("a plan within an expression")
    }

    fn try_decode(&self, _: &[u8], _: &[LogicalPlan], _: &TaskContext) -> Result<Extension> {
        not_impl_err!("a plan within an expression")
    }

    fn try_encode_table_provider(
        &self,
        _: &TableReference,
        _: Arc<dyn TableProvider>,
        _: &mut Vec<u8>,
    ) -> Result<()> {
        not_impl_err!("a table within an expression")
    }

    fn try_decode_table_provider(
        &self,
        _: &[u8],
        _: &TableReference,
        _: arrow::datatypes::SchemaRef,
        _: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        not_impl_err!("a table within an expression")
    }
}
