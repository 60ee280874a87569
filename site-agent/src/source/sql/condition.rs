//! Sends a condition to the database as far as it means the same there, or keeps more rows.
//!
//! A WHERE keeps the rows for which it is true, so NOT can be moved down to the single tests. There
//! each column's [`Operand`] says whether the test, negated or not, may go.

use std::ops::RangeInclusive;

use arrow::array::Array;
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use geofed_shared::protocol::{Comparison, Expr, Value};
use geofed_shared::types::numeric::Numeric;

use super::{Fit, Form, Operand, Select};
use crate::source::database::MICROS_A_DAY;
use crate::source::stored::StoredTable;

/// SQLite refuses an expression of more than 1,000 levels, and each term of a list is one.
const MOST_TESTS: usize = 200;

/// The years 1000 to 9999, which every database takes, in days since 1970.
const DAYS: RangeInclusive<i64> = -354_285..=2_932_896;

/// Adds what it can of the conjunct to `select`, and says whether that is all of its meaning.
pub(crate) fn push_down(conjunct: &Expr, table: &StoredTable, select: &mut Select) -> bool {
    let mut writer = Writer {
        table,
        select,
        tests: 0,
    };
    let Some(test) = writer.condition(conjunct, false) else {
        return false;
    };
    select.and(test.sql);
    test.exact
}

struct Test {
    sql: String,
    exact: bool,
}

/// A column, or a function of one that keeps its type.
#[derive(Clone, Copy)]
struct Tested<'a> {
    sql: &'a str,
    data_type: &'a DataType,
    operand: &'a Operand,
}

struct Writer<'a, 'b> {
    table: &'a StoredTable,
    select: &'a mut Select<'b>,
    tests: usize,
}

impl<'a> Writer<'a, '_> {
    fn condition(&mut self, expr: &Expr, negated: bool) -> Option<Test> {
        if let Some((column, comparison, number)) = expr.exact_comparison() {
            return self.compare_exactly(column, comparison, &number, negated);
        }
        match expr {
            Expr::Not(inner) => self.condition(inner, !negated),
            Expr::And(terms) => self.list(terms, negated, !negated),
            Expr::Or(terms) => self.list(terms, negated, negated),
            Expr::Column { .. } => {
                self.compare(expr, Comparison::Eq, &Value::Boolean(true), negated)
            }
            Expr::Compare(comparison, left, right) => match (&**left, &**right) {
                (column, Expr::Literal(value)) => self.compare(column, *comparison, value, negated),
                (Expr::Literal(value), column) => {
                    self.compare(column, comparison.converse(), value, negated)
                }
                _ => None,
            },
            Expr::In(column, values) => self.among(column, values, negated),
            // Databases differ on escapes, and on the case of letters outside ASCII.
            Expr::Like {
                value,
                pattern,
                ignore_case: false,
            } if !pattern.contains('\\') => {
                let column = self.column(value)?;
                let pattern = [conform(Value::Text(pattern.clone()), column.data_type)?];
                let form = usable(&column.operand.like, &pattern, negated)?;
                let [pattern] = pattern.map(|pattern| self.select.bind_value(pattern));
                self.test(
                    column,
                    form,
                    format!("{} LIKE {pattern}", form.sql),
                    negated,
                )
            }
            Expr::IsNull(column) => {
                let column = self.column(column)?;
                let form = usable(&column.operand.null, &[], negated)?;
                self.test(column, form, format!("{} IS NULL", form.sql), negated)
            }
            _ => None,
        }
    }

    /// Where `all` terms must hold, those that cannot go are left out. Where any may, all must go.
    fn list(&mut self, terms: &[Expr], negated: bool, all: bool) -> Option<Test> {
        let tests: Vec<_> = terms
            .iter()
            .filter_map(|term| self.condition(term, negated))
            .collect();
        let whole = tests.len() == terms.len();
        let sql: Vec<_> = tests.iter().map(|test| test.sql.as_str()).collect();
        (!tests.is_empty() && (all || whole)).then(|| Test {
            sql: format!("({})", sql.join(if all { " AND " } else { " OR " })),
            exact: whole && tests.iter().all(|test| test.exact),
        })
    }

    fn compare(
        &mut self,
        column: &Expr,
        comparison: Comparison,
        value: &Value,
        negated: bool,
    ) -> Option<Test> {
        let column = self.column(column)?;
        let value = conform(value.clone(), column.data_type)?;
        // An index may round a number that its column cannot hold, and then find other rows.
        let (operator, value) = match (
            operator(comparison, negated),
            floor(&value, column.data_type),
        ) {
            (operator, None) => (operator, [value]),
            ("<" | "<=", Some(floor)) => ("<=", [floor]),
            (">" | ">=", Some(floor)) => (">", [floor]),
            _ => return None,
        };
        let equal = usable(&column.operand.equal, &value, false).filter(|_| operator == "=");
        let form = equal.or(usable(&column.operand.order, &value, false))?;
        let [value] = value.map(|value| self.select.bind_value(value));
        self.test(
            column,
            form,
            format!("{} {operator} {value}", form.sql),
            false,
        )
    }

    fn compare_exactly(
        &mut self,
        column: &Expr,
        comparison: Comparison,
        number: &Numeric,
        negated: bool,
    ) -> Option<Test> {
        let (column, scale) = (self.column(column)?, i8::try_from(number.scale()?).ok()?);
        let value = Value::Decimal {
            value: number.to_scaled(DECIMAL128_MAX_PRECISION, scale).ok()?,
            scale,
        };
        let value = self.select.bind_value(conform(
            value,
            &DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale),
        )?);
        let sql = format!("{} {} {value}", column.sql, operator(comparison, negated));
        self.test(column, &Form::exact(column.sql), sql, false)
    }

    fn among(&mut self, column: &Expr, array: &dyn Array, negated: bool) -> Option<Test> {
        let column = self.column(column)?;
        // A list is searched by hashing only if it is of the column's type, which floats defy.
        let same_kind = column.data_type.is_integer() == array.data_type().is_integer();
        if column.data_type.is_floating() || !same_kind || negated && array.logical_null_count() > 0
        {
            return None;
        }
        let mut values = Vec::with_capacity(array.len());
        for row in 0..array.len() {
            match (Value::from_array(array, row)?, column.data_type) {
                (Value::Null(_), _) => {}
                (Value::Int(value), DataType::Int16) if i16::try_from(value).is_err() => {}
                (Value::Int(value), DataType::Int32) if i32::try_from(value).is_err() => {}
                (value, data_type) if floor(&value, data_type).is_some() => return None,
                (value, data_type) => values.push(conform(value, data_type)?),
            }
        }
        let equal = usable(&column.operand.equal, &values, negated);
        let form = equal
            .or(usable(&column.operand.order, &values, negated))
            .filter(|_| !values.is_empty())?;
        let dialect = self.select.dialect;
        if !dialect.can_list(&mut self.select.listed_values().chain(&values)) {
            return None;
        }
        let sql = dialect.one_of(form, values, self.select);
        self.test(column, form, sql, negated)
    }

    /// `None` also if analysts do not see the column as it is stored.
    fn column(&self, expr: &Expr) -> Option<Tested<'a>> {
        if let Expr::Call(call, arguments) = expr
            && let [argument] = &arguments[..]
        {
            let column = self.column(argument)?;
            let operand = column.operand.of_functions.get(call.function.name)?;
            return Some(Tested { operand, ..column });
        }
        let Expr::Column { name, .. } = expr else {
            return None;
        };
        let column = self.table.relation.column(name).ok()?;
        (self.table.table.column(name)?.data_type == column.data_type).then_some(Tested {
            sql: &column.sql,
            data_type: &column.data_type,
            operand: &column.operand,
        })
    }

    fn test(&mut self, column: Tested, form: &Form, sql: String, negated: bool) -> Option<Test> {
        self.tests += 1;
        let sql = if negated { format!("NOT ({sql})") } else { sql };
        (self.tests <= MOST_TESTS).then(|| match &column.operand.strays {
            Some(strays) => Test {
                sql: format!("({sql} OR {strays})"),
                exact: false,
            },
            None => Test {
                sql,
                exact: form.fit == Fit::Exact,
            },
        })
    }
}

fn operator(comparison: Comparison, negated: bool) -> &'static str {
    match (comparison, negated) {
        (Comparison::Eq, false) | (Comparison::NotEq, true) => "=",
        (Comparison::NotEq, false) | (Comparison::Eq, true) => "<>",
        (Comparison::Lt, false) | (Comparison::GtEq, true) => "<",
        (Comparison::LtEq, false) | (Comparison::Gt, true) => "<=",
        (Comparison::Gt, false) | (Comparison::LtEq, true) => ">",
        (Comparison::GtEq, false) | (Comparison::Lt, true) => ">=",
    }
}

fn usable<'a>(form: &'a Option<Form>, values: &[Value], negated: bool) -> Option<&'a Form> {
    let beyond_ascii = |value: &Value| matches!(value, Value::Text(text) if !text.is_ascii());
    form.as_ref().filter(|form| {
        let loses_rows = negated && form.fit == Fit::Wider;
        !(loses_rows || form.ascii_only && values.iter().any(beyond_ascii))
    })
}

/// The value as the database should get it, if it compares with such a column there as it does here.
fn conform(value: Value, column: &DataType) -> Option<Value> {
    /// Up to these, integers are exact as floats.
    const EXACT_IN_32_BITS: u64 = 1 << 24;
    const EXACT_IN_64_BITS: f64 = (1_u64 << 53) as f64;

    let fits = match (&value, column) {
        (&Value::Int(value), DataType::Float32 | DataType::Float64) => {
            return (value.unsigned_abs() <= EXACT_IN_32_BITS)
                .then_some(Value::Float(value as f64));
        }
        (Value::Int(_), DataType::Decimal128(..)) => true,
        (Value::Int(_), _) => column.is_integer(),
        (Value::Float(value), DataType::Float32 | DataType::Float64) => value.is_finite(),
        (Value::Float(value), _) => column.is_integer() && value.abs() < EXACT_IN_64_BITS,
        (Value::Decimal { scale, .. }, DataType::Decimal128(..)) => (0..=30).contains(scale),
        (Value::Text(text), DataType::Utf8) => !text.contains('\0'),
        (Value::Boolean(_), DataType::Boolean) | (Value::Bytes(_), DataType::Binary) => true,
        (&Value::Date(days), DataType::Date32) => DAYS.contains(&days.into()),
        (&Value::Timestamp { micros, utc }, DataType::Timestamp(_, zone)) => {
            utc == zone.is_some() && DAYS.contains(&micros.div_euclid(MICROS_A_DAY))
        }
        _ => false,
    };
    fits.then_some(value)
}

/// The number rounded down to the column's decimals, if it has more than those.
fn floor(value: &Value, column: &DataType) -> Option<Value> {
    match (value, column) {
        (Value::Float(value), _) if column.is_integer() && value.fract() != 0.0 => {
            Some(Value::Int(value.floor() as i64))
        }
        (&Value::Decimal { value, scale }, &DataType::Decimal128(_, own)) if scale > own => {
            let step = 10_i128.checked_pow((scale - own) as u32)?;
            (value % step != 0).then_some(Value::Decimal {
                value: value.div_euclid(step),
                scale: own,
            })
        }
        _ => None,
    }
}
