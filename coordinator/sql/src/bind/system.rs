//! What reads the catalog: its functions, and the types such as `regclass` whose text is a name in it.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use geofed_logical::function::invoke;
use geofed_shared::Result;
use geofed_shared::function::{self, Call};
use geofed_shared::types::{Alias, Modifier, Type};
use geofed_system::Database;

use super::{Binder, Typed};

impl Typed {
    pub(super) fn alias(&self) -> Option<Alias> {
        match self.typing.modifier? {
            Modifier::Alias(alias) => Some(alias),
            _ => None,
        }
    }

    pub(super) fn is_vector(&self) -> bool {
        self.alias() == Some(Alias::Vector)
    }
}

impl Binder<'_> {
    /// `of` is the type that the alias stands for.
    pub(super) fn as_alias(&mut self, value: Typed, of: &Type, alias: Alias) -> Result<Typed> {
        let is_text = value.of().is_string() || *value.of() == Type::Unknown;
        let mut value = match alias {
            Alias::Reg(name) if is_text => self.call(&format!("{name}in"), vec![value])?,
            Alias::Vector if is_text => {
                let items = self.call("string_to_array", vec![value, Typed::string(" ")])?;
                self.convert(items, of)?
            }
            _ => self.convert(value, of)?,
        };
        value.typing.modifier = Some(Modifier::Alias(alias));
        Ok(value)
    }

    /// The text of an alias. Any other value stays as it is.
    pub(super) fn spelt(&mut self, value: Typed) -> Result<Typed> {
        match value.alias() {
            Some(_) => self.call(&format!("{}out", value.typing.declared()), vec![value]),
            None => Ok(value),
        }
    }
}

/// A call that sees the catalog and the settings as they were when its query was bound.
pub(super) struct SystemFunction {
    call: Call,
    database: Arc<Database>,
    signature: Signature,
}

impl SystemFunction {
    pub(super) fn expr(call: Call, database: &Arc<Database>, arguments: Vec<Expr>) -> Expr {
        let is_volatile = call.volatility() == function::Volatility::Volatile;
        let signature = Signature::user_defined(if is_volatile {
            Volatility::Volatile
        } else {
            Volatility::Immutable
        });
        ScalarUDF::from(Self {
            call,
            database: Arc::clone(database),
            signature,
        })
        .call(arguments)
    }
}

impl PartialEq for SystemFunction {
    fn eq(&self, other: &Self) -> bool {
        self.call == other.call
    }
}

impl Eq for SystemFunction {}

impl Hash for SystemFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.call.hash(state);
    }
}

impl std::fmt::Debug for SystemFunction {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.call.fmt(f)
    }
}

impl ScalarUDFImpl for SystemFunction {
    fn name(&self) -> &str {
        self.call.function.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> datafusion::common::Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> datafusion::common::Result<DataType> {
        Ok(self.call.returns.data_type())
    }

    fn invoke_with_args(
        &self,
        call: ScalarFunctionArgs,
    ) -> datafusion::common::Result<ColumnarValue> {
        invoke(call, false, |arguments, rows| {
            self.database.evaluate(&self.call, arguments, rows)
        })
    }
}
