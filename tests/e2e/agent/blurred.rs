//! `shapes = "blurred"`: nothing that the agent sends depends on where in its squares a shape lies.

use futures::{StreamExt, stream};
use geofed_shared::geometry::{Bbox, BoxRelation};
use geofed_shared::protocol::v1::session_request::Body;
use geofed_shared::protocol::v1::site_service_client::SiteServiceClient;
use geofed_shared::protocol::v1::{self, SessionRequest};
use geofed_shared::protocol::wire::Encoder;
use geofed_shared::protocol::{Aggregate, BoxProbes, Join, Match, Probes, Refine, SortKey};
use prost::Message;

use super::site::{geom, within};
use super::*;
use crate::servers::Postgres;

/// Each row has its own square of a grid of 1, and a triangle reaches into two more. Some points lie on
/// lines of the grid.
const ROWS: &str = "
    INSERT INTO spots SELECT i, ST_Point(x + floor(random() * 4) / 4, y + random(), 4326),
      ST_MakePolygon(ST_MakeLine(ARRAY[corner, ST_Point(x + 1 + random(), y + random(), 4326), ST_Point(x + random(), y + 1 + random(), 4326), corner]))
    FROM (SELECT i, i % 20 - 10 AS x, i % 17 - 8 AS y, ST_Point(i % 20 - 10 + random(), i % 17 - 8 + random(), 4326) AS corner
          FROM generate_series(1, 900) i) places";

/// What a coordinator that lies might ask.
fn requests(stream: &Stream, random: &mut fastrand::Rng) -> Vec<Request> {
    let mut coordinate = || random.f64() * 16.0 - 8.0;
    let (x, y, wide) = (coordinate(), coordinate(), coordinate().abs() / 4.0);
    let window = Bbox::new(x, y, x + wide, y + wide);
    let (area, point) = (
        Expr::Literal(Value::Geometry(window.to_ewkb(Srid::WGS84))),
        shape(&format!("POINT({x} {y})")),
    );
    let mut requests = Vec::new();
    for own in [column("geom"), column("patch")] {
        let parts = [Expr::Bbox, Expr::Size, Expr::InnerBox].map(|part| part(own.clone().into()));
        let all = || {
            columns(
                [Expr::Oid(0), column("id"), own.clone()]
                    .into_iter()
                    .chain(parts.clone()),
            )
        };
        let edge = call("st_xmin", [own.clone()]);
        let joined = |on| {
            Request::Refine(Refine {
                probes: Probes::Table(
                    stream.select("spots", Some(compare(column("id"), Comparison::Lt, int(4)))),
                ),
                origins: Default::default(),
                joins: vec![Join {
                    selection: stream.select("spots", None),
                    on,
                    condition: None,
                }],
                output: columns([column("id"), Expr::column(1, "id"), Expr::Oid(1)]),
                full_matrix: false,
            })
        };
        let order = vec![SortKey {
            expr: call("st_distance", [own.clone(), point.clone()]),
            descending: false,
            nulls_first: false,
        }];
        let probes = BoxProbes {
            shape: own.clone(),
            boxes: vec![window.grow(1.0, 1.0)],
            relation: BoxRelation::Within,
            srid: Srid::WGS84,
            with_empty: false,
            origin: None,
        };
        requests.extend([
            stream.filter(
                "spots",
                Some(relate("st_intersects", own.clone(), area.clone())),
                all(),
            ),
            stream.filter(
                "spots",
                Some(compare(edge.clone(), Comparison::Lt, float(x))),
                Output {
                    limit: Some(5),
                    ..all()
                },
            ),
            stream.filter(
                "spots",
                None,
                Output {
                    order,
                    limit: Some(7),
                    ..all()
                },
            ),
            stream.filter(
                "spots",
                None,
                Output {
                    aggregates: Some(vec![Aggregate::Sum(edge)]),
                    ..Output::default()
                },
            ),
            // It fails for a polygon, but would not for the point that is hidden.
            stream.filter("spots", None, columns([call("st_x", [own.clone()])])),
            Request::Filter(Filter {
                selection: stream.select("spots", None),
                probes: Some(probes),
                output: all(),
            }),
            joined(Match::Shapes {
                probe: own.clone(),
                predicate: within(wide),
                shape: geom(1),
            }),
            joined(Match::Nearest {
                probe: own.clone(),
                shape: geom(1),
                k: 5,
                exact: true,
            }),
        ]);
    }
    requests
}

/// All that the agent sends on a stream with this one request.
async fn bytes_of(agent: &Process, request: Body) -> Vec<u8> {
    let opening = Opening {
        report_statements: true,
        ..Opening::default()
    };
    let messages = [Body::Opening((&opening).into()), request].map(|body| SessionRequest {
        id: 1,
        body: Some(body),
    });
    let mut client = SiteServiceClient::connect(agent.url.clone()).await.unwrap();
    let replies = client
        .session(stream::iter(messages))
        .await
        .unwrap()
        .into_inner();
    replies
        .map(|reply| reply.unwrap().encode_to_vec())
        .concat()
        .await
}

#[tokio::test]
async fn every_byte_stays_the_same_when_the_shapes_move_within_their_squares() {
    let database = Postgres::shared().database("blurred").await;
    database.execute(&format!(
        "CREATE TABLE spots (id int PRIMARY KEY, geom geometry(Point, 4326), patch geometry(Polygon, 4326));
         CREATE INDEX ON spots USING gist (geom); CREATE INDEX ON spots USING gist (patch); {ROWS}; ANALYZE"
    )).await;
    let (agent, _file) = agent_with_policy(
        &database.url(),
        "[[rule]]\ntables.spots = { shapes = 'blurred', grid = 1 }",
    );
    let (stream, random) = (
        Stream::open(&agent).await,
        &mut fastrand::Rng::with_seed(crate::setting("GEOFED_SEED", 1)),
    );
    let asked: Vec<_> = (0..6).flat_map(|_| requests(&stream, random)).collect();
    let describe = Body::Describe(v1::Describe {
        statistics: true,
        wait_for_statistics: true,
        known: None,
    });
    let encoded = asked
        .iter()
        .map(|request| Encoder::for_link(0.0, false).request(request).unwrap());
    let bodies: Vec<_> = [describe].into_iter().chain(encoded).collect();

    let mut first = Vec::new();
    for round in 0..4 {
        for (at, body) in bodies.iter().enumerate() {
            let bytes = bytes_of(&agent, body.clone()).await;
            first.extend((round == 0).then(|| bytes.clone()));
            assert!(
                bytes == first[at],
                "in round {round}: {:?}",
                at.checked_sub(1).map(|at| &asked[at])
            );
        }
        // The rows must be stored at the same places as before, since their oids come of those. A snapshot
        // that is still open keeps VACUUM from freeing them.
        database.execute("DELETE FROM spots").await;
        let size = "SELECT pg_relation_size('spots')";
        while database.rows(size).await != [[Some("0".to_owned())]] {
            database.execute("VACUUM spots").await;
        }
        database.execute(ROWS).await;
    }
    assert!(first.iter().filter(|bytes| bytes.len() > 150).count() > bodies.len() / 2);
}
