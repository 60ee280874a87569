//! The agent enforces the policy on requests that no coordinator would send.

use arrow::array::AsArray;
use arrow::datatypes::UInt64Type;
use geofed_shared::ErrorKind::{
    DeadlineExceeded, LimitExceeded, NotFound, PermissionDenied, SchemaChanged,
};
use geofed_shared::function::Call;
use geofed_shared::geometry::{Bbox, BoxRelation, boxes_from_array};
use geofed_shared::protocol::Comparison::{Eq, Gt};
use geofed_shared::protocol::{
    Aggregate, BoxProbes, Fetch, Join, Match, Oid, Probes, Refine, SortKey,
};
use geofed_shared::types::Type;
use geofed_shared::types::time::Zone;

use super::statistics::statistics;
use super::*;
use crate::servers::{Database, Postgres};

async fn registry() -> Database {
    let database = Postgres::shared().database("policy").await;
    let tables = "
        CREATE TABLE parcels (id int PRIMARY KEY, owner text, price int, geom geometry(Geometry, 4326));
        INSERT INTO parcels SELECT i, (ARRAY['ann', 'bob'])[i % 2 + 1], 1000 * i, ST_Point(i + 0.123, 7.456, 4326) FROM generate_series(1, 10) i;
        CREATE TABLE secrets AS SELECT 1 AS id;
        CREATE VIEW keyed AS SELECT id, owner, ST_X(geom) AS x, ST_Y(geom) AS y FROM parcels";
    database.execute(tables).await;
    database
}

fn analyst(name: &str) -> Opening {
    Opening {
        analyst: Some(name.into()),
        query_id: format!("query-of-{name}"),
        report_statements: true,
        ..Opening::default()
    }
}

fn oids(batches: &[RecordBatch]) -> Vec<Oid> {
    let mut oids: Vec<_> = batches
        .iter()
        .flat_map(|batch| {
            batch
                .column(0)
                .as_primitive::<UInt64Type>()
                .values()
                .to_vec()
        })
        .collect();
    oids.sort_unstable();
    oids.into_iter().map(Oid).collect()
}

#[tokio::test]
async fn hidden_tables_columns_and_rows_cannot_be_reached() {
    let database = registry().await;
    let rules = "
        [[rule]]
        analysts = ['root']
        tables.'*' = {}
        [[rule]]
        analysts = ['ann']
        tables.parcels = { hide_columns = ['price', 'geom'], rows = 'owner = current_user AND price > 2000' }";
    let (agent, _file) = agent_with_policy(&database.url(), rules);
    assert_eq!(
        Stream::with(&agent, analyst("eve"))
            .await
            .err()
            .unwrap()
            .kind,
        PermissionDenied
    );
    let (root, ann) = (
        Stream::with(&agent, analyst("root")).await.unwrap(),
        Stream::with(&agent, analyst("ann")).await.unwrap(),
    );
    let [table] = &ann.description.tables[..] else {
        panic!("{:?}", ann.description.tables)
    };
    assert_eq!(
        table
            .columns
            .iter()
            .map(|column| &column.name)
            .collect::<Vec<_>>(),
        ["id", "owner"]
    );

    let (id, price) = (|| columns([column("id")]), || column("price"));
    let parcels = |condition, output| ann.filter("parcels", condition, output);
    let join = |selection, key| {
        let joins = vec![Join {
            selection,
            on: Match::Keys {
                probe: column("id"),
                key: Expr::column(1, key),
            },
            condition: None,
        }];
        Request::Refine(Refine {
            probes: Probes::Table(ann.select("parcels", None)),
            joins,
            output: id(),
            full_matrix: false,
            origins: Default::default(),
        })
    };
    let everywhere = BoxProbes {
        shape: column("geom"),
        boxes: vec![Bbox::EVERYTHING],
        relation: BoxRelation::Intersects,
        srid: Srid::WGS84,
        with_empty: false,
        origin: None,
    };
    for request in [
        root.filter("secrets", None, id()),
        ann.filter("secret", None, id()),
        join(root.select("secrets", None), "id"),
        join(ann.select("parcels", None), "price"),
        parcels(None, columns([price()])),
        parcels(None, columns([column("prize")])),
        parcels(None, columns([Expr::Bbox(column("geom").into())])),
        parcels(Some(compare(price(), Gt, int(5000))), id()),
        parcels(
            None,
            Output {
                aggregates: Some(vec![Aggregate::Max(price())]),
                ..Output::default()
            },
        ),
        parcels(
            None,
            Output {
                order: vec![SortKey {
                    expr: price(),
                    descending: true,
                    nulls_first: false,
                }],
                limit: Some(1),
                ..id()
            },
        ),
        Request::Filter(Filter {
            selection: ann.select("parcels", None),
            probes: Some(everywhere),
            output: id(),
        }),
    ] {
        let error = ann.rows(request).await.unwrap_err();
        assert!(
            error.kind == NotFound && !error.message.contains("did you mean"),
            "{error:?}"
        );
    }
    assert_eq!(
        ann.rows(root.filter("parcels", None, columns([price()])))
            .await
            .unwrap_err()
            .kind,
        SchemaChanged
    );

    let hers = sorted(
        database
            .rows("SELECT id FROM parcels WHERE owner = 'ann' AND price > 2000")
            .await,
    );
    let (batches, summary) = ann
        .batches(parcels(Some(Expr::And(Vec::new())), id()))
        .await
        .unwrap();
    assert_eq!(
        (text(&batches), summary),
        (hers.clone(), Summary::default())
    );
    let all = oids(
        &root
            .batches(root.filter("parcels", None, columns([Expr::Oid(0)])))
            .await
            .unwrap()
            .0,
    );
    let guessed = Selection {
        oids: Some(all),
        ..ann.select("parcels", None)
    };
    assert_eq!(
        ann.rows(Request::Fetch(Fetch {
            selection: guessed,
            columns: id().columns
        }))
        .await
        .unwrap(),
        hers
    );

    let statistics = statistics(&ann, "parcels").await;
    assert_eq!((statistics.rows, statistics.columns.len()), (4.0, 2));
    assert_eq!(
        statistics.column("owner").unwrap().common,
        [(Value::Text("ann".into()), 1.0)]
    );
}

#[tokio::test]
async fn shapes_that_stay_leave_only_as_the_rule_lists() {
    let database = registry().await;
    let (agent, _file) = agent_with_policy(
        &database.url(),
        "[[rule]]\ntables.parcels = { shapes = 'nowhere', grid = 5, functions = ['ST_Area'] }",
    );
    let stream = Stream::open(&agent).await;
    let geom = || column("geom");
    let x = || call("st_x", [geom()]);
    let first = |expr| {
        stream.filter(
            "parcels",
            Some(compare(column("id"), Eq, int(1))),
            columns([expr]),
        )
    };
    for expr in [
        geom(),
        x(),
        call("st_astext", [geom()]),
        call("geography", [geom()]),
        call(
            "st_area",
            [call("st_makeenvelope", [int(0), int(0), x(), int(1)])],
        ),
        Expr::Bbox(call("st_centroid", [geom()]).into()),
        Expr::Size(call("st_buffer", [shape("POINT(0 0)"), x()]).into()),
        Expr::InnerBox(call("st_expand", [geom(), int(1)]).into()),
    ] {
        let greatest = Output {
            aggregates: Some(vec![Aggregate::Max(expr.clone())]),
            ..Output::default()
        };
        for request in [
            first(expr.clone()),
            stream.filter("parcels", None, greatest),
        ] {
            assert_eq!(
                stream.rows(request).await.unwrap_err().kind,
                PermissionDenied,
                "{expr}"
            );
        }
    }
    for (expr, expected) in [
        (call("st_area", [call("geography", [geom()])]), "0.0"),
        (
            call("st_dwithin", [geom(), shape("POINT(1 7)"), int(1)]),
            "true",
        ),
    ] {
        assert_eq!(
            stream.rows(first(expr)).await.unwrap(),
            [[Some(expected.to_owned())]]
        );
    }
    for (expr, expected) in [
        (Expr::Bbox(geom().into()), Bbox::new(0.0, 5.0, 5.0, 10.0)),
        (Expr::InnerBox(geom().into()), Bbox::EMPTY),
    ] {
        let (batches, _) = stream.batches(first(expr)).await.unwrap();
        assert_eq!(
            boxes_from_array(batches[0].column(0)).unwrap(),
            [Some(expected)]
        );
    }
    for cell in &statistics(&stream, "parcels")
        .await
        .column("geom")
        .unwrap()
        .grid
    {
        assert_eq!(
            (cell.centers.snapped_outward(5.0), cell.centers.area()),
            (cell.centers, 25.0)
        );
    }

    // The parser's message would quote the text.
    let misread = Expr::IsNull(call("st_geomfromtext", [call("st_asgeojson", [geom()])]).into());
    let error = stream.rows(first(misread)).await.unwrap_err();
    assert!(error.message.ends_with("in the agent's log"), "{error}");
}

#[tokio::test]
async fn a_function_that_the_first_release_lacks_must_be_listed_even_in_a_condition() {
    let database = registry().await;
    let rule =
        "[[rule]]\ntables.parcels = { shapes = 'nowhere', grid = 5, functions = ['ST_NRings'] }";
    let (agent, _file) = agent_with_policy(&database.url(), rule);
    let stream = Stream::open(&agent).await;
    let condition = |name| {
        let call = Call::exact(name, &[Type::Geometry], Zone::utc()).unwrap();
        let value = Expr::Call(call.into(), vec![column("geom")]);
        stream.filter(
            "parcels",
            Some(compare(value, Eq, int(0))),
            columns([column("id")]),
        )
    };
    assert_eq!(stream.rows(condition("st_nrings")).await.unwrap().len(), 10);
    let refusal = stream.rows(condition("st_zmflag")).await.unwrap_err();
    assert!(
        refusal.kind == PermissionDenied && refusal.message.contains("st_zmflag"),
        "{refusal}"
    );
}

#[tokio::test]
async fn a_hidden_key_and_the_columns_of_a_point_do_not_show_through() {
    let database = registry().await;
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("agent.toml");
    let tables = "[tables.keyed]\nkey = ['id']\nshapes.geom = { x = 'x', y = 'y', srid = 4326 }";
    std::fs::write(
        &config,
        format!("version = 1\npolicy = 'policy.toml'\n{tables}"),
    )
    .unwrap();
    let rules = "version = 1\n[[rule]]\ntables.keyed = { hide_columns = ['id'], shapes = 'nowhere', grid = 1 }";
    std::fs::write(folder.path().join("policy.toml"), rules).unwrap();
    let agent = Process::agent(&database.url(), &["--config", config.to_str().unwrap()]);
    let stream = Stream::open(&agent).await;
    let table = stream.table("keyed").unwrap();
    assert_eq!(
        table
            .columns
            .iter()
            .map(|column| &column.name)
            .collect::<Vec<_>>(),
        ["owner", "geom"]
    );
    assert!(table.key.is_empty());

    let request = stream.filter("keyed", None, columns([Expr::Oid(0)]));
    let ours = oids(&stream.batches(request.clone()).await.unwrap().0);
    let theirs = oids(&Stream::open(&agent).await.batches(request).await.unwrap().0);
    assert!(ours.iter().all(|oid| !theirs.contains(oid)));
    let selection = Selection {
        oids: Some(ours),
        ..stream.select("keyed", None)
    };
    assert_eq!(
        stream
            .rows(Request::Fetch(Fetch {
                selection,
                columns: vec![column("owner")]
            }))
            .await
            .unwrap()
            .len(),
        10
    );
}

#[tokio::test]
async fn a_changed_policy_applies_to_the_next_query_and_a_slip_hides_more() {
    let database = registry().await;
    let (agent, file) = agent_with_policy(&database.url(), "");
    assert_eq!(
        Stream::with(&agent, Opening::default())
            .await
            .err()
            .unwrap()
            .kind,
        PermissionDenied
    );
    for (entry, expected) in [
        ("", "keyed parcels secrets"),
        ("'public.secrets' = { hidden = true }", "keyed parcels"),
        ("secrets = { hiden = true }", "keyed parcels"),
        ("parcel = { hidden = true }", "keyed secrets"),
        ("keyed = { hide_columns = ['onwer'] }", "parcels secrets"),
    ] {
        std::fs::write(
            &file,
            format!("version = 1\n[[rule]]\n[rule.tables]\n'*' = {{}}\n{entry}"),
        )
        .unwrap();
        let tables = Stream::open(&agent).await.description.tables;
        let mut names: Vec<_> = tables
            .into_iter()
            .map(|table| table.name.name)
            .filter(|name| !name.contains('_'))
            .collect();
        names.sort();
        assert_eq!(names.join(" "), expected, "{entry}");
    }
    agent.log_with("did you mean `hidden`?");
}

#[tokio::test]
async fn passing_a_cap_is_an_error_and_each_query_is_audited() {
    let database = registry().await;
    database
        .execute("CREATE VIEW slow AS SELECT pg_sleep(1000)::text AS id")
        .await;
    let caps = [
        ("rows", "max_rows = 15"),
        ("bytes", "max_bytes = 8"),
        ("time", "max_time = '2s'"),
        ("one", "max_concurrent_queries = 1"),
    ];
    let rules = caps
        .map(|(name, cap)| format!("[[rule]]\nanalysts = ['{name}']\n{cap}\ntables.'*' = {{}}\n"));
    let (agent, _file) = agent_with_policy(&database.url(), &rules.concat());
    let open = async |name| Stream::with(&agent, analyst(name)).await.unwrap();
    let read = async |stream: &Stream, table| {
        stream
            .rows(stream.filter(table, None, columns([column("id")])))
            .await
    };

    let (rows, first) = (open("rows").await, open("one").await);
    for stream in [&rows, &first] {
        assert_eq!(read(stream, "parcels").await.unwrap().len(), 10);
    }
    for (error, kind, cap) in [
        (read(&rows, "parcels").await, LimitExceeded, "max_rows"),
        (
            read(&open("bytes").await, "parcels").await,
            LimitExceeded,
            "max_bytes",
        ),
        (
            read(&open("one").await, "parcels").await,
            LimitExceeded,
            "max_concurrent_queries",
        ),
        (
            read(&open("time").await, "slow").await,
            DeadlineExceeded,
            "max_time",
        ),
    ] {
        let error = error.unwrap_err();
        assert!(
            error.kind == kind && error.message.contains(cap),
            "{error:?}"
        );
    }

    drop((rows, first));
    // The streams close on this runtime, which must not be blocked meanwhile.
    let audited = tokio::task::spawn_blocking(move || {
        for name in ["rows", "one"] {
            agent.log_with(&format!(
                "query_id=\"query-of-{name}\" analyst=\"{name}\" tables=\"parcels\" rows=10 bytes="
            ));
        }
        agent
    });
    let agent = audited.await.unwrap();
    assert_eq!(
        agent
            .get("/metrics")
            .lines()
            .find(|line| line.starts_with("geofed_released_rows")),
        Some("geofed_released_rows_total 20")
    );
    let next = Stream::with(&agent, analyst("one")).await.unwrap();
    assert_eq!(read(&next, "parcels").await.unwrap().len(), 10);
}
