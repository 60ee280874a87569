//! `coordinator.proto` without Arrow, and what else the ports serve.

use futures::stream;
use geofed_shared::geometry::{Srid, ewkb};
use geofed_shared::protocol::v1::datum::Kind;
use geofed_shared::protocol::v1::{Datum, ExplainRequest, ListTablesRequest, QueryRequest};
use tonic::{Code, Request};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::processes::{Client, Process};
use crate::region::{REGION, SERVED};

const JOIN: &str = "SELECT g.id, l.id FROM council.golf_courses g JOIN environment.lakes l ON ST_Intersects(g.geom, l.geom)";

#[tokio::test]
async fn each_kind_of_value_comes_back_as_it_was_bound() {
    let point = ewkb::from_wkt("POINT(1 2)", Srid::UNKNOWN).unwrap();
    let values = [
        (Kind::Boolean(true), "boolean"),
        (Kind::Integer(i64::MIN), "bigint"),
        (Kind::Real(0.1), "double precision"),
        (Kind::Decimal("-12.50".into()), "numeric(4,2)"),
        (Kind::Text("'; DROP TABLE é --".into()), "text"),
        (Kind::Binary(vec![0, 255]), "bytea"),
        (Kind::Date(-1), "date"),
        (Kind::Timestamp(1), "timestamp"),
        (Kind::TimestampUtc(2), "timestamptz"),
        (Kind::Geometry(point.clone()), "geometry"),
        (Kind::Geography(point), "geography"),
    ];
    for (value, sql_type) in values {
        let parameters = vec![
            Datum {
                kind: Some(value.clone()),
            },
            Datum { kind: None },
        ];
        let request = QueryRequest {
            sql: "SELECT $1 AS a, $2 AS b".into(),
            parameters,
            ..Default::default()
        };
        let answer = SERVED.client().send(request).await.unwrap();
        assert_eq!(answer.values, [[Some(value), None]]);
        assert_eq!(answer.header.columns[0].sql_type, sql_type);
    }
}

#[tokio::test]
async fn a_large_answer_fits_a_client_with_default_limits() {
    let mut service = SERVED.client().service().max_decoding_message_size(4 << 20);
    let sql = "SELECT repeat('x', 3000) || n FROM generate_series(1, 4000) AS s(n)".into();
    let mut parts = service
        .query(QueryRequest {
            sql,
            ..Default::default()
        })
        .await
        .unwrap()
        .into_inner();
    let mut bytes = 0;
    while let Some(part) = parts.message().await.unwrap() {
        bytes += prost::Message::encoded_len(&part);
    }
    assert!(bytes > 12_000_000);
}

#[tokio::test]
async fn explain_asks_the_sites_only_with_analyze() {
    for analyze in [false, true] {
        let request = ExplainRequest {
            sql: JOIN.into(),
            analyze,
            parameters: Vec::new(),
        };
        let plan = SERVED
            .client()
            .service()
            .explain(request)
            .await
            .unwrap()
            .into_inner()
            .plan;
        assert!(
            plan.contains("golf_courses") && plan.contains("lakes"),
            "{plan}"
        );
        assert_eq!(plan.contains("round trip"), analyze, "{plan}");
    }
}

#[tokio::test]
async fn tables_are_listed_with_their_columns() {
    let list = async |site: &str| {
        SERVED
            .client()
            .service()
            .list_tables(ListTablesRequest { site: site.into() })
            .await
    };
    let tables = list("council").await.unwrap().into_inner().tables;
    let names: Vec<_> = tables.iter().map(|table| &table.sql_name).collect();
    assert_eq!(names, ["council.golf_courses", "council.schools"]);
    let columns: Vec<_> = tables[1]
        .columns
        .iter()
        .map(|column| (&*column.name, &*column.sql_type, column.srid))
        .collect();
    assert_eq!(
        columns,
        [
            ("id", "bigint", 0),
            ("name", "text", 0),
            ("geom", "geometry", 32756)
        ]
    );
    assert_eq!(tables[1].key, ["id"]);
    assert_eq!(list("").await.unwrap().into_inner().tables.len(), 7);
    assert_eq!(list("counsil").await.unwrap_err().code(), Code::NotFound);
}

#[tokio::test]
async fn both_main_ports_serve_health_and_reflection() {
    let ports = [
        (&SERVED.coordinator, "geofed.v1.CoordinatorService"),
        (&SERVED.agents[0], "geofed.v1.SiteService"),
    ];
    for (process, name) in ports {
        let channel = Client::new(&process.url).channel;
        for service in ["", name] {
            let health = HealthClient::new(channel.clone())
                .check(HealthCheckRequest {
                    service: service.into(),
                })
                .await;
            assert_eq!(
                health.unwrap().into_inner().status(),
                ServingStatus::Serving
            );
        }
        let asked = [
            MessageRequest::ListServices(String::new()),
            MessageRequest::FileContainingSymbol(name.into()),
        ];
        let asked = asked.map(|request| ServerReflectionRequest {
            host: String::new(),
            message_request: Some(request),
        });
        let replies = ServerReflectionClient::new(channel)
            .server_reflection_info(stream::iter(asked))
            .await;
        let mut replies = replies.unwrap().into_inner();
        let mut next = async || {
            replies
                .message()
                .await
                .unwrap()
                .unwrap()
                .message_response
                .unwrap()
        };
        let MessageResponse::ListServicesResponse(list) = next().await else {
            panic!("no list")
        };
        assert!(list.service.iter().any(|service| service.name == name));
        assert!(matches!(
            next().await,
            MessageResponse::FileDescriptorResponse(_)
        ));
    }
}

#[tokio::test]
async fn one_query_id_and_the_trace_reach_every_log() {
    let json = ["--log-format", "json"];
    let agent = Process::agent(&REGION.source("council"), &json);
    let coordinator = Process::coordinator(&[("council", &agent.url)], "", &json);
    let traceparent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
    let mut request = Request::new(QueryRequest {
        sql: "SELECT name FROM council.schools".into(),
        ..Default::default()
    });
    request
        .metadata_mut()
        .insert("traceparent", traceparent.parse().unwrap());
    let id = Client::new(&coordinator.url)
        .send(request)
        .await
        .unwrap()
        .header
        .query_id;
    for process in [&agent, &coordinator] {
        let log = process.log_with(&id);
        let line = log.lines().find(|line| line.contains(&id)).unwrap();
        assert!(
            serde_json::from_str::<serde_json::Value>(line).is_ok() && line.contains(traceparent),
            "{line}"
        );
    }
}

#[tokio::test]
async fn the_operations_port_names_nothing_and_its_metrics_are_documented() {
    assert!(!SERVED.client().rows(JOIN).await.is_empty());
    SERVED.coordinator.log_with("answered");
    let documented = include_str!("../../docs/operations.md");
    for process in [&SERVED.coordinator, &SERVED.agents[1]] {
        for (path, status) in [("/livez", "200"), ("/readyz", "200"), ("/", "404")] {
            assert_eq!(process.get(path).split(' ').nth(1), Some(status));
        }
        let metrics = process.get("/metrics");
        assert!(
            metrics.contains("geofed_queries_running")
                && !metrics.contains("council")
                && !metrics.contains("golf")
        );
        for name in metrics
            .lines()
            .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
        {
            assert!(documented.contains(name), "docs/operations.md lacks {name}");
        }
    }
    assert!(
        SERVED
            .coordinator
            .get("/metrics")
            .contains(r#"geofed_calls_total{method="Query",code="Ok"}"#)
    );
}

#[tokio::test]
async fn a_bound_shape_is_a_filter_at_the_site() {
    let window = ewkb::from_wkt("POLYGON((0 0,9 0,9 9,0 0))", Srid(32756)).unwrap();
    let request = QueryRequest {
        sql: "EXPLAIN ANALYZE SELECT id FROM council.schools WHERE ST_Within(geom, $1)".into(),
        parameters: vec![Datum {
            kind: Some(Kind::Geometry(window)),
        }],
        ..Default::default()
    };
    let answer = SERVED.client().send(request).await.unwrap();
    let plan = format!("{:?}", answer.rows());
    let filter = "Filter of schools at council: st_within(geom, 'POLYGON((0 0,9 0,9 9,0 0))')";
    assert!(plan.contains(filter), "{plan}");
    assert!(plan.contains("Site council: 0 rows"), "{plan}");
}
