//! How a column of a file is read, and how far SQLite may test it. Any column can hold any value.

use arrow::datatypes::{DataType, TimeUnit};

use geofed_shared::Result;

use crate::source::database::Connection;
use crate::source::sql::{Fit, Form, Operand};

/// So many rows decide the type of a column that declares none. A later one that does not fit is an error.
const TYPED_BY_ROWS: usize = 10_000;

/// For a column with no declared type, such as one that a view computes.
pub(super) fn type_of_values(
    connection: &mut dyn Connection,
    table: &str,
    column: &str,
) -> Result<DataType> {
    let kinds = connection.texts(format!(
        "SELECT DISTINCT kind FROM (SELECT typeof({column}) AS kind FROM {table} t LIMIT {TYPED_BY_ROWS}) \
         WHERE kind <> 'null' ORDER BY 1"
    ))?;
    Ok(
        match kinds.iter().map(|[kind]| kind.as_str()).collect::<Vec<_>>()[..] {
            ["integer"] => DataType::Int64,
            ["real"] | ["integer", "real"] => DataType::Float64,
            ["blob"] => DataType::Binary,
            _ => DataType::Utf8,
        },
    )
}

pub(super) struct Declaration<'a> {
    pub type_name: &'a str,
    pub is_rowid: bool,
    /// A view's values have not been converted to its columns' types.
    pub in_view: bool,
    pub is_utf8: bool,
    pub in_geopackage: bool,
}

impl Declaration<'_> {
    pub(super) fn reading(&self, sql: &str) -> (DataType, Operand) {
        let name = self.type_name.to_ascii_uppercase();
        let holds = |words: &[&str]| words.iter().any(|word| name.contains(word));
        // Text and blobs sort after all numbers, so an index finds them too.
        let number = |form: &str| Operand {
            order: Some(Form::exact(form)),
            strays: Some(format!("{sql} >= ''")),
            ..Operand::opaque(sql)
        };
        match name.as_str() {
            _ if self.is_rowid => (DataType::Int64, Operand::faithful(sql)),
            "BOOLEAN" | "BOOL" | "INTEGER_BOOLEAN" => {
                (DataType::Boolean, number(&format!("({sql} <> 0)")))
            }
            // They are text in several formats, which do not sort as the moments do.
            "DATE" => (DataType::Date32, Operand::opaque(sql)),
            "DATETIME" | "TIMESTAMP" => (
                DataType::Timestamp(
                    TimeUnit::Microsecond,
                    self.in_geopackage.then(|| "UTC".into()),
                ),
                Operand::opaque(sql),
            ),
            // Geometry that the file does not list, and that may be the config's to explain.
            _ if holds(&[
                "BLOB",
                "POINT",
                "LINESTRING",
                "POLYGON",
                "GEOMETRY",
                "BINARY",
                "BYTEA",
            ]) =>
            {
                (DataType::Binary, Operand::opaque(sql))
            }
            _ if holds(&["INT"]) && !holds(&["INTERVAL", "LIST"]) => (DataType::Int64, number(sql)),
            _ if holds(&["CHAR", "CLOB", "TEXT"]) => (DataType::Utf8, self.text(sql)),
            _ if holds(&["REAL", "FLOA", "DOUB", "NUM", "DEC"]) && !holds(&["LIST"]) => {
                (DataType::Float64, number(sql))
            }
            _ => (DataType::Utf8, Operand::opaque(sql)),
        }
    }

    fn text(&self, sql: &str) -> Operand {
        let bytewise = Form::exact(format!("{sql} COLLATE BINARY"));
        Operand {
            order: self.is_utf8.then(|| bytewise.clone()),
            equal: Some(bytewise),
            like: Some(Form::new(sql, Fit::Wider)),
            strays: Some(if self.in_view {
                format!("typeof({sql}) NOT IN ('text', 'null')")
            } else {
                format!("{sql} COLLATE BINARY >= x''")
            }),
            ..Operand::opaque(sql)
        }
    }
}
