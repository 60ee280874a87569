//! The share of a table's rows that an attribute condition keeps.

use std::cmp::Ordering;

use geofed_shared::function::{self, Bounds};
use geofed_shared::geometry::{Bbox, Space, ewkb};
use geofed_shared::protocol::{ColumnStatistics, Comparison, Expr, Statistics, Value};

/// Guesses for where statistics say nothing.
const EQUAL: f64 = 0.02;
const OTHER: f64 = 0.25;

pub(super) fn selectivity(condition: &Expr, statistics: &Statistics) -> f64 {
    let column = |expr: &Expr| match expr {
        Expr::Column { name, .. } => statistics.column(name),
        _ => None,
    };
    let of = |term| selectivity(term, statistics);
    let share = match condition {
        _ if let Some((exact, comparison, number)) = condition.exact_comparison() => column(exact)
            .map_or(OTHER, |column| {
                compare(column, comparison, &Value::Float(number.to_float()))
            }),
        Expr::And(terms) => conjunction(&terms.iter().collect::<Vec<_>>(), statistics),
        Expr::Or(terms) => 1.0 - terms.iter().map(|term| 1.0 - of(term)).product::<f64>(),
        Expr::Not(term) => 1.0 - of(term),
        Expr::IsNull(value) => column(value).map_or(EQUAL, |column| column.null_fraction),
        Expr::In(value, list) => {
            let values = (0..list.len()).filter_map(|row| Value::from_array(list, row));
            values
                .map(|each| column(value).map_or(EQUAL, |column| equal(column, &each)))
                .sum()
        }
        Expr::Compare(comparison, left, right) => match (column(left), &**right) {
            (Some(column), Expr::Literal(value)) => compare(column, *comparison, value),
            _ if *comparison == Comparison::Eq => EQUAL,
            _ => OTHER,
        },
        Expr::Column { .. } => {
            column(condition).map_or(OTHER, |column| equal(column, &Value::Boolean(true)))
        }
        _ => OTHER,
    };
    share.clamp(0.0, 1.0)
}

/// Terms are taken as independent, but for two bounds on one column, which leave what lies between.
pub(super) fn conjunction(terms: &[&Expr], statistics: &Statistics) -> f64 {
    let mut shares: Vec<(Option<&Expr>, f64)> = Vec::new();
    for term in terms {
        let bounded = match term {
            Expr::Compare(comparison, column, _)
                if !matches!(comparison, Comparison::Eq | Comparison::NotEq) =>
            {
                Some(&**column)
            }
            _ => None,
        };
        let share = selectivity(term, statistics);
        match shares
            .iter_mut()
            .find(|(column, _)| column.is_some() && *column == bounded)
        {
            Some((_, both)) => *both = (*both + share - 1.0).max(*both * share * EQUAL),
            None => shares.push((bounded, share)),
        }
    }
    shares.iter().map(|(_, share)| share).product()
}

/// The column and the box, if a condition keeps only rows whose box meets a constant one.
pub(super) fn window(condition: &Expr) -> Option<(&str, Bbox)> {
    let Expr::Relate(predicate, shape, constant) = condition else {
        return None;
    };
    let (bytes, space) = match &**constant {
        Expr::Literal(Value::Geometry(bytes)) => (bytes, Space::Plane),
        Expr::Literal(Value::Geography(bytes)) => (bytes, Space::Sphere),
        _ => return None,
    };
    let (column, true) = shape_column(shape)? else {
        return None;
    };
    Some((
        column,
        predicate
            .box_filter()?
            .window(&ewkb::bbox(bytes, space).ok()?, space),
    ))
}

/// The column that a shape is made from, and whether it still lies about where that does.
pub(super) fn shape_column(shape: &Expr) -> Option<(&str, bool)> {
    match shape {
        Expr::Column { name, .. } => Some((name, true)),
        Expr::Function(_, arguments) | Expr::Call(_, arguments) => {
            let function = match shape {
                Expr::Function(name, _) => function::named(name).first()?,
                Expr::Call(call, _) => call.function,
                _ => return None,
            };
            let (column, in_place) =
                shape_column(arguments.first().filter(|_| function.is_spatial())?)?;
            Some((
                column,
                in_place && !matches!(function.properties.bounds, Bounds::Transformed),
            ))
        }
        _ => None,
    }
}

fn compare(column: &ColumnStatistics, comparison: Comparison, value: &Value) -> f64 {
    let (present, same) = (1.0 - column.null_fraction, equal(column, value));
    match (
        comparison,
        below(column, value).map(|share| share * present),
    ) {
        (Comparison::Eq, _) => same,
        (Comparison::NotEq, _) => present - same,
        (_, None) => OTHER,
        (Comparison::Lt, Some(below)) => below,
        (Comparison::LtEq, Some(below)) => below + same,
        (Comparison::Gt, Some(below)) => present - below - same,
        (Comparison::GtEq, Some(below)) => present - below,
    }
}

fn equal(column: &ColumnStatistics, value: &Value) -> f64 {
    let common = column
        .common
        .iter()
        .find(|(known, _)| order(known, value) == Some(Ordering::Equal));
    let rest =
        1.0 - column.null_fraction - column.common.iter().map(|(_, share)| share).sum::<f64>();
    common.map_or(
        rest.max(0.0) / (column.distinct - column.common.len() as f64).max(1.0),
        |(_, share)| *share,
    )
}

fn below(column: &ColumnStatistics, value: &Value) -> Option<f64> {
    order(column.quantiles.first()?, value)?;
    let next = column
        .quantiles
        .partition_point(|quantile| order(quantile, value) == Some(Ordering::Less));
    let at = |index: usize| column.quantiles.get(index).zip(column.ranks.get(index));
    Some(match (next.checked_sub(1).and_then(at), at(next)) {
        (None, _) => 0.0,
        (Some((_, last)), None) => (1.0 + last) / 2.0,
        (Some((low, from)), Some((high, to))) => match [low, value, high].map(number) {
            [Some(low), Some(value), Some(high)] if (high - low).is_normal() => {
                from + (to - from) * (value - low) / (high - low)
            }
            _ => (from + to) / 2.0,
        },
    })
}

fn order(a: &Value, b: &Value) -> Option<Ordering> {
    match (a, b) {
        (Value::Text(a), Value::Text(b)) => Some(a.cmp(b)),
        _ => number(a)?.partial_cmp(&number(b)?),
    }
}

fn number(value: &Value) -> Option<f64> {
    Some(match *value {
        Value::Boolean(value) => value.into(),
        Value::Int(value) | Value::Timestamp { micros: value, .. } => value as f64,
        Value::Float(value) => value,
        Value::Decimal { value, scale } => value as f64 / 10_f64.powi(scale.into()),
        Value::Date(days) => days.into(),
        _ => return None,
    })
}
