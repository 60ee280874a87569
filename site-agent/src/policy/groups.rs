//! `min_group`: refuses an output that is not made of aggregates. Its groups are counted as it runs.

use geofed_shared::geometry::Space;
use geofed_shared::protocol::{Aggregate, Expr, Output};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::View;

/// `tables` has an entry for each input, which is `None` for shipped probes.
pub(crate) fn check(output: &Output, tables: &[Option<&View>]) -> Result<()> {
    let mut tables = tables.iter().flatten().map(|view| &view.table);
    let Some((table, least)) = tables.find_map(|table| Some((table, table.defences.min_group?)))
    else {
        return Ok(());
    };
    let cause = match &output.aggregates {
        None => {
            "the query needs its single rows, as a median, an array or an EXISTS on each row does too"
        }
        Some(aggregates) if aggregates.iter().any(collects_shapes) => {
            "a union or a collection would show each row's shape"
        }
        Some(aggregates) if !aggregates.iter().all(is_plain) => {
            "a sum may have only arithmetic on the columns of one table, and a least or greatest value only one column"
        }
        Some(_) => return Ok(()),
    };
    Err(Error::denied(format_args!(
        "table {}: the custodian's policy releases only aggregates over at least {least} of its rows; {cause}",
        table.name
    )))
}

fn collects_shapes(aggregate: &Aggregate) -> bool {
    matches!(aggregate, Aggregate::Fold(call, _)
        if Space::of(&call.returns.data_type()).is_some() && !call.function.properties.needs_only_envelope)
}

/// Any other argument could give each row digits of its own in one long sum, or make a chosen row the least.
fn is_plain(aggregate: &Aggregate) -> bool {
    let mut columns = Vec::new();
    let degree = aggregate
        .argument()
        .and_then(|value| degree(value, &mut columns));
    match aggregate {
        Aggregate::CountRows | Aggregate::Count(_) => true,
        Aggregate::Min(_) | Aggregate::Max(_) => {
            degree.is_some_and(|degree| degree <= 2) && columns.iter().all_equal()
        }
        Aggregate::Sum(_) | Aggregate::Fold(..) => {
            degree.is_some_and(|degree| degree <= 2)
                && columns
                    .iter()
                    .flat_map(|column| column.inputs())
                    .all_equal()
        }
    }
}

/// That of a polynomial in the `columns`, which it collects. A choice among constants counts as 2, so that it
/// can be summed but can weigh nothing.
fn degree<'a>(value: &'a Expr, columns: &mut Vec<&'a Expr>) -> Option<usize> {
    let is_null = |value: &Expr| matches!(value, Expr::Literal(value) if value.to_array().logical_null_count() > 0);
    let is_constant = |value: &Expr| value.inputs().is_empty();
    match value {
        _ if is_constant(value) => Some(0),
        Expr::Column { .. } | Expr::Exact(_) => {
            columns.push(value);
            Some(1)
        }
        // So `FILTER` arrives. The rows that pass it are counted too.
        Expr::Case(parts)
            if let [_, value, otherwise] = &parts[..]
                && is_null(otherwise) =>
        {
            degree(value, columns)
        }
        Expr::Call(call, arguments) => {
            let degrees: Vec<_> = arguments
                .iter()
                .map(|argument| degree(argument, columns))
                .collect::<Option<_>>()?;
            match (call.function.name, &degrees[..]) {
                ("+" | "-", _) => degrees.iter().max().copied(),
                ("*" | "moments", _) => Some(degrees.iter().sum()),
                ("/" | "st_transform", &[first, 0]) => Some(first),
                (_, &[only]) if call.is_cast() || call.function.is_spatial() => Some(only),
                _ => None,
            }
        }
        Expr::Case(parts) if parts.chunks(2).filter_map(<[Expr]>::last).all(is_constant) => {
            columns.push(value);
            Some(2)
        }
        Expr::Compare(..)
        | Expr::In(..)
        | Expr::Like { .. }
        | Expr::IsNull(_)
        | Expr::Not(_)
        | Expr::And(_)
        | Expr::Or(_) => {
            columns.push(value);
            Some(2)
        }
        _ => None,
    }
}
