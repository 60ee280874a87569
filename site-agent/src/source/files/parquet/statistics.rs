//! What the footer says of the values in a row group.

use std::cmp::Ordering;

use arrow::datatypes::{DataType, TimeUnit};
use geofed_shared::geometry::Bbox;
use geofed_shared::protocol::{Comparison, Value};
use parquet::file::statistics::Statistics;

use super::Group;
use super::layout::{Layout, Origin, partition};

/// A writer may have rounded the corners to single precision in either direction.
pub(super) fn bbox([west, south, east, north]: [Option<f64>; 4], is_rounded: bool) -> Option<Bbox> {
    let step = |value: f64, outward: fn(f32) -> f32| {
        if is_rounded {
            outward(value as f32).into()
        } else {
            value
        }
    };
    let bbox = Bbox::new(
        step(west?, f32::next_down),
        step(south?, f32::next_down),
        step(east?, f32::next_up),
        step(north?, f32::next_up),
    );
    // The west lies east of the east if a box crosses the antimeridian.
    (bbox.min_x <= bbox.max_x && bbox.min_y <= bbox.max_y).then_some(bbox)
}

/// A box that holds the group's shapes of this column.
pub(super) fn extent(layout: &Layout, group: &Group, column: usize) -> Option<Bbox> {
    let chunks = group.metadata().columns();
    let covered = layout.coverings[column].and_then(|corners| {
        let all = corners.map(|leaf| chunks[leaf].statistics());
        let corner = |at: usize| match (all[at]?, at < 2) {
            (Statistics::Double(own), true) => own.min_opt().copied(),
            (Statistics::Double(own), false) => own.max_opt().copied(),
            (Statistics::Float(own), true) => own.min_opt().copied().map(f64::from),
            (Statistics::Float(own), false) => own.max_opt().copied().map(f64::from),
            _ => None,
        };
        bbox(
            [0, 1, 2, 3].map(corner),
            matches!(all[0], Some(Statistics::Float(_))),
        )
    });
    covered.or_else(|| {
        let own = chunks[leaf(layout, group, column)?]
            .geo_statistics()?
            .bounding_box()?;
        bbox(
            [
                own.get_xmin(),
                own.get_ymin(),
                own.get_xmax(),
                own.get_ymax(),
            ]
            .map(Some),
            false,
        )
    })
}

/// The leaf of a column that is stored as it is read.
fn leaf(layout: &Layout, group: &Group, column: usize) -> Option<usize> {
    let (Origin::Field(root), schema) = (
        &layout.origins[column],
        group.part.metadata.parquet_schema(),
    ) else {
        return None;
    };
    (0..schema.num_columns()).find(|leaf| schema.get_column_root_idx(*leaf) == *root)
}

pub(super) fn may_pass(
    layout: &Layout,
    group: &Group,
    (column, comparison, value): &(usize, Comparison, Value),
) -> bool {
    // A NaN is above all numbers, and the statistics leave it out.
    let hides_greater = layout.columns[*column].data_type.is_floating();
    order(layout, group, *column, value).is_none_or(|[least, greatest]| match comparison {
        Comparison::Eq => least.is_le() && greatest.is_ge(),
        Comparison::Lt => least.is_lt(),
        Comparison::LtEq => least.is_le(),
        Comparison::Gt => hides_greater || greatest.is_gt(),
        Comparison::GtEq => hides_greater || greatest.is_ge(),
        Comparison::NotEq => true,
    })
}

/// How the group's least and greatest value compare with this one, if that is known.
fn order(layout: &Layout, group: &Group, column: usize, value: &Value) -> Option<[Ordering; 2]> {
    fn both<T>(
        ends: [Option<T>; 2],
        compare: impl Fn(T) -> Option<Ordering>,
    ) -> Option<[Ordering; 2]> {
        let [least, greatest] = ends;
        Some([compare(least?)?, compare(greatest?)?])
    }
    let root = match (&layout.origins[column], value) {
        (Origin::Partition(key), Value::Text(text)) => {
            return Some([partition(&group.part.file, key)?.cmp(text); 2]);
        }
        (Origin::Partition(key), Value::Int(number)) => {
            return Some(
                [partition(&group.part.file, key)?
                    .parse::<i64>()
                    .ok()?
                    .cmp(number); 2],
            );
        }
        (Origin::Field(root), _) => *root,
        _ => return None,
    };
    let statistics = group
        .metadata()
        .column(leaf(layout, group, column)?)
        .statistics()?;
    let whole = match statistics {
        Statistics::Int32(own) => {
            [own.min_opt(), own.max_opt()].map(|end| end.copied().map(i64::from))
        }
        Statistics::Int64(own) => [own.min_opt(), own.max_opt()].map(Option::<&i64>::copied),
        _ => [None; 2],
    };
    match (
        group.part.metadata.schema().field(root).data_type(),
        statistics,
        value,
    ) {
        (stored, _, Value::Int(number)) if stored.is_signed_integer() => {
            both(whole, |end| Some(end.cmp(number)))
        }
        (DataType::Date32, _, Value::Date(days)) => {
            both(whole, |end| Some(end.cmp(&i64::from(*days))))
        }
        (DataType::Timestamp(unit, zone), _, Value::Timestamp { micros, utc })
            if zone.is_some() == *utc =>
        {
            let in_micros = |end: i64| match unit {
                TimeUnit::Second => None,
                TimeUnit::Millisecond => end.checked_mul(1000),
                TimeUnit::Microsecond => Some(end),
                TimeUnit::Nanosecond => Some(end / 1000),
            };
            both(whole, |end| Some(in_micros(end)?.cmp(micros)))
        }
        (_, Statistics::Double(own), Value::Float(number)) => {
            both([own.min_opt(), own.max_opt()], |end| {
                end.partial_cmp(number)
            })
        }
        // Older writers compared the bytes of text as signed numbers.
        (stored, Statistics::ByteArray(own), Value::Text(text))
            if stored.is_string() && !statistics.is_min_max_deprecated() =>
        {
            both([own.min_opt(), own.max_opt()], |end| {
                Some(end.data().cmp(text.as_bytes()))
            })
        }
        _ => None,
    }
}
