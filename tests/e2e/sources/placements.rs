//! The same queries over the same rows, wherever and however those are stored.

use geofed_shared::geometry::{Space, ewkb};

use super::store::{Store, hex, wkb};
use super::{BY_PROBES, ask, explained, in_window, lines};
use crate::processes::Federation;

/// `{a}` and `{b}` are two copies of the shapes, and `{p}` is the points. No coordinate is a 32-bit float.
const CASES: [&str; 15] = [
    "SELECT id, name, ST_AsText(geom) FROM {a}",
    "SELECT id FROM {a} WHERE ST_Intersects(geom, ST_MakeEnvelope(100.2000001, 50.2000001, 100.3000001, 50.3000001, 4326))",
    "SELECT id FROM {a} WHERE ST_CoveredBy(geom, ST_MakeEnvelope(100.1000001, 50.1000001, 100.3000001, 50.3000001, 4326))",
    "SELECT id FROM {p} WHERE ST_Equals(geom, ST_GeomFromText('POINT(100.2000001 50.2000001)', 4326))",
    "SELECT a.id, b.name FROM {a} a JOIN {b} b ON ST_Equals(a.geom, b.geom)",
    "SELECT a.id, b.id FROM {a} a JOIN {b} b ON ST_Touches(a.geom, b.geom) WHERE a.id % 3 = 0",
    "SELECT a.name, b.id FROM {a} a JOIN {b} b ON ST_Contains(a.geom, b.geom) WHERE a.id < 9",
    "SELECT a.name, b.id FROM {a} a JOIN {b} b ON ST_Within(a.geom, b.geom) WHERE a.name = 'n5'",
    "SELECT a.id, count(*) FROM {a} a JOIN {p} p ON ST_Covers(a.geom, p.geom) GROUP BY a.id",
    "SELECT a.id, p.name FROM {a} a JOIN {p} p ON ST_Contains(a.geom, p.geom) WHERE p.id IN (4, 5, 6, 40)",
    "SELECT a.id, p.id FROM {a} a LEFT JOIN {p} p ON ST_DWithin(a.geom, p.geom, 0.0000005) AND p.id > 30",
    "SELECT p.id FROM {p} p WHERE NOT EXISTS (SELECT 1 FROM {a} a WHERE a.id < 17 AND ST_Intersects(a.geom, p.geom))",
    "SELECT a.id, ST_AsText(p.geom) FROM {a} a JOIN {p} p ON a.name = p.name WHERE a.id BETWEEN 3 AND 6",
    "SELECT a.id, b.id, p.id FROM {a} a JOIN {b} b ON ST_Overlaps(a.geom, b.geom) JOIN {p} p ON ST_Touches(p.geom, b.geom) WHERE a.id > 17",
    "SELECT id FROM {p} ORDER BY geom <-> ST_GeomFromText('POINT(100.213 50.207)', 4326) LIMIT 3",
];

/// Squares that share their edges, two of them twice, lines along those edges, and shapes that miss
/// them by less than a 32-bit box can tell. Points lie on the corners, and as close beside them.
fn shapes(table: &str) -> Vec<String> {
    let at = |column: u32, row: u32, nudge: u32| {
        format!("100.{column}00000{nudge} 50.{row}00000{nudge}")
    };
    let square = |x, y, size, nudge| {
        format!(
            "POLYGON(({0},{1},{2},{3},{0}))",
            at(x, y, nudge),
            at(x + size, y, nudge),
            at(x + size, y + size, nudge),
            at(x, y + size, nudge)
        )
    };
    let grid = (0..16).map(|cell| (1 + cell % 4, 1 + cell / 4));
    if table == "points" {
        return grid
            .flat_map(|(x, y)| [0, 1, 2].map(|nudge| format!("POINT({})", at(x, y, nudge))))
            .collect();
    }
    let mut shapes: Vec<_> = grid.map(|(x, y)| square(x, y, 1, 1)).collect();
    shapes.extend([
        square(2, 2, 1, 1),
        square(1, 1, 2, 1),
        square(2, 2, 1, 2),
        square(5, 5, 1, 2),
        square(5, 5, 1, 1),
        square(1, 1, 4, 1),
    ]);
    shapes.extend([
        format!("LINESTRING({},{})", at(1, 2, 1), at(4, 2, 1)),
        format!("LINESTRING({},{})", at(5, 1, 2), at(5, 4, 2)),
    ]);
    shapes.push(format!("MULTIPOINT({},{})", at(2, 2, 1), at(3, 3, 1)));
    shapes
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Layout {
    PostGis,
    View,
    Partitions,
    MariaDb,
    /// By these options of `ogr2ogr`.
    Gdal(&'static str),
    /// WKB with box columns, and points as x and y.
    Numbers,
    /// WKT, and no key.
    Text,
    /// WKB under a key of text and a number.
    Quadtree,
}

impl Layout {
    /// What shows in the site's SQL when it searches by boxes.
    fn sign(self) -> Option<&'static str> {
        match self {
            Self::PostGis | Self::View | Self::Partitions => Some("&&"),
            Self::MariaDb => Some("MBRIntersects"),
            Self::Gdal(options) if options.contains("GPKG") => Some("rtree_"),
            Self::Gdal(options) if options.contains("SPATIALITE") => Some("idx_"),
            Self::Numbers => Some(">="),
            Self::Quadtree => Some("_tiles"),
            Self::Gdal(_) | Self::Text => None,
        }
    }

    async fn place(self, store: &Store, kind: &str, table: &str) {
        let shapes = shapes(kind);
        let shape_type = if kind == "points" {
            "point"
        } else {
            "geometry"
        };
        let insert = |values: &dyn Fn(&str) -> String| {
            let rows: Vec<_> = shapes
                .iter()
                .zip(1..)
                .map(|(wkt, id)| format!("({id}, 'n{id}', {})", values(wkt)))
                .collect();
            format!("INSERT INTO {table} VALUES {}", rows.join(", "))
        };
        let create = |columns: &str| {
            format!(
                "CREATE TABLE {table} (id integer NOT NULL, name varchar(9) NOT NULL, {columns})"
            )
        };
        let native = insert(&|wkt| {
            format!("ST_GeomFromText('{wkt}', 4326 /*!80000 , 'axis-order=long-lat' */)")
        });
        let (typed, gist) = (
            format!("geom geometry({shape_type}, 4326)"),
            format!("CREATE INDEX ON {table} USING gist (geom)"),
        );
        let (blob, binary) = (store.pick(["bytea", "blob", "blob"]), |wkt: &str| {
            store.bytes(&hex(&wkb(wkt)))
        });
        let (statements, config) = match self {
            Self::PostGis => (vec![create(&typed), native, gist], ""),
            Self::View => (
                vec![format!(
                    "CREATE VIEW {table} AS SELECT id + 0 AS id, name, ST_Force2D(geom) AS geom FROM {kind}_0"
                )],
                "srid = 4326",
            ),
            Self::Partitions => {
                let partition = |n| {
                    format!(
                        "CREATE TABLE {table}_{n} PARTITION OF {table} FOR VALUES WITH (MODULUS 2, REMAINDER {n})"
                    )
                };
                (
                    vec![
                        create(&typed) + " PARTITION BY HASH (id)",
                        partition(0),
                        partition(1),
                        native,
                        gist,
                    ],
                    "",
                )
            }
            Self::MariaDb => (
                vec![
                    create(&format!(
                        "geom {shape_type} NOT NULL, PRIMARY KEY (id), SPATIAL INDEX (geom)"
                    )),
                    native,
                ],
                "srid = 4326",
            ),
            Self::Gdal(options) => {
                let rows: String = shapes
                    .iter()
                    .zip(1..)
                    .map(|(wkt, id)| format!("{id},n{id},{}\n", hex(&wkb(wkt))))
                    .collect();
                return store.convert(
                    table,
                    &format!("id,name,geom\n{rows}"),
                    &format!("{options} -a_srs EPSG:4326 -nlt {shape_type}"),
                );
            }
            Self::Numbers if kind == "points" => {
                let rows = insert(&|wkt| wkt[6..wkt.len() - 1].replace(' ', ", "));
                let index = format!("CREATE INDEX {table}_x ON {table} (x)");
                (
                    vec![
                        create("x double precision, y double precision, PRIMARY KEY (id)"),
                        rows,
                        index,
                    ],
                    "x = 'x'\ny = 'y'\nsrid = 4326",
                )
            }
            Self::Numbers => {
                let rows = insert(&|wkt| {
                    let bbox = ewkb::bbox(&wkb(wkt), Space::Plane).unwrap();
                    format!(
                        "{}, {}, {}, {}, {}",
                        binary(wkt),
                        bbox.min_x,
                        bbox.min_y,
                        bbox.max_x,
                        bbox.max_y
                    )
                });
                let columns = format!(
                    "wkb {blob}, x0 float4, y0 float4, x1 float4, y1 float4, PRIMARY KEY (name)"
                );
                (
                    vec![
                        create(&columns),
                        rows,
                        format!("CREATE INDEX {table}_x ON {table} (x0)"),
                    ],
                    "wkb = 'wkb'\nbox = ['x0', 'y0', 'x1', 'y1']\nsrid = 4326",
                )
            }
            Self::Text => (
                vec![create("geom text"), insert(&|wkt| format!("'{wkt}'"))],
                "wkt = 'geom'\nsrid = 4326",
            ),
            Self::Quadtree => (
                vec![
                    create(&format!("geom {blob}, PRIMARY KEY (name, id)")),
                    insert(&binary),
                ],
                "wkb = 'geom'\nsrid = 4326",
            ),
        };
        store.execute(&statements.join("; ")).await;
        store.configure(&format!("[tables.{table}.shapes.geom]\n{config}"));
        if self == Self::Quadtree {
            store.index(&[table]).success();
        }
    }
}

#[tokio::test]
async fn every_kind_of_source_gives_the_rows_of_postgis() {
    use Layout::*;
    let mut sites = vec![
        (
            "postgis",
            Store::postgis().await,
            vec![PostGis, View, Partitions],
        ),
        (
            "postgres",
            Store::postgres("").await,
            vec![Numbers, Text, Quadtree],
        ),
        ("geopackage", Store::file("a.gpkg"), vec![Gdal("-f GPKG")]),
        (
            "spatialite",
            Store::file("a.sqlite"),
            vec![Gdal("-f SQLite -dsco SPATIALITE=YES")],
        ),
        (
            "ogr",
            Store::file("a.sqlite"),
            vec![Gdal("-f SQLite"), Gdal("-f SQLite -lco FORMAT=WKT")],
        ),
        ("sqlite", Store::file("a.db"), vec![Numbers, Text, Quadtree]),
    ];
    for (site, store) in ["maria", "mysql"]
        .into_iter()
        .zip(Store::mariadb_and_mysql().await)
    {
        sites.push((site, store, vec![MariaDb, Numbers, Text, Quadtree]));
    }
    let mut places = Vec::new();
    for (site, store, layouts) in &sites {
        for (number, layout) in layouts.iter().enumerate() {
            for kind in ["shapes", "points"] {
                layout.place(store, kind, &format!("{kind}_{number}")).await;
            }
            places.push((
                format!("{site}.shapes_{number}"),
                format!("{site}.points_{number}"),
                *layout,
            ));
        }
    }
    let federation = Federation::over(
        sites
            .iter()
            .map(|(site, store, _)| (*site, store.agent()))
            .collect(),
        "",
    );
    let client = federation.client();

    for (number, case) in CASES.into_iter().enumerate() {
        let over =
            |a: &str, b: &str, p: &str| case.replace("{a}", a).replace("{b}", b).replace("{p}", p);
        let expected = lines(
            sites[0]
                .1
                .database()
                .rows(&over("shapes_0", "shapes_0", "points_0"))
                .await,
        );
        assert!(!expected.is_empty(), "{case}");
        // Each place takes each part in each case: beside itself in some, and beside others in the rest.
        for (position, (shapes, ..)) in places.iter().enumerate() {
            let other = |step: usize| &places[(position + number % 4 * step) % places.len()];
            let sql = over(shapes, &other(5).0, &other(7).1);
            let sql = if number % 4 == 0 {
                sql
            } else {
                format!("{BY_PROBES} {sql}")
            };
            assert_eq!(ask(&client, &sql).await, expected, "{sql}");
        }
    }
    for (_, points, layout) in &places {
        let plan = explained(
            &client,
            &format!(
                "SELECT id FROM {points} WHERE {}",
                in_window("geom", [100.19, 50.19, 100.21, 50.21], 4326)
            ),
        )
        .await;
        assert!(
            layout.sign().is_none_or(|sign| plan.contains(sign)),
            "{layout:?} did not search by boxes:\n{plan}"
        );
    }
}
