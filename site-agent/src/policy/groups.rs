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
        None => "the query needs its single rows",
        Some(aggregates) if aggregates.iter().any(collects_shapes) => {
            "a union or a collection would show each row's shape"
        }
        Some(aggregates) if !aggregates.iter().all(is_plain) => {
            "a sum, a least or a greatest value may be of one column, or of the product of two"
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

/// With a second column, each row's value could be given digits of its own in one long sum.
fn is_plain(aggregate: &Aggregate) -> bool {
    let value = match aggregate.argument() {
        // So `FILTER` arrives. The rows that pass it are counted too.
        Some(Expr::Case(parts))
            if let [_, value, Expr::Literal(otherwise)] = &parts[..]
                && otherwise.to_array().logical_null_count() > 0 =>
        {
            value
        }
        Some(value) => value,
        None => return true,
    };
    let mut columns = Vec::new();
    value.walk(&mut |part| {
        columns.extend(matches!(part, Expr::Column { .. } | Expr::Oid(_)).then_some(part))
    });
    let is_of_pair = matches!(uncast(value), Expr::Call(call, pair)
        if matches!(call.function.name, "*" | "moments") && pair.iter().all(|factor| matches!(uncast(factor), Expr::Column { .. })));
    matches!(aggregate, Aggregate::Count(_)) || columns.iter().all_equal() || is_of_pair
}

fn uncast(value: &Expr) -> &Expr {
    match value {
        Expr::Call(call, arguments) if call.is_cast() && !call.returns.is_string() => {
            arguments.first().map_or(value, uncast)
        }
        _ => value,
    }
}
