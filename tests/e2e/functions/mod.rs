//! Every spatial function beside a real PostGIS, on ordinary, awkward and random inputs.

mod calls;
mod catalog;
mod columns;
mod compare;
mod overlays;
mod reference;
mod transform;

use arrow::array::ArrayRef;
use geofed_shared::Result;
use geofed_shared::function::Call;
use geofed_shared::types::Type;
use geofed_shared::types::time::Zone;

/// Calls the overload that takes exactly these types.
fn evaluate(name: &str, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
    let types: Vec<Type> = arguments
        .iter()
        .map(|each| Type::of(each.data_type()))
        .collect();
    Call::exact(name, &types, Zone::utc())?.evaluate(arguments, rows)
}
