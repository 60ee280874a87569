//! The databases of the Compose file, with the roles that it gives its agents.

use crate::processes::Federation;
use crate::servers::{MariaDb, Postgres, READER_PASSWORD};

#[tokio::test]
async fn the_compose_databases_answer_the_documented_query() {
    let (hydro, towns) = (
        Postgres::shared().database("hydro").await,
        MariaDb::shared().database("towns").await,
    );
    hydro
        .execute(include_str!("../../deploy/compose/hydro.sql"))
        .await;
    towns
        .execute(include_str!("../../deploy/compose/towns.sql"))
        .await;
    let [hydro, towns] = [
        (hydro.url(), "lake_reader:example"),
        (towns.url(), "town_reader:example"),
    ]
    .map(|(url, role)| {
        assert!(include_str!("../../deploy/compose/compose.yaml").contains(role));
        url.replace(&format!("reader:{READER_PASSWORD}"), role)
    });
    let sql = include_str!("../../docs/deployment.md")
        .split('"')
        .find(|text| text.contains("towns.towns"))
        .unwrap();
    let rows = Federation::start(&[("hydro", &hydro), ("towns", &towns)])
        .client()
        .rows(sql)
        .await;
    let names: Vec<_> = rows.into_iter().flatten().flatten().collect();
    assert_eq!(
        names,
        [
            "Geneva",
            "Lake Geneva",
            "Lausanne",
            "Lake Geneva",
            "Thun",
            "Lake Thun",
            "Zurich",
            "Lake Zurich"
        ]
    );
}
