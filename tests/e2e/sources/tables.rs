//! Tables of every build: keys, views, several shapes or none, and rows that cannot be read.

use super::store::{Store, hex, wkb};
use super::{BY_PROBES, ask, assert_fails, in_window};

/// The numbers 0 to 9,999 as `n`, in any database.
pub(super) fn numbers() -> String {
    let digits = (0..10)
        .map(|digit| format!("SELECT {digit} AS d"))
        .collect::<Vec<_>>()
        .join(" UNION ALL ");
    format!(
        "(SELECT a.d + 10 * b.d + 100 * c.d + 1000 * e.d AS n FROM ({digits}) a, ({digits}) b, ({digits}) c, ({digits}) e) numbers"
    )
}

#[tokio::test]
async fn rows_are_found_again_under_any_key_or_none() {
    const UUID: &str = "6ccd780c-baba-1026-9564-5b8c656024d";
    for store in Store::plain().await {
        let without_rowid = store.pick(["", "", "WITHOUT ROWID"]);
        let uuid = if store.is_mysql() { "char(36)" } else { "uuid" };
        store.execute(&format!(
            "CREATE TABLE keyless (k integer, a text, b text);
             INSERT INTO keyless VALUES (1, 'LINESTRING(0 0,2 2)', 'POINT(5 5)'), (1, 'LINESTRING(0 0,2 2)', 'POINT(5 5)'),
               (2, 'LINESTRING(4 4,6 6)', 'POINT(1 1)'), (3, NULL, 'POINT EMPTY'), (4, 'POLYGON EMPTY', NULL);
             CREATE VIEW viewed AS SELECT * FROM keyless;
             CREATE TABLE by_uuid (u {uuid} PRIMARY KEY, k integer, a text, b text) {without_rowid};
             CREATE TABLE by_pair (rowid integer, oid integer, k integer, a text, b text, PRIMARY KEY (rowid, oid));
             CREATE TABLE by_sign (u bigint PRIMARY KEY, k integer, a text, b text) {without_rowid}"
        )).await;
        for (row, k) in [1, 1, 2, 3, 4].into_iter().enumerate() {
            for (table, key) in [
                ("by_uuid", format!("'{UUID}{row}'")),
                ("by_pair", format!("7, {row}")),
                ("by_sign", format!("{}", (row as i64 - 2) << 61)),
            ] {
                store.execute(&format!("INSERT INTO {table} SELECT {key}, k, a, b FROM keyless WHERE k = {k} LIMIT 1")).await;
            }
        }
        let tables = ["keyless", "viewed", "by_uuid", "by_pair", "by_sign"];
        for table in tables {
            store.configure(&format!(
                "[tables.{table}]\nshapes.a.wkt = 'a'\nshapes.b.wkt = 'b'"
            ));
        }
        let federation = store.serve();
        let client = federation.client();
        for table in tables {
            let sql = format!(
                "{BY_PROBES} SELECT x.k, y.k, ST_AsText(x.a) FROM s.{table} x JOIN other.{table} y ON ST_Intersects(x.a, y.b)"
            );
            let (first, second) = ("1|2|LINESTRING(0 0,2 2)", "2|1|LINESTRING(4 4,6 6)");
            assert_eq!(
                ask(&client, &sql).await,
                [first, first, second, second],
                "{table} in {}",
                store.source()
            );
        }
        assert_eq!(
            client
                .value(&format!("SELECT u FROM s.by_uuid WHERE u = '{UUID}2'"))
                .await,
            format!("{UUID}2")
        );
    }
}

#[tokio::test]
async fn a_table_without_geometry_gets_keys_and_ships_only_their_rows() {
    for store in Store::plain().await {
        store.execute(&format!(
            "CREATE TABLE owners (id integer PRIMARY KEY, secret double precision); INSERT INTO owners SELECT n, 1.0e0 / (n + 1) FROM {};
             CREATE TABLE plots (owner integer); INSERT INTO plots VALUES (1), (3), (NULL)",
            numbers()
        )).await;
        let federation = store.serve();
        let answer = federation
            .client()
            .query("SELECT o.secret FROM s.plots p JOIN other.owners o ON o.id = p.owner")
            .await
            .unwrap();
        assert_eq!(super::lines(answer.rows()), ["0.25", "0.5"]);
        let received: u64 = answer.traffic.iter().map(|site| site.bytes_received).sum();
        assert!((1..5_000).contains(&received), "{:?}", answer.traffic);

        // More keys than one statement can hold.
        store.execute(&format!("CREATE TABLE many AS SELECT 2 * (n + 10000 * o.id) AS k FROM {}, owners o WHERE o.id < 7", numbers())).await;
        let federation = store.serve();
        assert_eq!(
            federation
                .client()
                .value("SELECT count(*) FROM s.many m JOIN other.owners o ON o.id = m.k")
                .await,
            "5000"
        );
    }
}

#[tokio::test]
async fn a_shape_that_cannot_be_read_names_its_row_and_hides_nothing_else() {
    let nan = format!(
        "01020000000200000{}",
        "0".repeat(49) + &hex(&f64::NAN.to_le_bytes())
    );
    let curve = hex(&wkb("LINESTRING(0 0,1 1,2 0)")).replacen("0102", "0108", 1);
    let faults = [
        ("curve", curve, "curves"),
        ("cut", "0103000000ffffff7f".into(), "damaged"),
        ("nan", nan, "NaN"),
    ];
    for store in Store::plain().await {
        let blob = store.pick(["bytea", "blob", "blob"]);
        let [measured, flat] = ["LINESTRING ZM (0 0 5 6,2 2 7 8)", "POINT(1 1)"]
            .map(|wkt| store.bytes(&hex(&wkb(wkt))));
        for (table, second) in faults
            .iter()
            .map(|(table, bytes, _)| (*table, store.bytes(bytes)))
            .chain([("sound", flat)])
        {
            store.execute(&format!("CREATE TABLE {table} (code varchar(9) PRIMARY KEY, geom {blob}); INSERT INTO {table} VALUES ('good', {measured}), ('second', {second})")).await;
            store.configure(&format!("[tables.{table}.shapes.geom]\nwkb = 'geom'"));
        }
        store.execute("CREATE TABLE misfit (a integer)").await;
        store.configure("[tables.misfit.shapes.geom]\nwkb = 'b'\n[tables.sonud]");
        let federation = store.serve();
        let client = federation.client();
        for (table, _, cause) in &faults {
            assert_fails(
                &client,
                &format!("SELECT ST_Length(geom) FROM s.{table}"),
                &["site s", &format!("table {table}"), "code = second", cause],
            )
            .await;
            assert_eq!(
                client
                    .value(&format!("SELECT count(code) FROM s.{table}"))
                    .await,
                "2"
            );
        }
        assert_fails(
            &client,
            "SELECT * FROM s.misfit",
            &["misfit", "no column b"],
        )
        .await;
        federation.agents[0].log_with("did you mean sound?");
        let sql = "SELECT ST_AsText(a.geom) FROM s.sound a JOIN other.sound b ON ST_Contains(a.geom, b.geom) WHERE b.code = 'second'";
        assert_eq!(
            ask(&client, sql).await,
            ["LINESTRING ZM (0 0 5 6,2 2 7 8)", "POINT(1 1)"]
        );
    }
}

#[tokio::test]
async fn a_table_without_an_index_is_scanned_once_for_all_probes() {
    let store = Store::postgres("").await;
    store.execute(&format!(
        "CREATE TABLE spots AS SELECT n, 'POINT(' || n % 100 || ' ' || n / 100 || ')' AS geom FROM {};
         CREATE TABLE probes AS SELECT n, 'LINESTRING(' || n || ' 0,' || n || ' 1)' AS geom FROM generate_series(1, 50) n",
        numbers()
    )).await;
    store.configure(
        "[tables]\nspots.shapes.geom = { wkt = 'geom', srid = 0 }\nprobes.shapes.geom.wkt = 'geom'",
    );
    let federation = store.serve();
    let sql = "SELECT count(*) FROM s.probes p JOIN other.spots s ON ST_Intersects(p.geom, s.geom)";
    assert_eq!(federation.client().value(sql).await, "100");
    let plan = super::explained(&federation.client(), sql).await;
    let scans = plan
        .lines()
        .filter(|line| line.contains(r#""spots" t"#) && !line.contains("ctid = ANY"));
    assert_eq!(scans.count(), 1, "{plan}");
}

#[tokio::test]
async fn a_row_with_no_box_or_a_coordinate_that_is_no_number_is_not_passed_over() {
    for store in Store::plain().await {
        store.execute(
            "CREATE TABLE boxed (id integer PRIMARY KEY, geom text, x0 real, y0 real, x1 real, y1 real);
             INSERT INTO boxed VALUES (1, 'POINT(1 1)', NULL, NULL, NULL, NULL), (2, 'POINT(9 9)', 9, 9, 9, 9);
             CREATE TABLE typed (id integer PRIMARY KEY, x text, y text); INSERT INTO typed VALUES (1, ' 1.5', '1'), (2, '', ''), (3, '10', '1');
             CREATE TABLE worded (id integer PRIMARY KEY, x text, y text); INSERT INTO worded VALUES (7, 'NaN', '1')",
        ).await;
        store.configure(
            "[tables]\nboxed.shapes.geom = { wkt = 'geom', box = ['x0', 'y0', 'x1', 'y1'] }
             typed.shapes.geom = { x = 'x', y = 'y' }\nworded.shapes.geom = { x = 'x', y = 'y' }",
        );
        let federation = store.serve();
        let window = |table| {
            format!(
                "SELECT id FROM s.{table} WHERE {}",
                in_window("geom", [0.0, 0.0, 2.0, 2.0], 0)
            )
        };
        for table in ["boxed", "typed"] {
            assert_eq!(ask(&federation.client(), &window(table)).await, ["1"]);
        }
        assert_fails(
            &federation.client(),
            &window("worded"),
            &["table worded", "id = 7", "NaN"],
        )
        .await;
    }
}
