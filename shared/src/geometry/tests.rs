//! Round trips through each format, and quick seeded fuzzing of each reader.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryViewArray, LargeBinaryArray};
use fastrand::Rng;
use proptest::prelude::*;

use super::ewkb::walk::MAX_DEPTH;
use super::tree::{Axes, Geometry, Kind, Part, Vertex};
use super::*;
use crate::ErrorKind;
use crate::relation::relate;

const ROOM: usize = 1 << 20;

fn geometry(rng: &mut Rng) -> Geometry {
    let mut root = match rng.u8(..5) {
        0 => Part::Many(Kind::Collection, vec![sample::any(rng), sample::any(rng)]),
        _ => sample::any(rng),
    };
    let has_vertices = !root.is_empty();
    let axes = Axes {
        z: rng.bool() && has_vertices,
        m: rng.bool() && has_vertices,
    };
    for vertex in root.vertices_mut() {
        let Vertex { xy, .. } = *vertex;
        *vertex = Vertex::from_ordinates([xy.x / 7.0, xy.y * 1e16, xy.x * 1e-9, -xy.y], axes);
    }
    let srid = Srid(rng.choice([0, 4326, 27700]).unwrap());
    Geometry { root, axes, srid }
}

/// Changes, cuts or repeats a few stretches.
fn damage(bytes: &[u8], alphabet: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..rng.u8(1..4) {
        let start = rng.usize(..=bytes.len());
        let end = bytes.len().min(start + rng.usize(1..9));
        match rng.u8(..8) {
            0 => bytes.truncate(start),
            1 => drop(bytes.drain(start..end)),
            2 => drop(bytes.splice(start..start, bytes[start..end].to_vec())),
            3 => bytes[start..end].fill(*rng.choice(alphabet).unwrap()),
            _ => bytes[start..end.min(start + 1)].fill(*rng.choice(alphabet).unwrap()),
        }
    }
    bytes
}

const TELLING_BYTES: &[u8] = &[0, 1, 2, 3, 5, 7, 8, 0x20, 0x40, 0x7f, 0x80, 0xf0, 0xff];

/// What a reader has accepted, everything else must cope with.
fn exercise(bytes: &[u8]) {
    let fixed = ewkb::from_wkt("POLYGON((0 0,1 0,0 1,0 0))", ewkb::srid(bytes).unwrap()).unwrap();
    for space in [Space::Plane, Space::Sphere] {
        let [shape, fixed] = [bytes, &fixed].map(|bytes| Shape::read(bytes, space).unwrap());
        assert_eq!(ewkb::bbox(bytes, space), Ok(shape.bbox()));
        match shape.distance(&fixed) {
            Ok(distance) => assert_eq!(distance.is_none(), shape.is_empty()),
            Err(error) => assert!(error.message.contains("is not longitude and latitude")),
        }
        assert!(shape.bbox().contains(&shape.inner_box()));
        let _refused_or_answered = relate(&shape, &fixed);
    }
    ewkb::to_wkt(bytes).unwrap();
    serde_json::from_str::<serde_json::Value>(&ewkb::to_geojson(bytes).unwrap()).unwrap();
}

#[test]
fn every_format_gives_back_what_was_written() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..400 {
        let mut shape = geometry(&mut rng);
        assert_eq!(Geometry::read(&shape.to_ewkb()).unwrap(), shape);
        let mut again = vec![];
        let iso = ewkb::to_iso_wkb(&shape.to_ewkb()).unwrap();
        ewkb::normalize(&iso, shape.srid, &mut again).unwrap();
        assert_eq!(again, shape.to_ewkb());
        for dialect in [wkt::Dialect::Iso, wkt::Dialect::Extended] {
            let text = wkt::write(&shape, dialect, 30);
            assert_eq!(wkt::parse(&text, shape.srid).unwrap(), shape, "{text}");
        }
        shape.axes.m = false;
        let crs = Some(format!("EPSG:{}", shape.srid));
        let json = geojson::write(&shape, usize::MAX, crs.as_deref(), None);
        assert_eq!(
            geojson::parse(&json, Srid::WGS84).unwrap().to_ewkb(),
            shape.to_ewkb(),
            "{json}"
        );
    }
}

#[test]
fn damaged_wkb_is_refused_or_read_whole() {
    let (mut rng, mut accepted) = (Rng::with_seed(2), 0);
    for _ in 0..2000 {
        let bytes = damage(&geometry(&mut rng).to_ewkb(), TELLING_BYTES, &mut rng);
        let mut out = vec![];
        let read = ewkb::normalize(&bytes, Srid::UNKNOWN, &mut out);
        assert_eq!(read.is_ok(), Geometry::read(&bytes).is_ok());
        assert_eq!(read.is_ok(), Shape::read(&bytes, Space::Plane).is_ok());
        assert_eq!(read.is_ok(), !out.is_empty());
        if read.is_ok() {
            exercise(&out);
            accepted += 1;
        }
    }
    assert!((200..1800).contains(&accepted), "{accepted}");
}

#[test]
fn damaged_text_is_refused_or_read_whole() {
    let (mut rng, mut accepted) = (Rng::with_seed(3), [0, 0]);
    for _ in 0..1200 {
        let shape = geometry(&mut rng);
        let mut damaged = |text: String| {
            let bytes = damage(text.as_bytes(), b"()[]{},;:\" -.e09ZM\xc3", &mut rng);
            String::from_utf8_lossy(&bytes).into_owned()
        };
        let read = [
            wkt::parse(
                &damaged(wkt::write(&shape, wkt::Dialect::Extended, 3)),
                Srid::UNKNOWN,
            ),
            geojson::parse(
                &damaged(geojson::write(&shape, 3, Some("EPSG:3857"), None)),
                Srid::WGS84,
            ),
        ];
        for (read, accepted) in read.iter().zip(&mut accepted) {
            if let Ok(shape) = read {
                exercise(&shape.to_ewkb());
                *accepted += 1;
            }
        }
    }
    assert!(
        accepted.iter().all(|count| (20..1000).contains(count)),
        "{accepted:?}"
    );
}

#[test]
fn nesting_and_counts_are_bounded() {
    let nested = |depth: usize| {
        let wrap =
            |open: &str, core: &str, close: &str| open.repeat(depth) + core + &close.repeat(depth);
        let text = wrap("GEOMETRYCOLLECTION(", "POINT(1 2)", ")");
        let json = wrap(
            r#"{"type":"GeometryCollection","geometries":["#,
            r#"{"type":"Point","coordinates":[1,2]}"#,
            "]}",
        );
        let mut bytes = [1, 7, 0, 0, 0, 1, 0, 0, 0].repeat(depth);
        ewkb::write_point(1.0, 2.0, Srid::UNKNOWN, &mut bytes);
        [
            wkt::parse(&text, Srid::UNKNOWN),
            geojson::parse(&json, Srid::WGS84),
            Geometry::read(&bytes),
        ]
    };
    assert!(nested(MAX_DEPTH - 1).iter().all(Result::is_ok));
    for depth in [MAX_DEPTH + 1, 100_000] {
        assert!(nested(depth).iter().all(Result::is_err));
    }
    for code in 2..=7 {
        let endless = [1, code, 0, 0, 0, 0xff, 0xff, 0xff, 0xff];
        let error = Geometry::read(&endless).unwrap_err();
        assert_eq!(error.message, "damaged WKB: it ends too soon");
    }
    let curve = Geometry::read(&[1, 8, 0, 0, 0, 0, 0, 0, 0]).unwrap_err();
    assert_eq!(curve.kind, ErrorKind::Unsupported);
}

fn encoded_as(array: &ArrayRef, version: codec::Version) -> Vec<u8> {
    let mut bytes = vec![];
    codec::encode(array, version, &mut bytes).unwrap();
    bytes
}

fn encoded(array: &ArrayRef) -> Vec<u8> {
    encoded_as(array, codec::Version::Second)
}

fn version() -> impl Strategy<Value = codec::Version> {
    prop::sample::select(vec![codec::Version::First, codec::Version::Second])
}

/// Any bits at all, and the kinds of number that the codec has a short form for.
fn double() -> impl Strategy<Value = f64> {
    prop_oneof![
        any::<u64>().prop_map(f64::from_bits),
        proptest::num::f64::ANY,
        any::<f32>().prop_map(f64::from),
        (any::<i32>(), 0..13).prop_map(|(whole, places)| f64::from(whole) / 10f64.powi(places)),
    ]
}

/// A line of 2 to 4 axes whose ordinates are short decimals, arbitrary, or mostly the former.
fn line() -> impl Strategy<Value = Vec<u8>> {
    let short = || (-999_999..999_999).prop_map(|whole| f64::from(whole) / 1e4);
    let ordinates = prop_oneof![
        prop::collection::vec(double(), 0..40),
        prop::collection::vec(prop_oneof![20 => short(), 1 => double()], 0..200),
    ];
    (
        ordinates,
        prop::sample::select(vec![(2u32, 2), (1002, 3), (3002, 4)]),
    )
        .prop_map(|(ordinates, (code, axes))| {
            let count = ordinates.len() / axes;
            let mut bytes = vec![1];
            bytes.extend([code, count as u32].map(u32::to_le_bytes).as_flattened());
            bytes.extend(
                ordinates[..count * axes]
                    .iter()
                    .flat_map(|v| v.to_le_bytes()),
            );
            bytes
        })
}

fn value() -> impl Strategy<Value = Option<Vec<u8>>> {
    let point = (double(), double()).prop_map(|(x, y)| {
        let mut bytes = vec![];
        ewkb::write_point(x, y, Srid::WGS84, &mut bytes);
        bytes
    });
    prop::option::of(prop_oneof![
        point,
        line(),
        prop::collection::vec(any::<u8>(), 0..30)
    ])
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_codec_keeps_every_bit_of_shapes(values in prop::collection::vec(value(), 0..12), version in version()) {
        let values = [&values[..], &values[values.len() / 2..]].concat();
        let plane: ArrayRef = Arc::new(LargeBinaryArray::from_iter(values.clone()));
        let sphere: ArrayRef = Arc::new(BinaryViewArray::from_iter(values));
        for array in [plane.slice(plane.len() / 2, plane.len() / 2), plane, sphere] {
            prop_assert_eq!(&codec::decode(&encoded_as(&array, version), array.data_type(), ROOM)?, &array);
        }
    }

    #[test]
    fn the_codec_keeps_every_bit_of_boxes(
        corners in prop::collection::vec(prop::option::of([double(), double(), double(), double()]), 0..40),
        version in version(),
    ) {
        let bbox = |[a, b, c, d]: [f64; 4]| Bbox::new(a.min(c), b.min(d), a.max(c), d).or_empty();
        let array = boxes_to_array(corners.into_iter().map(|corners| corners.map(bbox)));
        prop_assert_eq!(&codec::decode(&encoded_as(&array, version), &BOX, ROOM)?, &array);
    }
}

#[test]
fn short_decimals_pack_small_across_many_blocks_and_within_the_limit() {
    let point = |step: i32| {
        let mut bytes = vec![];
        let x = f64::from(-73_000_000 + step * 37 % 101) / 1e6;
        ewkb::write_point(x, f64::from(step) * 1e-2, Srid::WGS84, &mut bytes);
        Some(bytes)
    };
    let array: ArrayRef = Arc::new(LargeBinaryArray::from_iter((0..40_000).map(point)));
    let bytes = encoded(&array);
    assert!(bytes.len() < 3 * array.len(), "{}", bytes.len());
    assert_eq!(&codec::decode(&bytes, &GEOMETRY, 2 * ROOM).unwrap(), &array);
    let error = codec::decode(&bytes, &GEOMETRY, ROOM).unwrap_err();
    assert_eq!(error.kind, ErrorKind::LimitExceeded);
}

#[test]
fn a_boundary_that_two_shapes_share_is_given_once() {
    let mut rng = Rng::with_seed(1);
    let border: Vec<_> = (0..500).map(|_| [rng.f64(), rng.f64()]).collect();
    let line = |vertices: Vec<&[f64; 2]>| {
        let head = [&[1][..], &2u32.to_le_bytes(), &500u32.to_le_bytes()].concat();
        let ordinates = vertices.into_iter().flatten().flat_map(|v| v.to_le_bytes());
        head.into_iter().chain(ordinates).collect::<Vec<u8>>()
    };
    let lines = [border.iter().collect(), border.iter().rev().collect()].map(line);
    let array: ArrayRef = Arc::new(LargeBinaryArray::from_iter_values(lines));
    let bytes = encoded(&array);
    assert!(bytes.len() * 10 < encoded_as(&array, codec::Version::First).len() * 6);
    assert_eq!(&codec::decode(&bytes, &GEOMETRY, ROOM).unwrap(), &array);
}

#[test]
fn a_damaged_column_is_refused_or_stays_within_the_limit() {
    let (mut rng, mut refused) = (Rng::with_seed(4), 0);
    for _ in 0..300 {
        let shapes: Vec<_> = (0..4)
            .map(|_| rng.bool().then(|| geometry(&mut rng).to_ewkb()))
            .collect();
        let bbox = |shape: &Option<Vec<u8>>| ewkb::bbox(shape.as_ref()?, Space::Plane).ok();
        let boxes = boxes_to_array(shapes.iter().map(bbox));
        for array in [boxes, Arc::new(LargeBinaryArray::from_iter(shapes))] {
            let bytes = encoded(&array);
            for _ in 0..30 {
                let damaged = damage(&bytes, TELLING_BYTES, &mut rng);
                match codec::decode(&damaged, array.data_type(), 1 << 14) {
                    Ok(array) => assert!(array.get_buffer_memory_size() <= 1 << 16),
                    Err(_) => refused += 1,
                }
            }
        }
    }
    assert!(refused > 5000, "{refused}");
}

#[test]
fn boxes_on_the_sphere_lose_no_near_pair() {
    let (mut rng, mut near) = (Rng::with_seed(5), 0);
    for (x, y, step) in [
        (10.0, 50.0, 2.0),
        (174.0, -20.0, 2.0),
        (0.0, 78.0, 2.0),
        (-170.0, 60.0, 50.0),
    ] {
        for _ in 0..120 {
            let [a, b] = [(); 2].map(|()| {
                let part = sample::any(&mut rng)
                    .moved(|p| (sphere::wrap(x + p.x * step), y + p.y * 2.0).into());
                Shape::read(&Geometry::flat(part, Srid::WGS84).to_ewkb(), Space::Sphere).unwrap()
            });
            if let Some(metres) = a.distance(&b).unwrap() {
                assert!(a.bbox().reach(metres, Space::Sphere).intersects(&b.bbox()));
                assert!(a.is_within(&b, metres));
                assert!(metres == 0.0 || !a.is_within(&b, metres * 0.999));
                near += usize::from(metres > 0.0);
            }
        }
    }
    assert!(near > 100, "{near}");
}
