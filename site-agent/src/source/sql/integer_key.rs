//! A key of one integer is its own oid.

use arrow::datatypes::DataType;
use geofed_shared::protocol::{Oid, Value};
use geofed_shared::{Error, Result};

use super::{Form, Select};
use crate::source::database::{Cell, Row};
use crate::source::relation::{RowId, StoredColumn};

/// Keeps a statement well inside MySQL's limits on a packet and on planning ranges.
const OIDS_AT_ONCE: usize = 10_000;

#[derive(Debug)]
pub(crate) struct IntegerKey {
    form: Form,
    unsigned: bool,
}

impl IntegerKey {
    pub(crate) fn new(sql: String) -> Self {
        Self {
            form: Form::exact(sql),
            unsigned: false,
        }
    }

    pub(crate) fn of(column: &StoredColumn) -> Option<Self> {
        // An unsigned 64-bit integer is the one decimal that is selected as it is stored.
        let unsigned =
            column.data_type == DataType::Decimal128(20, 0) && column.declared.contains("unsigned");
        let form = column.operand.order.clone()?;
        (column.data_type.is_integer() || unsigned).then_some(Self { form, unsigned })
    }
}

impl RowId for IntegerKey {
    fn fields(&self) -> Vec<String> {
        vec![self.form.sql.clone()]
    }

    fn oid(&self, row: &dyn Row) -> Result<Oid> {
        match row.cell(0) {
            Cell::Int(key) => Ok(Oid(key as u64)),
            _ => Err(Error::bad_data("a row's key is NULL or not an integer")),
        }
    }

    fn narrow(&self, oids: &[Oid], select: &mut Select) {
        let key = |oid: &Oid| match self.unsigned {
            true => Value::Decimal {
                value: oid.0.into(),
                scale: 0,
            },
            false => Value::Int(oid.0 as i64),
        };
        let dialect = select.dialect;
        let among = dialect.one_of(&self.form, oids.iter().map(key).collect(), select);
        select.and(among);
    }

    fn oids_at_once(&self, _with_shapes: bool) -> usize {
        OIDS_AT_ONCE
    }
}
