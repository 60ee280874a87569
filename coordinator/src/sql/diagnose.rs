//! DataFusion's and the parser's errors, put as one message that points at its place in the SQL.

use datafusion::common::{Column, DataFusionError, SchemaError};
use datafusion::sql::sqlparser::parser::ParserError;
use geofed_shared::serving::{printable, suggestion};
use geofed_shared::{Error, ErrorKind};

/// Lets one of our errors pass through DataFusion; [`recover`] takes it out again.
pub(crate) fn external(error: impl Into<Error>) -> DataFusionError {
    DataFusionError::External(Box::new(error.into()))
}

pub(crate) fn recover(error: &DataFusionError) -> Error {
    match error.find_root() {
        DataFusionError::External(cause) => match cause.downcast_ref::<Error>() {
            Some(ours) => ours.clone(),
            None => Error::invalid(cause),
        },
        DataFusionError::Collection(errors) if !errors.is_empty() => recover(&errors[0]),
        DataFusionError::SchemaError(cause, _) => match &**cause {
            SchemaError::FieldNotFound {
                field,
                valid_fields,
            } => unknown_column(field, valid_fields),
            other => Error::invalid(other),
        },
        DataFusionError::ArrowError(cause, _) => Error::invalid(cause),
        DataFusionError::Plan(cause) => {
            let unknown = cause.starts_with("Invalid function");
            let kind = if unknown {
                ErrorKind::NotFound
            } else {
                ErrorKind::InvalidInput
            };
            Error::new(
                kind,
                without_backtrace(cause).replace("Invalid function", "unknown function"),
            )
        }
        DataFusionError::Execution(cause) => Error::invalid(without_backtrace(cause)),
        DataFusionError::NotImplemented(cause) => Error::unsupported(without_backtrace(cause)),
        DataFusionError::ResourcesExhausted(cause) => Error::limit(without_backtrace(cause)),
        other @ DataFusionError::SQL(..) => Error::invalid(other.strip_backtrace()),
        other => Error::internal(other.strip_backtrace()),
    }
}

pub(crate) fn several_rows() -> Error {
    Error::invalid("more than one row returned by a subquery used as an expression")
}

fn without_backtrace(message: &str) -> &str {
    let mut parts = message.split(DataFusionError::BACK_TRACE_SEP);
    parts.next().unwrap_or(message)
}

fn unknown_column(column: &Column, known: &[Column]) -> Error {
    let near = suggestion(
        &column.name,
        known.iter().map(|column| column.name.as_str()),
    );
    Error::not_found(format!("unknown column {}{near}", column.flat_name()))
}

/// As [`recover`], and shows where in `sql` the cause lies if DataFusion knows.
pub(crate) fn locate(error: &DataFusionError, sql: &str) -> Error {
    let first = error.iter().next().unwrap_or(error);
    let mut recovered = recover(first);
    if let Some(span) = first.diagnostic().and_then(|diagnostic| diagnostic.span) {
        recovered.message += &point_at(sql, span.start.line, span.start.column);
    }
    recovered
}

pub(crate) fn syntax_error(sql: &str, error: &ParserError) -> Error {
    let (ParserError::ParserError(message) | ParserError::TokenizerError(message)) = error else {
        return Error::limit("the query nests too deeply (limits.sql_depth)");
    };
    let placed = message
        .rsplit_once(" at Line: ")
        .and_then(|(cause, place)| {
            let (line, column) = place.split_once(", Column: ")?;
            let place = point_at(sql, line.parse().ok()?, column.parse().ok()?);
            Some(format!("{cause}{place}"))
        });
    Error::invalid(format!(
        "syntax error: {}",
        placed.as_ref().unwrap_or(message)
    ))
}

/// Two lines to append to a message: the text around a place, and a caret beneath it.
pub(crate) fn point_at(sql: &str, line: u64, column: u64) -> String {
    const AROUND: usize = 50;
    let Some(text) = (line.checked_sub(1)).and_then(|line| sql.lines().nth(line as usize)) else {
        return String::new();
    };
    let column = (column as usize).saturating_sub(1);
    let skipped = column.saturating_sub(AROUND);
    let shown = text.chars().skip(skipped).take(2 * AROUND);
    let shown: String = shown.map(|c| if c == '\t' { ' ' } else { c }).collect();
    let label = format!("LINE {line}: {}", if skipped > 0 { "…" } else { "" });
    let indent = " ".repeat(label.chars().count() + column - skipped);
    format!("\n{label}{}\n{indent}^", printable(&shown))
}
