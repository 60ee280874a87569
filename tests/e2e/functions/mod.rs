//! Every spatial function beside a real PostGIS, on ordinary and awkward inputs.

mod calls;
mod datum;
mod overlays;
mod reference;
mod relations;
mod transform;

use std::collections::BTreeSet;

use arrow::array::{Array, ArrayRef, ListArray};
use arrow::buffer::OffsetBuffer;
use arrow::compute::concat;
use arrow::datatypes::{DataType, Field};
use geofed_shared::Result;
use geofed_shared::function::{self, Actual, Body};
use geofed_shared::geometry::Space;
use geofed_shared::types::{Type, time::Zone};

use self::calls::{Call, calls};
use self::datum::Datum;
use crate::servers::{Database, Postgres};

/// Functions whose results may have their vertices in another order than PostGIS's.
const UNORDERED: [&str; 7] = [
    "st_buffer",
    "st_difference",
    "st_intersection",
    "st_makevalid",
    "st_symdifference",
    "st_unaryunion",
    "st_union",
];

/// An SQL expression, and what geofed makes of it.
struct Case {
    name: &'static str,
    expression: String,
    result: Result<ArrayRef>,
}

impl Case {
    /// The arguments of `difference` in compare.sql.
    fn row(&self) -> String {
        let quoted = |text: &str| format!("$q${text}$q$");
        let (ours, likeness) = match &self.result {
            Err(error) => (Some(format!("error: {error}")), "text"),
            Ok(array) => (datum::text(array), self.likeness(array.data_type())),
        };
        let ours = ours.map_or("NULL".into(), |ours| quoted(&ours));
        let is_rough = self.expression.contains("::geography") || self.name == "st_transform";
        let tolerance = if is_rough { 1e-6 } else { 1e-9 };
        format!(
            "({}, {ours}, '{likeness}', {tolerance:e})",
            quoted(&self.expression)
        )
    }

    fn likeness(&self, data_type: &DataType) -> &'static str {
        match data_type {
            DataType::Float64 => "number",
            DataType::Binary => "bytes",
            _ if Space::of(data_type).is_none() => "text",
            _ if UNORDERED.contains(&self.name) || self.name == "st_transform" => "points",
            _ => "vertices",
        }
    }
}

/// Calls a scalar function as a query would, with the implicit casts.
fn evaluate(name: &str, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
    let types: Vec<Type> = arguments
        .iter()
        .map(|each| Type::of(each.data_type()))
        .collect();
    let actuals: Vec<Actual> = types.iter().map(|of| Actual { name: None, of }).collect();
    let overloads = function::named(name)
        .iter()
        .filter(|function| matches!(function.body, Body::Scalar(_)));
    let [found] = &function::resolve(overloads, &actuals, &|_, _| false)[..] else {
        panic!("no one overload of {name} takes {types:?}");
    };
    let wanted: Vec<Type> = found.parameters.iter().map(|(_, of)| of.clone()).collect();
    let cast = |((array, from), to): ((&ArrayRef, &Type), &Type)| match from == to {
        true => Ok(array.clone()),
        false => function::Call::cast(from, to, Zone::utc())?
            .evaluate(std::slice::from_ref(array), array.len()),
    };
    let arguments: Vec<ArrayRef> = arguments
        .iter()
        .zip(&types)
        .zip(&wanted)
        .map(cast)
        .collect::<Result<_>>()?;
    function::Call::new(found.function, wanted, found.returns.clone(), Zone::utc())
        .evaluate(&arguments, rows)
}

fn cases(call: &Call) -> Vec<Case> {
    let mut combinations: Vec<(Vec<String>, Vec<ArrayRef>)> = vec![(vec![], vec![])];
    for values in &call.arguments {
        let values: Vec<_> = values
            .iter()
            .map(|v| ([v.to_string()], [v.array()]))
            .collect();
        let longer = combinations.iter().flat_map(|(literals, arrays)| {
            let extend = |(l, a): &([_; 1], [_; 1])| {
                ([&literals[..], l].concat(), [&arrays[..], a].concat())
            };
            values.iter().map(extend)
        });
        combinations = longer.collect();
    }
    let case = |(literals, arrays): (Vec<String>, Vec<ArrayRef>)| Case {
        name: call.name,
        expression: match call.name {
            "knn_distance" => literals.join(" <-> "),
            name => format!("{name}({})", literals.join(", ")),
        },
        result: evaluate(call.name, &arrays, 1),
    };
    combinations.into_iter().map(case).collect()
}

/// Each aggregate over nothing but NULL, and over each run of up to four shapes.
fn aggregate_cases() -> Vec<Case> {
    let shapes = [vec![Datum::NullGeometry], calls::shapes()].concat();
    let groups = (1..=4).flat_map(|length| shapes.windows(length));
    let mut cases = vec![];
    for group in groups {
        let arrays: Vec<ArrayRef> = group.iter().map(Datum::array).collect();
        let column = concat(&arrays.iter().map(AsRef::as_ref).collect::<Vec<_>>()).unwrap();
        let literals: Vec<String> = group.iter().map(Datum::to_string).collect();
        let from = format!("FROM unnest(ARRAY[{}]) g", literals.join(", "));
        let item = Field::new_list_field(column.data_type().clone(), true);
        let array: ArrayRef = std::sync::Arc::new(ListArray::new(
            item.into(),
            OffsetBuffer::from_lengths([column.len()]),
            column,
            None,
        ));
        let aggregates = [
            ("st_collect", "st_collect"),
            ("st_makeline", "st_makeline"),
            ("st_union", "st_union"),
            ("st_extent", "extent_of"),
        ];
        cases.extend(aggregates.map(|(name, of_array)| Case {
            name,
            expression: format!("SELECT {name}(g) {from}"),
            result: evaluate(of_array, std::slice::from_ref(&array), 1),
        }));
    }
    cases
}

async fn postgis() -> Database {
    let database = Postgres::shared().database("functions").await;
    database.execute("SET client_min_messages = error").await;
    database.execute(include_str!("compare.sql")).await;
    database
}

/// Whether a line of differences.txt, with `*` for any text, describes a difference.
fn describes(pattern: &str, difference: &str) -> bool {
    let mut pieces = pattern.split('*');
    let rest = pieces
        .next()
        .and_then(|start| difference.strip_prefix(start));
    let skip = |rest: &'_ str, piece: &str| Some(rest.find(piece)? + piece.len());
    rest.and_then(|rest| pieces.try_fold(rest, |rest, piece| Some(&rest[skip(rest, piece)?..])))
        .is_some()
}

#[tokio::test]
async fn every_function_answers_as_postgis_does() {
    let database = postgis().await;
    let mut differences = vec![];
    for cases in calls()
        .iter()
        .map(cases)
        .chain([aggregate_cases()])
        .chain(relations::cases())
    {
        let rows: Vec<String> = cases.iter().map(Case::row).collect();
        let sql = format!(
            "SELECT e || ' | ' || difference(e, o, l, t) FROM (VALUES {}) v(e, o, l, t)",
            rows.join(",")
        );
        let found: Vec<String> = database
            .rows(&sql)
            .await
            .into_iter()
            .flatten()
            .flatten()
            .collect();
        assert!(
            cases.iter().any(|case| case.result.is_ok()),
            "{} always fails",
            cases[0].name
        );
        differences.extend(found);
    }
    let known = include_str!("differences.txt").lines();
    let known: Vec<&str> = known
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .collect();
    let is_new = |difference: &&String| !known.iter().any(|line| describes(line, difference));
    let new: Vec<&str> = differences
        .iter()
        .filter(is_new)
        .map(String::as_str)
        .collect();
    assert!(
        new.is_empty(),
        "{} results differ:\n{}",
        new.len(),
        new.join("\n")
    );
    for line in known {
        let occurs = differences
            .iter()
            .any(|difference| describes(line, difference));
        assert!(occurs, "this no longer differs: {line}");
    }
}

#[test]
fn every_spatial_function_is_compared() {
    let is_scalar = |function: &&function::Function| {
        function.is_spatial()
            && !function.properties.is_internal
            && matches!(function.body, Body::Scalar(_))
    };
    let scalars: BTreeSet<&str> = function::all()
        .iter()
        .filter(is_scalar)
        .map(|function| function.name)
        .collect();
    assert_eq!(
        calls()
            .iter()
            .map(|call| call.name)
            .collect::<BTreeSet<_>>(),
        scalars
    );
}

/// Long columns are cut into pieces for several threads, and constants are read once.
#[test]
fn a_column_gives_what_its_rows_give_one_by_one() {
    let shapes: Vec<ArrayRef> = calls::shapes().iter().map(Datum::array).collect();
    let rows: Vec<&dyn Array> = shapes
        .iter()
        .map(AsRef::as_ref)
        .cycle()
        .take(1001)
        .collect();
    let (column, constant) = (concat(&rows).unwrap(), shapes[16].clone());
    for name in ["st_distance", "st_intersection"] {
        let whole = evaluate(name, &[column.clone(), constant.clone()], column.len()).unwrap();
        assert_eq!(whole.len(), column.len());
        for row in (0..column.len()).step_by(7) {
            let single = evaluate(name, &[column.slice(row, 1), constant.clone()], 1).unwrap();
            assert_eq!(&whole.slice(row, 1), &single);
        }
    }
}
