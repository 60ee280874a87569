//! Every spatial function beside a real PostGIS, on ordinary and awkward inputs.

mod calls;
mod datum;
mod relations;
mod transform;

use std::collections::BTreeSet;

use arrow::array::{Array, ArrayRef};
use arrow::compute::concat;
use arrow::datatypes::DataType;
use geofed_shared::Result;
use geofed_shared::function::{self, aggregate};
use geofed_shared::geometry::Space;
use geofed_shared::relation::OGC;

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

fn cases(call: &Call) -> Vec<Case> {
    let function = function::find(call.name).unwrap();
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
        result: function.call(&arrays, 1),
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
        cases.extend(aggregate::all().iter().map(|aggregate| Case {
            name: aggregate.name,
            expression: format!("SELECT {}(g) {from}", aggregate.name),
            result: (aggregate.fold)(&column).map(|shape| {
                std::sync::Arc::new(arrow::array::LargeBinaryArray::from_iter([shape])) as ArrayRef
            }),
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
fn every_function_is_compared_and_documented() {
    let scalars: BTreeSet<&str> = function::all()
        .iter()
        .map(|function| function.name)
        .collect();
    assert_eq!(
        calls()
            .iter()
            .map(|call| call.name)
            .collect::<BTreeSet<_>>(),
        scalars
    );

    let page = include_str!("../../../docs/sql.md").to_lowercase();
    let section = page
        .split("\n## ")
        .find(|section| section.starts_with("functions"))
        .unwrap();
    let first_cells = section.lines().filter_map(|line| line.split('|').nth(1));
    let code = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    let documented: BTreeSet<&str> = code
        .filter_map(|code| Some(code.split_once('(')?.0))
        .collect();
    let aggregates = aggregate::all().iter().map(|aggregate| aggregate.name);
    let all = scalars
        .into_iter()
        .chain(aggregates)
        .chain(OGC.iter().copied());
    assert_eq!(documented, all.collect());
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
        let function = function::find(name).unwrap();
        let whole = function
            .call(&[column.clone(), constant.clone()], column.len())
            .unwrap();
        assert_eq!(whole.len(), column.len());
        for row in (0..column.len()).step_by(7) {
            let single = function
                .call(&[column.slice(row, 1), constant.clone()], 1)
                .unwrap();
            assert_eq!(&whole.slice(row, 1), &single);
        }
    }
}

#[test]
fn a_call_that_fits_no_overload_shows_those_there_are() {
    let refusal =
        |name, types: &[DataType]| function::find(name).unwrap().resolve(types).unwrap_err();
    assert_eq!(
        refusal("st_point", &[DataType::Float64]).message,
        "st_point takes (double, double[, integer]), not (double)"
    );
    assert_eq!(
        refusal("st_centroid", &[Space::Sphere.data_type()]).message,
        "st_centroid takes (geometry), not (geography): for an answer in the plane, cast to geometry"
    );
}
