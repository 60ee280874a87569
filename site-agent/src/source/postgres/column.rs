//! How each of PostgreSQL's types is read, and how far the server may test it.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};

use crate::source::sql::{Form, Operand};

/// A column's type once its domains are unwrapped.
pub(super) struct BaseType<'a> {
    /// Empty unless it is built in.
    pub name: &'a str,
    pub modifier: i32,
    /// Whether its collation holds only identical strings equal.
    pub deterministic: bool,
    /// The database's.
    pub encoding: &'a str,
}

impl BaseType<'_> {
    /// The type that analysts see, what to select for it, and how to test it.
    pub(super) fn reading(&self, sql: &str) -> (DataType, String, Operand) {
        let listed = |data_type, list_type| {
            let order = Some(Form {
                list_type,
                ..Form::exact(sql)
            });
            (
                data_type,
                sql.into(),
                Operand {
                    order,
                    ..Operand::opaque(sql)
                },
            )
        };
        match self.name {
            "bool" => listed(DataType::Boolean, None),
            "int2" => listed(DataType::Int16, Some("int2[]")),
            "int4" => listed(DataType::Int32, Some("int4[]")),
            "int8" => listed(DataType::Int64, None),
            "float4" => listed(DataType::Float32, None),
            "float8" => listed(DataType::Float64, None),
            "bytea" => listed(DataType::Binary, None),
            "date" => listed(DataType::Date32, None),
            "timestamp" => listed(DataType::Timestamp(TimeUnit::Microsecond, None), None),
            "timestamptz" => listed(
                DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
                None,
            ),
            "numeric" => match self.decimal() {
                Some(decimal) => (decimal, format!("{sql}::text"), Operand::faithful(sql)),
                None => (
                    DataType::Float64,
                    format!("{sql}::float8"),
                    Operand::faithful(&format!("{sql}::float8")),
                ),
            },
            "text" | "varchar" => (DataType::Utf8, sql.into(), self.text(sql)),
            _ => (
                DataType::Utf8,
                format!("{sql}::text"),
                self.text(&format!("{sql}::text")),
            ),
        }
    }

    fn decimal(&self) -> Option<DataType> {
        let packed = u32::try_from(self.modifier - 4).ok()?;
        let (precision, scale) = (
            u8::try_from(packed >> 16).ok()?,
            u8::try_from(packed & 0xffff).ok()?,
        );
        (precision <= DECIMAL128_MAX_PRECISION && scale <= precision)
            .then_some(DataType::Decimal128(precision, scale as i8))
    }

    fn text(&self, sql: &str) -> Operand {
        let form = |sql: &str| Form {
            ascii_only: self.encoding != "UTF8",
            ..Form::exact(sql)
        };
        let bytewise = form(&format!("{sql} COLLATE \"C\""));
        // Locales agree on the case of ASCII only, so any other text goes on to the agent.
        let in_case = |name| {
            let cased = Some(form(&format!("{name}({})", bytewise.sql)));
            let operand = Operand {
                order: cased.clone(),
                like: cased,
                strays: Some(format!("octet_length({sql}) <> length({sql})")),
                ..Operand::default()
            };
            (self.encoding == "UTF8").then_some((name, operand))
        };
        Operand {
            of_functions: ["lower", "upper"].into_iter().filter_map(in_case).collect(),
            equal: self.deterministic.then(|| form(sql)),
            // There `_` stands for a byte.
            like: (self.encoding != "SQL_ASCII").then(|| bytewise.clone()),
            order: Some(bytewise),
            ..Operand::opaque(sql)
        }
    }
}
