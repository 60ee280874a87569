//! Writes statements. Names are always quoted and values always bound, so both stay text.

mod box_columns;
mod condition;
mod integer_key;
mod operand;

use geofed_shared::protocol::{Oid, Value};

pub(super) use box_columns::BoxColumns;
pub(super) use condition::push_down;
pub(super) use integer_key::IntegerKey;
pub(super) use operand::{Fit, Form, Operand};

use super::relation::Relation;
use crate::source::quadtree::SideTables;

/// How one kind of database spells what all of them can do.
pub(crate) trait Dialect: SideTables + Send + Sync {
    fn quote(&self, name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    /// Parameters are numbered from 1, in the order in which they stand.
    fn placeholder(&self, _number: usize, _parameter: &Parameter) -> String {
        "?".into()
    }

    fn as_text(&self, sql: &str) -> String;

    /// A test that `operand` is among the values, which are of one type.
    fn one_of(&self, operand: &Form, values: Vec<Value>, select: &mut Select) -> String;

    /// Whether a statement can take these values in its lists, and the keys of a fetch besides.
    fn can_list(&self, _values: &mut dyn Iterator<Item = &Value>) -> bool {
        true
    }

    /// Keeps each row with about this chance.
    fn sample(&self, fraction: f64, select: &mut Select);
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Parameter {
    One(Value),
    /// Not empty, and of one type.
    List(Vec<Value>),
    /// For a database with a type of its own for where a row lies.
    Places(Vec<Oid>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Statement {
    pub text: String,
    pub parameters: Vec<Parameter>,
    /// A scan would test each row against thousands of values, whatever the planner estimates.
    pub shuns_scans: bool,
}

impl Statement {
    /// The text has the database's own placeholders.
    pub(crate) fn new(text: impl Into<String>, values: impl IntoIterator<Item = Value>) -> Self {
        Self {
            parameters: values.into_iter().map(Parameter::One).collect(),
            ..text.into().into()
        }
    }
}

/// Columns of numbers as a JSON array of rows, for a database that binds no arrays.
pub(super) fn json_of_rows(columns: &[(&str, Vec<i64>)]) -> Value {
    let rows = columns.first().map_or(0, |(_, values)| values.len());
    let row = |row| {
        columns
            .iter()
            .filter_map(|(_, values)| values.get(row))
            .collect::<Vec<&i64>>()
    };
    Value::Text(serde_json::to_string(&(0..rows).map(row).collect::<Vec<_>>()).unwrap_or_default())
}

impl<T: Into<String>> From<T> for Statement {
    fn from(text: T) -> Self {
        Self {
            text: text.into(),
            ..Self::default()
        }
    }
}

/// Stands on both sides of a parameter's index until the statement is finished. No name holds it.
const MARK: char = '\0';

/// A statement on one table in the making.
pub(crate) struct Select<'a> {
    pub dialect: &'static dyn Dialect,
    pub relation: &'a Relation,
    /// Calls the table `t`.
    pub from: String,
    pub conditions: Vec<String>,
    pub shuns_scans: bool,
    parameters: Vec<Parameter>,
}

impl<'a> Select<'a> {
    pub(crate) fn new(dialect: &'static dyn Dialect, relation: &'a Relation) -> Self {
        let from = format!("{} t", relation.sql);
        Self {
            dialect,
            relation,
            from,
            conditions: Vec::new(),
            shuns_scans: false,
            parameters: Vec::new(),
        }
    }

    /// Text that stands for the parameter, to be used anywhere in this statement, or not at all.
    pub(crate) fn bind(&mut self, parameter: Parameter) -> String {
        self.parameters.push(parameter);
        format!("{MARK}{}{MARK}", self.parameters.len() - 1)
    }

    pub(crate) fn bind_value(&mut self, value: Value) -> String {
        self.bind(Parameter::One(value))
    }

    pub(crate) fn listed_values(&self) -> impl Iterator<Item = &Value> {
        self.parameters
            .iter()
            .flat_map(|parameter| match parameter {
                Parameter::List(values) => values.as_slice(),
                _ => &[],
            })
    }

    /// The condition must bind tighter than AND.
    pub(crate) fn and(&mut self, condition: String) {
        self.conditions.push(condition);
    }

    /// Numbers the parameters that `text` uses.
    pub(crate) fn statement(&self, text: &str) -> Statement {
        let mut statement = Statement {
            shuns_scans: self.shuns_scans,
            ..Statement::default()
        };
        for (position, piece) in text.split(MARK).enumerate() {
            let index = piece.parse::<usize>().ok().filter(|_| position % 2 == 1);
            match index.and_then(|index| self.parameters.get(index)) {
                Some(parameter) => {
                    statement.parameters.push(parameter.clone());
                    statement.text += &self
                        .dialect
                        .placeholder(statement.parameters.len(), parameter);
                }
                None => statement.text += piece,
            }
        }
        statement
    }

    pub(crate) fn finish(&self, fields: &[String], limit: Option<u64>) -> Statement {
        let fields = if fields.is_empty() {
            "1".into()
        } else {
            fields.join(", ")
        };
        let mut text = format!("SELECT {fields} FROM {}", self.from);
        if !self.conditions.is_empty() {
            text += &format!(" WHERE {}", self.conditions.join(" AND "));
        }
        if let Some(limit) = limit {
            text += &format!(" LIMIT {}", limit.min(i64::MAX as u64));
        }
        self.statement(&text)
    }
}

/// The fields that a statement selects, each once.
#[derive(Debug, Default)]
pub(crate) struct Fields(pub Vec<String>);

impl Fields {
    /// Adds the field if it is new.
    pub(crate) fn position(&mut self, sql: &str) -> usize {
        self.0
            .iter()
            .position(|field| field == sql)
            .unwrap_or_else(|| {
                self.0.push(sql.into());
                self.0.len() - 1
            })
    }
}
