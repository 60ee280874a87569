//! Checks that an output tells no more of a table's shapes than their level allows.
//!
//! At the level `nowhere` a shape may be tested in any way, for matches may leave. A value leaves
//! only if it is a truth value, the snapped box, the rounded size, or a listed function of the
//! shape itself. Other functions on the way could smuggle a coordinate into an area or a length.

use arrow::datatypes::DataType;
use geofed_shared::geometry::{Bbox, Srid};
use geofed_shared::protocol::{Aggregate, Expr, Output, Travel, Value};
use geofed_shared::{Error, Result};

use super::View;
use crate::evaluate::Scope;

/// `tables` has an entry for each input, which is `None` for shipped probes.
pub(crate) fn check(output: &mut Output, tables: &[Option<&View>], scope: Scope) -> Result<()> {
    let measured = output
        .aggregates
        .iter_mut()
        .flatten()
        .filter_map(|aggregate| match aggregate {
            Aggregate::CountRows | Aggregate::Count(_) => None,
            Aggregate::Sum(value)
            | Aggregate::Min(value)
            | Aggregate::Max(value)
            | Aggregate::Fold(_, value) => Some(value),
        });
    for value in output.columns.iter_mut().chain(measured) {
        for (view, input) in tables.iter().zip(0..) {
            let Some(View { table, .. }) = view else {
                continue;
            };
            let Travel::Nowhere { functions, .. } = &table.travel else {
                continue;
            };
            let secret = Secret {
                input,
                functions,
                scope,
            };
            if matches!(value, Expr::InnerBox(shape) if secret.is_shape(shape)) {
                *value = Expr::InnerBox(Box::new(Expr::Literal(Value::Geometry(
                    Bbox::EMPTY.to_ewkb(Srid::UNKNOWN),
                ))));
            }
            if !secret.may_leave(value) {
                let listed = if functions.is_empty() {
                    String::new()
                } else {
                    format!(", {}", functions.join(", "))
                };
                return Err(Error::denied(format_args!(
                    "table {}: the custodian's policy keeps its shapes at the site, and {value} would reveal them; \
                     it releases only matches, snapped boxes{listed}",
                    table.name
                )));
            }
        }
    }
    Ok(())
}

/// Refuses a spatial function of guarded shapes that the first release lacked, unless the policy lists
/// it. So a policy allows no more than it did when it was written.
pub(crate) fn check_functions(expr: &Expr, tables: &[Option<&View>], scope: Scope) -> Result<()> {
    let mut refusal = Ok(());
    expr.walk(&mut |part| {
        let Expr::Call(call, arguments) = part else { return };
        let (function, name) = (call.function, call.function.name);
        if !function.is_spatial() || function.properties.is_internal || call.is_of_first_release() {
            return;
        }
        for (view, input) in tables.iter().zip(0..) {
            if let Some(View { table, .. }) = view
                && let Travel::Nowhere { functions, .. } = &table.travel
                && !functions.iter().any(|listed| listed == name)
                && !arguments.iter().all(|argument| Secret { input, functions, scope }.may_leave(argument))
            {
                refusal = Err(Error::denied(format_args!(
                    "table {}: the custodian's policy keeps its shapes at the site, and does not list {name} among its functions",
                    table.name
                )));
            }
        }
    });
    refusal
}

/// The shapes of one input.
struct Secret<'a> {
    input: u32,
    functions: &'a [String],
    scope: Scope<'a>,
}

impl Secret<'_> {
    fn is_column(&self, expr: &Expr) -> bool {
        matches!(expr, Expr::Column { input, name }
            if *input == self.input && self.scope.column(*input, name).is_ok_and(|column| column.shape.is_some()))
    }

    fn is_shape(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Call(call, arguments) if call.function.properties.is_conversion => {
                arguments.split_first().is_some_and(|(shape, rest)| {
                    self.is_shape(shape) && rest.iter().all(|other| self.may_leave(other))
                })
            }
            other => self.is_column(other),
        }
    }

    fn may_leave(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Column { .. } => !self.is_column(expr),
            Expr::Bbox(shape) | Expr::Size(shape) if self.is_column(shape) => true,
            _ if self.scope.type_of(expr) == Ok(DataType::Boolean) => true,
            Expr::Call(call, arguments)
                if self.functions.iter().any(|name| name == call.function.name) =>
            {
                arguments
                    .iter()
                    .all(|argument| self.is_shape(argument) || self.may_leave(argument))
            }
            _ => expr
                .operands()
                .into_iter()
                .all(|operand| self.may_leave(operand)),
        }
    }
}
