//! What the line editor needs to know of SQL: when a statement has ended, what Tab offers, and what a
//! function takes.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use geofed_shared::function;
use geofed_shared::protocol::v1::ListTablesResponse;
use geofed_shared::serving::printable;
use itertools::Itertools;
use parking_lot::Mutex;
use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper};

use geofed_sql::Cursor;
use geofed_sql::quoted;

#[derive(Default, Helper)]
pub(super) struct Editing {
    pub(super) names: Names,
}

/// The tables, columns and functions that can be completed.
#[derive(Clone)]
pub(super) struct Names(Arc<Mutex<BTreeSet<String>>>);

impl Default for Names {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(
            geofed_sql::function_names()
                .into_iter()
                .map(|name| name + "(")
                .collect(),
        )))
    }
}

impl Names {
    pub(super) fn learn(&self, listing: &ListTablesResponse) {
        let mut names = self.0.lock();
        for table in &listing.tables {
            let columns = table
                .columns
                .iter()
                .map(|column| quoted(&column.name).into_owned());
            names.extend(
                columns
                    .chain([table.sql_name.clone()])
                    .filter(|name| printable(name) == *name),
            );
        }
    }

    /// Where the name at the end of `line` begins, and the names that it could be.
    fn complete(&self, line: &str) -> (usize, Vec<String>) {
        let before =
            line.trim_end_matches(|c: char| c.is_alphanumeric() || matches!(c, '_' | '.' | '"'));
        let names = self.0.lock();
        let from = |start: usize| {
            let typed = line[start..].replace('"', "").to_lowercase();
            let fits = |name: &&String| name.replace('"', "").to_lowercase().starts_with(&typed);
            (
                start,
                names.iter().filter(fits).cloned().collect::<Vec<_>>(),
            )
        };
        match (from(before.len()), line.rfind('.')) {
            // What precedes the dot is no site, so it is an alias.
            ((start, found), Some(dot)) if found.is_empty() && dot >= start => from(dot + 1),
            (completion, _) => completion,
        }
    }
}

impl Completer for Editing {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(self.names.complete(line.get(..cursor).unwrap_or(line)))
    }
}

/// The overloads of a function, a line each, which are shown and never inserted.
pub(super) struct Signatures(String);

impl Hint for Signatures {
    fn display(&self) -> &str {
        &self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for Editing {
    type Hint = Signatures;

    fn hint(&self, line: &str, cursor: usize, _: &Context<'_>) -> Option<Signatures> {
        signatures(line).filter(|_| cursor == line.len())
    }
}

impl Highlighter for Editing {
    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        format!("\x1b[2m{hint}\x1b[0m").into()
    }
}

/// Those of the function whose opening bracket ends the line.
fn signatures(line: &str) -> Option<Signatures> {
    const MOST_SHOWN: usize = 6;
    let name = line
        .strip_suffix('(')?
        .rsplit(|c: char| !c.is_alphanumeric() && c != '_')
        .next()?;
    let overloads = function::named(&name.to_lowercase())
        .iter()
        .filter(|function| !function.properties.is_internal);
    let lines = overloads
        .take(MOST_SHOWN)
        .map(|function| format!("\n  {function} → {}", function.signature.result()))
        .join("");
    (!lines.is_empty()).then_some(Signatures(lines))
}

impl Validator for Editing {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let input = context.input();
        Ok(
            match input.trim_start().starts_with('\\') || statements(input).1 {
                true => ValidationResult::Valid(None),
                false => ValidationResult::Incomplete,
            },
        )
    }
}

/// The statements of `input`, and whether the last has its semicolon.
pub(super) fn statements(input: &str) -> (Vec<&str>, bool) {
    let tokens = match Tokenizer::new(&PostgreSqlDialect {}, input).tokenize_with_location() {
        Ok(tokens) => tokens,
        // An open quote or comment wants more lines. Any other fault is the coordinator's to explain.
        Err(fault) => {
            return (
                vec![input],
                !fault.message.contains("Unterminated") && !fault.message.contains("EOF"),
            );
        }
    };
    let mut cursor = Cursor::new(input);
    let (mut statements, mut start) = (Vec::new(), None);
    for token in tokens {
        match token.token {
            Token::Whitespace(_) => {}
            Token::SemiColon => statements.extend(
                start
                    .take()
                    .map(|start| &input[start..cursor.seek(token.span.start)]),
            ),
            _ => start = start.or_else(|| Some(cursor.seek(token.span.start))),
        }
    }
    statements.extend(start.map(|start| &input[start..]));
    (statements, start.is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_bare_semicolon_ends_a_statement() {
        assert_eq!(
            statements("SELECT 'é;';\n SELECT 2 ; -- a;b"),
            (vec!["SELECT 'é;'", "SELECT 2 "], true)
        );
        assert_eq!(statements(" "), (vec![], true));
        for open in [
            "SELECT 1",
            "SELECT ';",
            "SELECT 1 -- ;",
            "SELECT 1 /* ;",
            "SELECT \"a;",
        ] {
            assert!(!statements(open).1, "{open}");
        }
    }

    #[test]
    fn an_opening_bracket_shows_what_the_function_takes() {
        let shown = |line| signatures(line).map(|signatures| signatures.0);
        assert_eq!(
            shown("SELECT (ST_Subdivide(").unwrap(),
            "\n  st_subdivide(geom geometry [, maxvertices integer] [, gridsize double precision]) → setof geometry"
        );
        assert_eq!(
            [shown("SELECT ST_Subdivide(geom"), shown("WHERE id IN (")],
            [None, None]
        );
    }

    #[test]
    fn tab_offers_tables_columns_and_functions() {
        let names = Names::default();
        names
            .0
            .lock()
            .extend(["hydro.lakes", "hydro.\"Old rivers\"", "geom"].map(String::from));
        for (line, start, name) in [
            ("FROM hydro.l", 5, "hydro.lakes"),
            ("FROM hydro.o", 5, "hydro.\"Old rivers\""),
            ("SELECT (l.geom", 10, "geom"),
            ("WHERE ST_DWi", 6, "st_dwithin("),
        ] {
            let (at, found) = names.complete(line);
            assert_eq!((at, found[0].as_str()), (start, name));
        }
    }
}
