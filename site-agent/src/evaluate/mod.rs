//! Evaluates the protocol's expressions on batches of tuples.
//!
//! An expression is first checked by a [`Scope`]. After that, evaluating it fails only on a value.

mod compare;
mod rows;
mod scope;
mod shapes;
mod slices;

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, StringArray, UInt32Array,
};
use arrow::compute::{interleave, is_null, not, take};
use arrow::datatypes::DataType;
use geofed_shared::function::{Call, Meaning};
use geofed_shared::geometry::boxes_to_array;
use geofed_shared::interrupt::in_parallel;
use geofed_shared::protocol::Expr;
use geofed_shared::types::time::Zone;
use geofed_shared::types::{Type, convert};
use geofed_shared::{Error, Result};

pub(crate) use compare::{common_type, comparable, ordered, row_keys};
pub(crate) use rows::{Block, Rows, add_argument, add_leaves, array_bytes};
pub(crate) use scope::Scope;
pub(crate) use shapes::Shapes;
pub(crate) use slices::slices;

/// Tests on shapes that one core takes at a time. Fewer balance better, and cost more to hand out.
const TESTS_AT_ONCE: usize = 16;

/// A value for each tuple.
pub(crate) fn evaluate(expr: &Expr, rows: &Rows) -> Result<ArrayRef> {
    let array = values(expr, rows)?;
    if array.len() == rows.len() {
        return Ok(array);
    }
    Ok(take(&array, &UInt32Array::from(vec![0; rows.len()]), None)?)
}

/// The tuples for which all the conditions are true.
pub(crate) fn keep(rows: Rows, conditions: &[Expr]) -> Result<Rows> {
    if conditions.is_empty() {
        return Ok(rows);
    }
    let passes = passing(&rows, conditions)?;
    Ok(rows.retain(|tuple| passes[tuple]))
}

/// For each tuple, whether all the conditions are true. Each sees only the tuples that passed the
/// ones before it.
pub(crate) fn passing(rows: &Rows, conditions: &[Expr]) -> Result<Vec<bool>> {
    let mut passes = vec![true; rows.len()];
    for condition in conditions {
        let left = rows.clone().retain(|tuple| passes[tuple]);
        let mut open = passes.iter_mut().filter(|passes| **passes);
        for range in slices(&left, [condition])? {
            for (value, passes) in truth(condition, &left.slice(range))?.iter().zip(&mut open) {
                *passes = value == Some(true);
            }
        }
    }
    Ok(passes)
}

fn truth(expr: &Expr, rows: &Rows) -> Result<BooleanArray> {
    Ok(convert(&evaluate(expr, rows)?, &DataType::Boolean)?
        .as_boolean()
        .clone())
}

/// A value for each tuple, or one for them all.
fn values(expr: &Expr, rows: &Rows) -> Result<ArrayRef> {
    match rows.stored(expr) {
        Some((array, None)) => return Ok(Arc::clone(array)),
        Some((array, Some(picks))) => return Ok(take(array, picks, None)?),
        None => {}
    }
    // Arithmetic on `numeric` takes far longer than finding the values that recur.
    let is_slow = matches!(expr, Expr::Call(call, _) if call.returns == Type::Numeric);
    let distinct = rows
        .distinct([expr])
        .or_else(|| is_slow.then(|| rows.distinct_values(expr))?);
    if let Some((distinct, positions)) = distinct {
        return Ok(take(&evaluate(expr, &distinct)?, &positions, None)?);
    }
    Ok(match expr {
        Expr::Column { .. } | Expr::Oid(_) | Expr::Exact(_) | Expr::Function(..) => {
            return Err(Error::internal(format_args!(
                "{expr} was not bound or not read"
            )));
        }
        Expr::Literal(value) => value.to_array(),
        Expr::Compare(comparison, left, right) => Arc::new(compare::compare(
            *comparison,
            &values(left, rows)?,
            &values(right, rows)?,
        )?),
        Expr::In(value, list) => Arc::new(compare::among(&values(value, rows)?, list)?),
        Expr::Like {
            value,
            pattern,
            ignore_case,
        } => {
            let text = convert(&values(value, rows)?, &DataType::Utf8)?;
            let call = Call::exact(
                if *ignore_case { "~~*" } else { "~~" },
                &[Type::Text, Type::Text],
                Zone::utc(),
            )?;
            let length = text.len();
            call.evaluate(
                &[text, Arc::new(StringArray::from(vec![pattern.as_str()]))],
                length,
            )?
        }
        Expr::IsNull(value) => Arc::new(is_null(&values(value, rows)?)?),
        Expr::Not(value) => Arc::new(not(&truth(value, rows)?)?),
        Expr::And(terms) => Arc::new(connect(terms, false, rows)?),
        Expr::Or(terms) => Arc::new(connect(terms, true, rows)?),
        Expr::Case(parts) => first_that_applies(parts.chunks(2), rows)?,
        Expr::Coalesce(values) => first_that_applies(values.chunks(1), rows)?,
        // Many tuples share a shape, which is then read and indexed once for them all.
        _ if let Some((exact, [a, b])) = distance(expr) => {
            let (a, b) = (Shapes::of(a, rows)?, Shapes::of(b, rows)?);
            let (a, b) = (a.reader()?, b.reader()?);
            let distances = in_parallel(rows.len(), TESTS_AT_ONCE, |tuple| {
                match (a.get(tuple)?, b.get(tuple)?) {
                    (Some(a), Some(b)) if exact => a.distance(&b),
                    (Some(a), Some(b)) => a.knn_distance(&b),
                    _ => Ok(None),
                }
            });
            Arc::new(Float64Array::from(distances?))
        }
        Expr::Call(call, arguments) => {
            let arguments: Vec<_> = arguments
                .iter()
                .map(|argument| values(argument, rows))
                .collect::<Result<_>>()?;
            let is_constant = arguments.iter().all(|argument| argument.len() == 1);
            call.evaluate(
                &arguments,
                if is_constant {
                    rows.len().min(1)
                } else {
                    rows.len()
                },
            )?
        }
        Expr::Relate(predicate, a, b) => {
            let (a, b) = (Shapes::of(a, rows)?, Shapes::of(b, rows)?);
            let (a, b) = (a.reader()?, b.reader()?);
            let holds = in_parallel(rows.len(), TESTS_AT_ONCE, |tuple| {
                match (a.get(tuple)?, b.get(tuple)?) {
                    (Some(a), Some(b)) => predicate.holds(&a, &b).map(Some),
                    _ => Ok(None),
                }
            });
            Arc::new(BooleanArray::from(holds?))
        }
        Expr::Bbox(shape) => {
            let shapes = Shapes::of(shape, rows)?;
            let shapes = shapes.reader()?;
            boxes_to_array(
                (0..rows.len())
                    .map(|tuple| shapes.bbox(tuple))
                    .collect::<Result<Vec<_>>>()?,
            )
        }
        Expr::InnerBox(shape) => {
            let shapes = Shapes::of(shape, rows)?;
            let shapes = shapes.reader()?;
            let boxes = in_parallel(rows.len(), TESTS_AT_ONCE, |tuple| {
                Ok(shapes.get(tuple)?.map(|shape| shape.inner_box()))
            });
            boxes_to_array(boxes?)
        }
        Expr::Size(shape) => {
            let shapes = Shapes::of(shape, rows)?;
            let shapes = shapes.reader()?;
            let size = |tuple| {
                shapes
                    .bytes(tuple)
                    .map(|bytes| u32::try_from(bytes.len()).unwrap_or(u32::MAX))
            };
            Arc::new((0..rows.len()).map(size).collect::<UInt32Array>())
        }
    })
}

/// If it is the least distance between the shapes of two inputs: whether it is exact, and those shapes.
fn distance(expr: &Expr) -> Option<(bool, &[Expr; 2])> {
    let Expr::Call(call, arguments) = expr else {
        return None;
    };
    let (Meaning::Distance { exact }, shapes) =
        (call.function.properties.meaning?, arguments.as_array()?)
    else {
        return None;
    };
    let is_of_one = |shape: &Expr| shape.inputs().len() == 1;
    shapes.iter().all(is_of_one).then_some((exact, shapes))
}

/// AND or OR, by the value that decides it. A term is not evaluated for a tuple that is decided,
/// so an earlier term can guard a later one from a value that it would fail on.
fn connect(terms: &[Expr], decisive: bool, rows: &Rows) -> Result<BooleanArray> {
    let mut results = vec![Some(!decisive); rows.len()];
    let mut open: Vec<u32> = (0..rows.len() as u32).collect();
    for term in terms {
        let undecided = if open.len() == rows.len() {
            rows.clone()
        } else {
            rows.pick(open.clone())
        };
        for (&tuple, value) in open.iter().zip(&truth(term, &undecided)?) {
            if value != Some(!decisive) {
                results[tuple as usize] = value;
            }
        }
        open.retain(|&tuple| results[tuple as usize] != Some(decisive));
    }
    Ok(results.into())
}

/// CASE or COALESCE. A branch is a condition and its result, or a value that applies unless it is
/// NULL. Neither is evaluated for a tuple that an earlier branch took.
fn first_that_applies<'a>(
    branches: impl Iterator<Item = &'a [Expr]>,
    rows: &Rows,
) -> Result<ArrayRef> {
    let (mut results, mut sources) = (Vec::new(), vec![(0, 0); rows.len()]);
    let mut open: Vec<u32> = (0..rows.len() as u32).collect();
    for branch in branches {
        let mut taken = std::mem::take(&mut open);
        if let [condition, _] = branch {
            let holds = truth(condition, &rows.pick(taken.clone()))?;
            let mut holds = holds.iter();
            open.extend(taken.extract_if(.., |_| holds.next() != Some(Some(true))));
        }
        let Some(result) = branch.last() else {
            continue;
        };
        let values = evaluate(result, &rows.pick(taken.clone()))?;
        let nulls = values.logical_nulls().filter(|_| branch.len() == 1);
        for (position, tuple) in taken.into_iter().enumerate() {
            sources[tuple as usize] = (results.len(), position);
            open.extend(
                nulls
                    .as_ref()
                    .is_some_and(|nulls| nulls.is_null(position))
                    .then_some(tuple),
            );
        }
        results.push(values);
    }
    let common = scope::of_branches(results.iter().map(|values| values.data_type().clone()))?;
    let results: Vec<_> = results
        .iter()
        .map(|values| convert(values, &common))
        .collect::<Result<_>>()?;
    Ok(interleave(
        &results.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
        &sources,
    )?)
}
