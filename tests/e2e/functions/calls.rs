//! What each function is called with.

use super::datum::Datum::{self, Boolean, Bytes, Float, Geography, Geometry, Integer, Text};

/// A function, and the values that each argument takes. Every combination is tried.
pub(super) struct Call {
    pub name: &'static str,
    pub arguments: Vec<Vec<Datum>>,
}

fn geometries(lines: &str) -> Vec<Datum> {
    lines
        .lines()
        .map(|wkt| Geometry(wkt.trim().into()))
        .collect()
}

pub(super) fn shapes() -> Vec<Datum> {
    geometries(include_str!("shapes.txt"))
}

pub(super) fn invalid() -> Vec<Datum> {
    geometries(include_str!("invalid.txt"))
}

pub(super) fn places() -> Vec<Datum> {
    let lines = include_str!("places.txt").lines();
    lines.map(|wkt| Geography(wkt.into())).collect()
}

pub(super) fn calls() -> Vec<Call> {
    let (shapes, invalid, places) = (shapes(), invalid(), places());
    let odd = geometries(
        "SRID=4326;POINT(-0.1278 51.5074)
         SRID=27700;LINESTRING(530000.123456789012 180000,1e21 1.5e-12)
         SRID=4326;POLYGON EMPTY",
    );
    let any = [&shapes[..], &invalid, &odd, &[Datum::NullGeometry]].concat();
    let paired = [&shapes[..], &odd[..1], &[Datum::NullGeometry]].concat();

    let floats = |values: &[f64]| values.iter().copied().map(Float).collect::<Vec<_>>();
    let integers = |values: &[i32]| values.iter().copied().map(Integer).collect::<Vec<_>>();
    let texts = |values: &[&'static str]| values.iter().copied().map(Text).collect::<Vec<_>>();
    let (numbers, sphere) = (floats(&[-1.5, 0.0, 2.0]), vec![Boolean(false)]);

    let mut calls = vec![];
    let mut add = |names: &'static str, arguments: &[&[Datum]]| {
        calls.extend(names.split_whitespace().map(|name| Call {
            name,
            arguments: arguments.iter().map(|values| values.to_vec()).collect(),
        }));
    };
    add(
        "st_x st_y st_z st_m st_xmin st_ymin st_xmax st_ymax st_zmin st_zmax st_srid
         st_geometrytype geometrytype st_dimension st_isempty st_npoints st_numgeometries
         st_startpoint st_endpoint st_exteriorring st_collectionextract st_envelope st_multi
         st_force2d st_astext st_asewkt st_asgeojson st_asbinary st_asewkb st_area st_length
         st_perimeter st_centroid st_boundary st_convexhull st_isvalid st_makevalid geometry",
        &[&any],
    );
    add("st_pointonsurface st_unaryunion geography", &[&paired]);
    add(
        "st_geometryn st_collectionextract",
        &[&any, &integers(&[0, 1, 2, 3, 4])],
    );
    add(
        "st_astext st_asewkt st_asgeojson",
        &[&any, &integers(&[0, 3])],
    );
    add("st_setsrid", &[&any, &integers(&[-1, 0, 3857])]);
    add("st_expand", &[&any, &numbers]);
    add("st_expand", &[&any, &floats(&[1.0]), &floats(&[0.25])]);
    add("st_simplify", &[&any, &floats(&[0.0, 0.6, 3.0, 100.0])]);
    add("st_buffer", &[&paired, &floats(&[-0.4, 0.0, 0.3, 2.5])]);
    add("st_buffer", &[&paired, &floats(&[0.3]), &integers(&[2])]);
    let styles = [
        "endcap=flat join=bevel",
        "endcap=square join=mitre",
        "quad_segs=4",
        "colour=red",
    ];
    add("st_buffer", &[&paired, &floats(&[0.2]), &texts(&styles)]);
    add(
        "st_distance knn_distance st_closestpoint st_relate st_collect st_makeline
         st_intersection st_union st_difference st_symdifference",
        &[&paired, &paired],
    );
    add("st_dwithin", &[&paired, &paired, &floats(&[0.0, 1.0])]);
    add(
        "st_relate",
        &[
            &shapes[..8],
            &shapes[..20],
            &texts(&["T********", "FF*FF****", "T"]),
        ],
    );
    add("st_point st_makepoint", &[&numbers, &numbers]);
    add("st_point", &[&numbers, &numbers, &integers(&[4326])]);
    add("st_makepoint", &[&numbers, &numbers, &numbers]);
    add("st_makepoint st_makeenvelope", &[&numbers[..]; 4]);
    add(
        "st_makeenvelope",
        &[&numbers, &numbers, &numbers, &numbers, &integers(&[4326])],
    );
    let located = geometries(
        "SRID=4326;LINESTRING Z(4 52 7,5.5 51 8)
         SRID=4326;POINT EMPTY
         SRID=4326;POINT(0 91)
         POINT(1 2)",
    );
    add(
        "st_transform",
        &[&located, &integers(&[4326, 3857, 32631, 0, 99])],
    );
    let systems = texts(&[
        "+proj=utm +zone=31 +datum=WGS84 +units=us-ft +no_defs",
        "+proj=laea +lat_0=52 +lon_0=10 +ellps=intl",
        "+proj=tmerc +lon_0=3 +ellps=bessel +pm=paris +towgs84=565.4,50.3,465.6,-0.4,0.3,-1.9,4.1",
        "+proj=nothing",
        "EPSG:3035",
    ]);
    add("st_transform", &[&located[..3], &systems]);
    add(
        "st_transform",
        &[&located[3..], &systems, &integers(&[4326])],
    );
    add("st_transform", &[&located[3..], &systems[..1], &systems]);

    let written = texts(&[
        "point ( 1 2 )",
        "POINT(1e3 -.5 3)",
        "POINTM(1 2 3)",
        "SRID=4326;MULTIPOINT((1 2),(3 4))",
        "MULTIPOINT(EMPTY,1 2)",
        "GEOMETRYCOLLECTION(GEOMETRYCOLLECTION(POINT(1 2)),LINESTRING EMPTY)",
        "POINT(1)",
        "POINT(1 2) x",
        "LINESTRING(1 2)",
        "LINESTRING(1 2,3 4 5)",
        "POLYGON((0 0,1 0,1 1,0 1))",
        "",
    ]);
    add(
        "st_geomfromtext st_geomfromewkt st_geogfromtext st_geographyfromtext geometry",
        &[&written],
    );
    add("st_geomfromtext", &[&written, &integers(&[27700])]);
    let json = texts(&[
        r#"{"type":"Point","coordinates":[1,2,3]}"#,
        r#"{"type":"Point","coordinates":[]}"#,
        r#"{"type":"Point","coordinates":[1,2],"crs":{"type":"name","properties":{"name":"EPSG:3857"}}}"#,
        r#"{"coordinates":[[[[0,0],[1,0],[1,1],[0,0]]]],"type":"MultiPolygon"}"#,
        r#"{"type":"GeometryCollection","geometries":[{"type":"LineString","coordinates":[[0,0],[1,1]]}]}"#,
        r#"{"type":"Feature"}"#,
        "{",
    ]);
    add("st_geomfromgeojson geometry", &[&json]);
    add(
        "geometry",
        &[&texts(&[
            "0101000020E6100000000000000000F03F0000000000000040",
            "0101",
        ])],
    );
    let wkb = [
        Bytes(b"\x00\x00\x00\x00\x01\x3f\xf0\0\0\0\0\0\0\x40\0\0\0\0\0\0\0"),
        Bytes(b"\x01\x03\0\0\x20\xe6\x10\0\0\0\0\0\0"),
        Bytes(b"\x01\x02\0\0\0\x09\0\0\0"),
    ];
    add("st_geomfromwkb st_geomfromewkb geometry", &[&wkb]);
    add("st_geomfromwkb", &[&wkb, &integers(&[3857])]);

    let off_globe = geometries("POINT(190 100)\nSRID=3857;POINT(1 2)\nSRID=4269;POINT(-541 -91)");
    add("geography", &[&off_globe]);
    add(
        "st_area st_length st_perimeter st_srid st_astext st_asewkt st_asgeojson st_asbinary
         geometrytype geometry",
        &[&places],
    );
    add("st_area st_length st_perimeter", &[&places, &sphere]);
    add("st_distance knn_distance", &[&places, &places]);
    add("st_distance", &[&places, &places, &sphere]);
    add("st_distancesphere", &[&shapes[..3], &shapes[..3]]);
    add(
        "st_dwithin",
        &[&places, &places, &floats(&[0.0, 20.0, 343_900.0, 1e7])],
    );
    add(
        "st_dwithin",
        &[&places, &places, &floats(&[343_900.0]), &sphere],
    );
    add("st_buffer", &[&places, &floats(&[25.0, 10_000.0])]);
    add("st_intersection", &[&places[8..10], &places[12..14]]);
    calls
}
