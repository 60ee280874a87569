//! How faithfully a database tests one column.

use std::collections::BTreeMap;

/// The SQL that stands for a column in each kind of test. Without one, the test is not sent.
#[derive(Clone, Debug, Default)]
pub(crate) struct Operand {
    /// For any comparison.
    pub order: Option<Form>,
    /// For equality, where it lets an index serve that `order` would not.
    pub equal: Option<Form>,
    pub like: Option<Form>,
    pub null: Option<Form>,
    /// Holds for rows that only the agent can judge, such as those whose value is not of the
    /// column's type. No test may drop them.
    pub strays: Option<String>,
    /// The same for functions of the column, by their names.
    pub of_functions: BTreeMap<&'static str, Operand>,
}

#[derive(Clone, Debug)]
pub(crate) struct Form {
    pub sql: String,
    pub fit: Fit,
    /// The column's character set may lack other characters, or order them otherwise.
    pub ascii_only: bool,
    /// What to cast a list of values to, where the database searches only a list of its own type fast.
    pub list_type: Option<&'static str>,
}

/// The rows that a test keeps in the database, against those that it keeps in geofed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fit {
    Exact,
    /// The test and its negation may both keep more.
    Superset,
    /// The test may keep more, so its negation would lose rows.
    Wider,
}

impl Form {
    pub(crate) fn new(sql: impl Into<String>, fit: Fit) -> Self {
        Self {
            sql: sql.into(),
            fit,
            ascii_only: false,
            list_type: None,
        }
    }

    pub(crate) fn exact(sql: impl Into<String>) -> Self {
        Self::new(sql, Fit::Exact)
    }
}

impl Operand {
    /// For a column that the database compares as geofed does.
    pub(crate) fn faithful(sql: &str) -> Self {
        Self {
            order: Some(Form::exact(sql)),
            ..Self::opaque(sql)
        }
    }

    /// For a column of which the database can tell only whether it is NULL.
    pub(crate) fn opaque(sql: &str) -> Self {
        Self {
            null: Some(Form::exact(sql)),
            ..Self::default()
        }
    }
}
