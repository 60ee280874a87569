//! Round trips, and seeded damage: a decoder may refuse a message, and must never panic.

use std::sync::Arc;

use arrow::array::*;
use prost::Message;

use super::*;
use crate::geometry::{Bbox, BoxRelation, Dimension, GEOMETRY, Srid, boxes_to_array, ewkb};
use crate::protocol::*;
use crate::relation::{Distance, Predicate, ogc};

const LINKS: [f64; 2] = [1e6, 1e10];

fn shape(wkt: &str) -> Vec<u8> {
    ewkb::from_wkt(wkt, Srid::WGS84).unwrap()
}

/// A column of each type, with NULLs and extremes.
fn batch() -> RecordBatch {
    let rows = || (0..70_i32).map(|row| (row % 7 != 3).then_some(row));
    fn column<A: FromIterator<Option<T>>, T>(
        rows: impl Iterator<Item = Option<i32>>,
        value: impl Fn(i32) -> T,
    ) -> A {
        rows.map(|row| row.map(&value)).collect()
    }
    let line = |row| shape(&format!("LINESTRING({row} 0.1, 2 {row}.25)"));
    let columns: Vec<ArrayRef> = vec![
        Arc::new(NullArray::new(70)),
        Arc::new(column::<BooleanArray, _>(rows(), |row| row % 3 == 0)),
        Arc::new(column::<Int16Array, _>(rows(), |row| i16::MIN + row as i16)),
        Arc::new(column::<Int32Array, _>(rows(), |row| row * -977)),
        Arc::new(column::<Int64Array, _>(rows(), |row| {
            [i64::MIN, i64::MAX][row as usize % 2]
        })),
        Arc::new(column::<UInt32Array, _>(rows(), |row| {
            u32::MAX - row as u32
        })),
        Arc::new(UInt64Array::from_iter_values(
            (0..70).map(|row| u64::MAX - 70 + row),
        )),
        Arc::new(column::<Float32Array, _>(rows(), |row| row as f32 / 3.0)),
        Arc::new(column::<Float64Array, _>(rows(), |row| {
            [f64::NAN, -0.0, 0.1][row as usize % 3]
        })),
        Arc::new(column::<Decimal128Array, _>(rows(), |row| {
            i128::from(row - 9) << 90
        })),
        Arc::new(column::<StringArray, _>(rows(), |row| {
            "é'".repeat(row as usize % 4)
        })),
        Arc::new(column::<BinaryArray, _>(rows(), |row| row.to_be_bytes())),
        Arc::new(column::<Date32Array, _>(rows(), |row| 20_000 + row)),
        Arc::new(column::<TimestampMicrosecondArray, _>(rows(), i64::from).with_timezone("UTC")),
        Arc::new(column::<LargeBinaryArray, _>(rows(), line)),
        Arc::new(column::<BinaryViewArray, _>(rows(), line)),
        boxes_to_array(
            rows().map(|row| row.map(|row| Bbox::new(0.1, 0.2, 1.0, f64::from(row + 1)))),
        ),
    ];
    let named = columns
        .into_iter()
        .enumerate()
        .map(|(at, column)| (format!("c{at}"), column, true));
    RecordBatch::try_from_iter_with_nullable(named).unwrap()
}

fn requests() -> Vec<Request> {
    let column = || Box::new(Expr::column(1, "a b"));
    let near = Predicate::Within(Distance {
        limit: 0.5,
        strict: true,
    });
    let touches = Predicate::Matrices(ogc("st_touches").unwrap());
    let predicate = Predicate::Or(vec![
        Predicate::And(vec![near, Predicate::Not(Box::new(touches))]),
        Predicate::BoxesIntersect,
        Predicate::StoredBoxesIntersect,
    ]);
    let all = batch();
    let values = all
        .columns()
        .iter()
        .filter_map(|column| Value::from_array(column, 0));
    let condition = Expr::And(vec![
        Expr::Function("f".into(), values.map(Expr::Literal).collect()),
        Expr::Compare(
            Comparison::LtEq,
            column(),
            Box::new(Expr::Literal(Value::Null(GEOMETRY))),
        ),
        Expr::Or(vec![
            Expr::Not(Box::new(Expr::IsNull(column()))),
            Expr::Oid(2),
        ]),
        Expr::In(column(), all.column(10).clone()),
        Expr::Like {
            value: column(),
            pattern: "a%".into(),
            ignore_case: true,
        },
        Expr::Relate(predicate.clone(), column(), column()),
    ]);
    let selection = Selection {
        table: TableName {
            schema: Some("s".into()),
            name: "t".into(),
        },
        version: u64::MAX,
        condition: Some(condition),
        oids: Some(vec![Oid(1), Oid(9), Oid(u64::MAX)]),
    };
    let columns = vec![
        Expr::Bbox(column()),
        Expr::Size(column()),
        Expr::InnerBox(column()),
    ];
    let output = Output {
        columns: columns.clone(),
        aggregates: Some(vec![
            Aggregate::CountRows,
            Aggregate::Count(*column()),
            Aggregate::Sum(*column()),
            Aggregate::Min(*column()),
            Aggregate::Max(*column()),
        ]),
        order: vec![SortKey {
            expr: *column(),
            descending: true,
            nulls_first: false,
        }],
        limit: Some(0),
        partition: None,
        cap: Some(Cap { rows: 5, bytes: 6 }),
        omits_small_groups: true,
    };
    let probes = BoxProbes {
        shape: *column(),
        boxes: vec![Bbox::point(0.1, 0.2), Bbox::EVERYTHING],
        relation: BoxRelation::Within,
        srid: Srid::WGS84,
        with_empty: true,
        origin: Some(Origin::of_table("a.b".into())),
    };
    let plain = Selection {
        condition: None,
        oids: None,
        ..selection.clone()
    };
    let joins = [
        Match::Shapes {
            probe: Expr::Oid(0),
            predicate,
            shape: *column(),
        },
        Match::Keys {
            probe: Expr::Oid(0),
            key: *column(),
        },
        Match::Nearest {
            probe: Expr::Oid(0),
            shape: *column(),
            k: 3,
            exact: true,
        },
    ];
    let joins = joins.map(|on| Join {
        selection: plain.clone(),
        on,
        condition: Some(*column()),
    });
    let refine = |probes| Refine {
        probes,
        joins: joins.to_vec(),
        output: Output::default(),
        full_matrix: true,
        origins: [(
            "p0".into(),
            Origin {
                tables: ["a.b".into(), "c.d".into()].into(),
                is_transformed: true,
            },
        )]
        .into(),
    };
    vec![
        Request::Filter(Filter {
            selection,
            probes: Some(probes),
            output,
        }),
        Request::Fetch(Fetch {
            selection: plain.clone(),
            columns,
        }),
        Request::Refine(refine(Probes::Table(plain.clone()))),
        Request::Refine(refine(Probes::Rows(all.slice(1, 20)))),
    ]
}

fn encode(request: &Request, link: f64) -> Vec<u8> {
    let body = Some(Encoder::for_link(link, true).request(request).unwrap());
    v1::SessionRequest { id: 1, body }.encode_to_vec()
}

fn decode(bytes: &[u8], limit: usize) -> Result<Request> {
    let message = v1::SessionRequest::decode(bytes).map_err(Error::invalid)?;
    Decoder::new(limit).request(required(message.body, "a body")?)
}

#[test]
fn every_type_survives_whole_sliced_and_empty() {
    for batch in [
        batch(),
        batch().slice(5, 33),
        batch().slice(3, 1),
        batch().slice(9, 0),
    ] {
        for link in LINKS {
            let encoded = Encoder::for_link(link, true).rows(&batch).unwrap();
            assert_eq!(
                Decoder::new(1 << 20).rows(encoded).unwrap().columns(),
                batch.columns()
            );
        }
    }
}

#[test]
fn every_request_survives() {
    for request in requests() {
        for link in LINKS {
            // NaN is not equal to itself, but prints the same.
            let decoded = decode(&encode(&request, link), 1 << 20).unwrap();
            assert_eq!(format!("{decoded:?}"), format!("{request:?}"));
        }
    }
}

#[test]
fn a_description_survives_and_an_unknown_type_hides_only_its_table() {
    let shape = ShapeColumn {
        srid: Some(Srid::WGS84),
        dimension: Some(Dimension::Line),
        single_point: false,
        type_name: "LINESTRING".into(),
    };
    let column = Column {
        name: "geom".into(),
        data_type: GEOMETRY,
        nullable: true,
        shape: Some(shape),
        indexed: true,
        stays_at_coordinator: true,
        comment: "In metres".into(),
        declared: "geometry(PointZ, 4326)".parse().ok(),
    };
    let centers = Bbox::new(0.0, 1.0, 2.0, 3.0);
    let statistics = ColumnStatistics {
        common: vec![(Value::Int(1), 0.5)],
        quantiles: vec![Value::Int(1), Value::Int(7)],
        ranks: vec![0.0, 0.9],
        grid: vec![Cell {
            centers,
            count: 4.0,
            width: 5.0,
            height: 6.0,
            bytes: 7.0,
        }],
        ..ColumnStatistics::default()
    };
    let table = |name| Table {
        is_view: true,
        defences: Defences {
            tested_against: Some(vec!["a.b".into()]),
            distances: vec![5.0],
            blurred_to: Some(1.0),
            min_group: Some(3),
        },
        comment: "Of 2020".into(),
        name: TableName::bare(name),
        version: 3,
        columns: vec![column.clone()],
        key: vec!["id".into()],
        travel: Travel::Nowhere {
            grid: 0.1,
            functions: vec!["st_area".into()],
        },
        statistics: Some(Statistics {
            rows: 8.0,
            columns: vec![statistics.clone()],
        }),
    };
    let description = Description {
        tables: vec![table("a"), table("b")],
        ..Default::default()
    };
    let mut encoded = v1::Description::try_from(description.clone()).unwrap();
    assert_eq!(Description::try_from(encoded.clone()).unwrap(), description);

    encoded.tables[0].columns[0].r#type.as_mut().unwrap().kind = 999;
    let decoded = Description::try_from(encoded).unwrap();
    assert_eq!(decoded.tables, [table("b")]);
    assert_eq!(decoded.unreadable[0].0, TableName::bare("a"));
}

#[test]
fn a_run_of_oids_takes_a_few_bytes() {
    let oids = UInt64Array::from_iter_values(1 << 40..(1 << 40) + 100_000);
    assert!(
        Encoder::for_link(0.0, true)
            .column(&oids)
            .unwrap()
            .data
            .len()
            < 100
    );
}

#[test]
fn a_small_message_cannot_unpack_past_the_limit() {
    let text = StringArray::from_iter_values(["x".repeat(1 << 20)]);
    let chunk = Encoder::for_link(0.0, true).column(&text).unwrap();
    assert!(chunk.data.len() < 200);
    assert_eq!(
        Decoder::new(1 << 19).column(chunk).unwrap_err().kind,
        ErrorKind::LimitExceeded
    );
    let no_columns = v1::RowBatch {
        rows: u32::MAX,
        columns: Vec::new(),
    };
    assert_eq!(
        Decoder::new(1 << 19).rows(no_columns).unwrap_err().kind,
        ErrorKind::LimitExceeded
    );
}

#[test]
fn depth_is_limited_at_both_ends() {
    let nested = |depth| (1..depth).fold(Expr::Oid(0), |inner, _| Expr::Not(Box::new(inner)));
    let encoder = Encoder::for_link(0.0, true);
    let deepest = encoder.expr(&nested(MAX_DEPTH)).unwrap();
    assert_eq!(
        Decoder::new(0).expr(deepest.clone()).unwrap(),
        nested(MAX_DEPTH)
    );
    assert_eq!(
        encoder.expr(&nested(MAX_DEPTH + 1)).unwrap_err().kind,
        ErrorKind::LimitExceeded
    );
    let too_deep = v1::Expression {
        operands: vec![deepest.clone()],
        kind: deepest.kind,
    };
    assert_eq!(
        Decoder::new(0).expr(too_deep).unwrap_err().kind,
        ErrorKind::LimitExceeded
    );
}

#[test]
fn damaged_messages_never_panic() {
    let mut random = fastrand::Rng::with_seed(7);
    let (mut accepted, mut refused) = (0, 0);
    for (request, link) in itertools::iproduct!(requests(), LINKS) {
        let whole = encode(&request, link);
        for _ in 0..400 {
            let mut bytes = whole.clone();
            for _ in 0..random.usize(1..4) {
                bytes[random.usize(..whole.len())] = random.u8(..);
            }
            match decode(&bytes, 1 << 20) {
                Ok(_) => accepted += 1,
                Err(_) => refused += 1,
            }
        }
    }
    assert!(
        accepted > 100 && refused > 100,
        "{accepted} accepted, {refused} refused"
    );
}
