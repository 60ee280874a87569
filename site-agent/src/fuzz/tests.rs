//! Good inputs for each target, and seeded damage to them.

use arrow::array::{Int32Array, LargeBinaryArray, RecordBatch};
use geofed_shared::protocol::wire::Encoder;
use geofed_shared::protocol::{Aggregate, Comparison, Expr, Output, Refine, SortKey, Value};

use super::*;

const DAMAGES: usize = 1500;

const SHAPES: [&str; 4] = [
    "POINT(1 2)",
    "SRID=4326;LINESTRING Z(0 0 1,1.5 1 2,2 0 3)",
    "MULTIPOLYGON(((0 0,9 0,9 9,0 0),(5 1,8 1,8 4,5 1)),EMPTY)",
    "GEOMETRYCOLLECTION(MULTIPOINT(1 1,2 2),GEOMETRYCOLLECTION(POLYGON((0 0,1 0,1 1,0 0))))",
];

fn shapes() -> Vec<Vec<u8>> {
    SHAPES
        .map(|text| ewkb::from_wkt(text, Srid::WGS84).unwrap())
        .into()
}

fn batch() -> RecordBatch {
    let columns: [(_, ArrayRef); 3] = [
        ("g", Arc::new(LargeBinaryArray::from_iter_values(shapes()))),
        (
            "n",
            Arc::new(Int32Array::from(vec![Some(1), None, Some(-7), Some(1)])),
        ),
        ("t", Arc::new(StringArray::from_iter_values(SHAPES))),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

fn encoders() -> [Encoder; 3] {
    [(0.0, false), (0.0, true), (f64::INFINITY, true)]
        .map(|(speed, is_later)| Encoder::for_link(speed, is_later))
}

/// Where `GEOFED_CORPUS` names a folder, the good inputs are also written there for libFuzzer.
fn survives(name: &str, target: fn(&[u8]), good: impl IntoIterator<Item = Vec<u8>>) {
    let mut random = fastrand::Rng::with_seed(1);
    for (number, good) in good.into_iter().enumerate() {
        if let Some(corpus) = std::env::var_os("GEOFED_CORPUS") {
            let folder = std::path::Path::new(&corpus).join(name);
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::write(folder.join(number.to_string()), &good).unwrap();
        }
        target(&good);
        for _ in 0..DAMAGES {
            let mut bytes = good.clone();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                match random.u8(..5) {
                    0 => bytes.truncate(at + 1),
                    1 => bytes.insert(at, good[random.usize(..good.len())]),
                    2 => bytes[at] = [0, 1, 0x7f, 0xff][random.usize(..4)],
                    _ => bytes[at] ^= 1 << random.u8(..8),
                }
            }
            target(&bytes);
        }
    }
}

#[test]
fn damaged_shapes() {
    survives("wkb", wkb, shapes());
    let json = shapes()
        .into_iter()
        .map(|shape| ewkb::to_geojson(&shape).unwrap().into_bytes());
    survives("shape_text", shape_text, json.chain(SHAPES.map(Vec::from)));

    let geopackage = shapes().into_iter().map(|shape| {
        [
            b"GP\0\x01\xe6\x10\0\0".to_vec(),
            ewkb::to_iso_wkb(&shape).unwrap(),
        ]
        .concat()
    });
    let spatialite = shapes().into_iter().take(2).map(|shape| {
        let body = ewkb::to_iso_wkb(&shape).unwrap();
        [
            b"\0\x01\xe6\x10\0\0".as_slice(),
            &[0; 32],
            b"\x7c",
            &body[1..],
            b"\xfe",
        ]
        .concat()
    });
    let blobs: Vec<_> = geopackage.chain(spatialite).collect();
    assert!(blobs.iter().all(|blob| {
        source::unpack_blob(blob, Srid::WGS84).is_ok_and(|(wkb, _)| ewkb::to_iso_wkb(&wkb).is_ok())
    }));
    survives("blob", blob, blobs);

    let mut encoded = Vec::new();
    codec::encode(batch().column(0), codec::Version::Second, &mut encoded).unwrap();
    survives("coordinates", coordinates, [encoded]);
}

#[test]
fn damaged_messages() {
    let [g, n, t] = ["g", "n", "t"].map(|name| Expr::column(0, name));
    let test = Expr::Or(vec![
        Expr::Compare(
            Comparison::Lt,
            n.clone().into(),
            Expr::Literal(Value::Decimal {
                value: 15,
                scale: 1,
            })
            .into(),
        ),
        Expr::In(n.clone().into(), batch().column(1).clone()),
        Expr::Like {
            value: t.clone().into(),
            pattern: "%Z_".into(),
            ignore_case: true,
        },
        Expr::Relate(
            Predicate::StoredBoxesIntersect,
            g.clone().into(),
            t.clone().into(),
        ),
    ]);
    let length = Expr::Function("st_length".into(), vec![g.clone()]);
    let order = vec![SortKey {
        expr: n.clone(),
        descending: true,
        nulls_first: false,
    }];
    let outputs = [
        Output {
            columns: vec![n.clone()],
            order: order.clone(),
            limit: Some(1),
            partition: Some(vec![t.clone()]),
            ..Output::default()
        },
        Output {
            columns: vec![test, Expr::Bbox(g.into())],
            order,
            limit: Some(2),
            ..Output::default()
        },
        Output {
            columns: vec![n],
            aggregates: Some(vec![Aggregate::Sum(length), Aggregate::Max(t)]),
            ..Output::default()
        },
    ];
    let requests = outputs
        .into_iter()
        .zip(encoders())
        .map(|(output, encoder)| {
            let refine = Request::Refine(Refine {
                probes: Probes::Rows(batch()),
                joins: Vec::new(),
                output,
                full_matrix: false,
                origins: Default::default(),
            });
            let plan = Plan::new(refine.clone(), &[]).unwrap();
            assert!(
                block_on_stream(plan.run(&NO_TABLES, |_, _| async { Ok(()) }))
                    .map(Result::unwrap)
                    .count()
                    > 0
            );
            v1::SessionRequest {
                id: 1,
                body: Some(encoder.request(&refine).unwrap()),
            }
            .encode_to_vec()
        });
    survives("request", request, requests);

    let rows =
        encoders().map(|encoder| v1::session_response::Body::Rows(encoder.rows(&batch()).unwrap()));
    survives(
        "response",
        response,
        rows.map(|body| {
            v1::SessionResponse {
                id: 1,
                body: Some(body),
            }
            .encode_to_vec()
        }),
    );
}

#[test]
fn damaged_policies() {
    let text = r#"version = 1
        [[rule]]
        name = "a"
        max_time = "1m"
        rule_quota = { rows = 5, bytes = "1 MB", period = "1h" }
        tables.u = { shapes = "nowhere", grid = 1, tested_against = ["a.b"], distances = [1.5], min_group = 2 }
        tables.t = { rows = "a in ('é''', -1.5) or not st_within(\"b\", c) is null", shapes = "nowhere", grid = 1 }"#;
    assert!(Policy::parse(text).is_ok());
    survives("policy", policy, [text.into()]);
}
