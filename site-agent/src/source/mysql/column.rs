//! How each of MySQL's types is read, and how far the server may test it.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};

use super::dialect::MySqlDialect;
use crate::source::sql::{Dialect, Fit, Form, Operand};

pub(super) struct ColumnType<'a> {
    /// As in `int`.
    pub name: &'a str,
    /// As in `int(10) unsigned`.
    pub declared: &'a str,
    pub precision: u8,
    pub scale: i8,
    /// Empty unless it holds text.
    pub character_set: &'a str,
    pub indexed: bool,
}

impl ColumnType<'_> {
    /// The type that analysts see, what to select for it, and how to test it.
    pub(super) fn reading(&self, sql: &str) -> (DataType, String, Operand) {
        let faithful = |data_type, sql: &str| (data_type, sql.into(), Operand::faithful(sql));
        // A zero date is read as NULL, and the server would take it for an early day.
        let dated = |data_type| {
            (
                data_type,
                sql.into(),
                Operand {
                    order: Some(Form::new(sql, Fit::Superset)),
                    ..Operand::default()
                },
            )
        };
        match (self.name, self.declared.contains("unsigned")) {
            // It is what BOOLEAN stands for.
            _ if ["tinyint(1)", "bit(1)"].contains(&self.declared) => {
                faithful(DataType::Boolean, &format!("({sql} <> 0)"))
            }
            ("tinyint", _) | ("smallint", false) => faithful(DataType::Int16, sql),
            ("smallint" | "mediumint", _) | ("int", false) => faithful(DataType::Int32, sql),
            ("int", true) | ("bigint", false) => faithful(DataType::Int64, sql),
            ("bigint", true) => faithful(DataType::Decimal128(20, 0), sql),
            // Compared as it is, the year 2001 would equal 1.
            ("year", _) => faithful(DataType::Int16, &format!("({sql} + 0)")),
            ("bit", _) => faithful(DataType::Decimal128(20, 0), &format!("({sql} + 0)")),
            // With decimals in its type, the server would round both sides of a comparison to them.
            ("float" | "double", _) if self.declared.contains(',') => {
                let exact = format!("({sql} + 0e0)");
                let data_type = if self.name == "float" {
                    DataType::Float32
                } else {
                    DataType::Float64
                };
                (data_type, sql.into(), Operand::faithful(&exact))
            }
            ("float", _) => faithful(DataType::Float32, sql),
            ("double", _) => faithful(DataType::Float64, sql),
            ("decimal", _) if self.precision <= DECIMAL128_MAX_PRECISION => {
                faithful(DataType::Decimal128(self.precision, self.scale), sql)
            }
            ("decimal", _) => faithful(DataType::Float64, &format!("({sql} + 0e0)")),
            ("date", _) => dated(DataType::Date32),
            ("datetime", _) => dated(DataType::Timestamp(TimeUnit::Microsecond, None)),
            ("timestamp", _) => dated(DataType::Timestamp(
                TimeUnit::Microsecond,
                Some("UTC".into()),
            )),
            ("binary" | "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob", _) => {
                faithful(DataType::Binary, sql)
            }
            _ if !self.character_set.is_empty() => (DataType::Utf8, sql.into(), self.text(sql)),
            _ => (DataType::Utf8, MySqlDialect.as_text(sql), self.text(sql)),
        }
    }

    /// Collations ignore case, accents or trailing blanks. Only bytes compare as they do in geofed.
    fn text(&self, sql: &str) -> Operand {
        let unicode = MySqlDialect.as_text(sql);
        let collated = Form {
            ascii_only: self.character_set != "utf8mb4",
            ..Form::new(sql, Fit::Wider)
        };
        Operand {
            // A cast would turn a value longer than `max_allowed_packet` into NULL, and lose its row.
            order: Some(Form::exact(format!("CONVERT({unicode} USING binary)"))),
            equal: (self.indexed && ["char", "varchar"].contains(&self.name)).then_some(collated),
            like: Some(Form::exact(format!("{unicode} COLLATE utf8mb4_bin"))),
            ..Operand::opaque(sql)
        }
    }
}
