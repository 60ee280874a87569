//! Joins that no box can filter, with more pairs than a query's memory holds.

use super::{World, assert_none};

const TABLES: &str = "
-- site masts
CREATE TABLE masts (id int PRIMARY KEY, height int, geom geometry(Point, 3857));
INSERT INTO masts SELECT n, n * 7 % 700, ST_Point(n % 27, n / 27, 3857) FROM generate_series(1, 700) n
-- site plots
CREATE TABLE plots (id int PRIMARY KEY, level int, geom geometry(Polygon, 3857));
INSERT INTO plots SELECT n, 690 + n, ST_Expand(ST_Point(n % 25, n / 25, 3857), 0.4) FROM generate_series(1, 600) n";

#[tokio::test]
async fn only_what_a_query_holds_must_fit_in_memory() {
    let world = World::new(TABLES, "[limits]\nquery_memory = '8 MiB'").await;
    let pairs = "SELECT m.id, p.id FROM masts.masts m";
    let mut faults = Vec::new();
    for (setting, query) in [
        ("", format!("{pairs} JOIN plots.plots p ON m.height > p.level")),
        ("", format!("{pairs} RIGHT JOIN plots.plots p ON m.height > p.level")),
        ("", format!("{pairs} JOIN plots.plots p ON ST_Distance(m.geom, p.geom) > 33")),
        ("", "SELECT id FROM masts.masts m WHERE NOT EXISTS (SELECT 1 FROM plots.plots p WHERE m.height > p.level)".into()),
        ("SET geofed.filter = off;", format!("{pairs} LEFT JOIN plots.plots p ON ST_Within(m.geom, p.geom)")),
    ] {
        let expected = world.expected(&query).await;
        assert!(!expected.is_empty(), "{query}");
        faults.extend(world.fault(&format!("{setting}{query}"), &expected).await);
        let plan = world.analyze(setting, &query).await;
        faults.extend((!plan.contains("the slow way")).then_some(plan));
    }
    assert_none(&faults);

    let most = format!("{pairs} JOIN plots.plots p ON m.height < p.level");
    let expected = world.expected(&most).await;
    assert_eq!(expected.len(), 419_979);
    assert_eq!(world.fault(&most, &expected).await, None);

    let held = format!("SELECT array_agg(repeat('x', a % 50) || b) FROM ({most}) pairs(a, b)");
    let error = world.answer(&held).await.unwrap_err();
    assert!(error.contains("limits.query_memory"), "{error}");
}

#[tokio::test]
async fn tables_that_share_no_condition_are_not_paired_first() {
    let world = World::new(TABLES, "[limits]\nquery_memory = '8 MiB'").await;
    let query = "SELECT m.id, p.id, q.id FROM plots.plots p, plots.plots q, masts.masts m
                 WHERE m.height > p.level AND m.height > q.level";
    let expected = world.expected(query).await;
    assert_eq!(expected.len(), 28);
    assert_eq!(world.fault(query, &expected).await, None);
}
