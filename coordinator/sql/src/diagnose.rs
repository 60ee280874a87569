//! Errors that point at their place in the SQL.

use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::Location;
use geofed_shared::serving::printable;
use geofed_shared::{Error, SqlState};

use crate::Cursor;

/// Adds a place to an error, unless the place is unknown.
pub(crate) fn located(mut error: Error, sql: &str, place: Location) -> Error {
    if place.line > 0 {
        let characters = sql[..Cursor::new(sql).seek(place)].chars().count();
        error.position = u32::try_from(characters + 1)
            .ok()
            .and_then(std::num::NonZeroU32::new);
        error.message += &point_at(sql, place.line, place.column);
    }
    error
}

pub(crate) fn syntax_at(cause: &str, sql: &str, place: Location) -> Error {
    located(
        SqlState::SYNTAX_ERROR.error(format!("syntax error: {cause}")),
        sql,
        place,
    )
}

/// The parser's message, and the place that it names at its end.
pub(crate) fn place_of(error: &ParserError) -> Option<(&str, Location)> {
    let (ParserError::ParserError(message) | ParserError::TokenizerError(message)) = error else {
        return None;
    };
    let placed = message
        .rsplit_once(" at Line: ")
        .and_then(|(cause, place)| {
            let (line, column) = place.split_once(", Column: ")?;
            Some((
                cause,
                Location::new(line.parse().ok()?, column.parse().ok()?),
            ))
        });
    Some(placed.unwrap_or((message, Location::empty())))
}

pub(crate) fn syntax_error(sql: &str, error: &ParserError) -> Error {
    match place_of(error) {
        Some((cause, place)) => syntax_at(cause, sql, place),
        None => Error::limit("the query nests too deeply (limits.sql_depth)"),
    }
}

/// Two lines to append to a message: the text around a place, and a caret beneath it.
fn point_at(sql: &str, line: u64, column: u64) -> String {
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
