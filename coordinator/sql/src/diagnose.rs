//! DataFusion's and the parser's errors, put as one message that points at its place in the SQL.

use datafusion::common::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;
use geofed_logical::error::recover;
use geofed_shared::Error;
use geofed_shared::serving::printable;

/// As [`recover`], and shows where in `sql` the cause lies if DataFusion knows.
pub fn locate(error: &DataFusionError, sql: &str) -> Error {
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
