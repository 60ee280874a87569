//! `geofed-agent index`, and searches through what it builds.

use super::store::Store;
use super::tables::numbers;
use super::{ask, assert_fails, explained, in_window};

/// Points on the integers of a square of 100 by 20.
async fn spots(store: &Store) {
    store
        .execute(&format!(
            "CREATE TABLE spots (id integer PRIMARY KEY, x double precision, y double precision);
         INSERT INTO spots SELECT n, n % 100, (n - n % 100) / 100 FROM {} WHERE n < 2000",
            numbers()
        ))
        .await;
    store.configure("[tables.spots.shapes.geom]\nx = 'x'\ny = 'y'");
}

fn window(bounds: [f64; 4]) -> String {
    format!(
        "SELECT id FROM s.spots WHERE {}",
        in_window("geom", bounds, 0)
    )
}

async fn side_objects(store: &Store) -> Vec<String> {
    let names = store.pick([
        "SELECT relname::text AS name FROM pg_class UNION SELECT proname FROM pg_proc UNION SELECT tgname FROM pg_trigger",
        "SELECT table_name AS name FROM information_schema.tables WHERE table_schema = DATABASE()
         UNION SELECT routine_name FROM information_schema.routines WHERE routine_schema = DATABASE()
         UNION SELECT trigger_name FROM information_schema.triggers WHERE trigger_schema = DATABASE()",
        "SELECT name FROM sqlite_schema",
    ]);
    store
        .texts(&format!(
            "SELECT name FROM ({names}) n WHERE name LIKE 'geofed%'"
        ))
        .await
}

async fn side_object(store: &Store, ending: &str) -> String {
    side_objects(store)
        .await
        .into_iter()
        .find(|name| name.ends_with(ending))
        .unwrap()
}

#[tokio::test]
async fn rows_that_another_connection_changes_are_found_through_the_index() {
    for store in Store::plain().await {
        spots(&store).await;
        assert!(store.index(&["spots"]).success().contains("2000 rows"));
        let federation = store.serve();
        let client = federation.client();
        let (near, outside) = (
            window([10.0, 10.0, 11.0, 11.0]),
            window([-501.0, 699.0, -499.0, 701.0]),
        );
        assert_eq!(ask(&client, &near).await, ["1010", "1011", "1110", "1111"]);

        store.execute(
            "INSERT INTO spots VALUES (5000, 10.5, 10.5), (5001, -500, 700); UPDATE spots SET x = 10, y = 10 WHERE id = 7;
             UPDATE spots SET id = 6000 WHERE id = 1010; UPDATE spots SET x = 90 WHERE id = 1011; DELETE FROM spots WHERE id = 1110",
        ).await;
        let (pending, tiles) = (
            side_object(&store, "_pending").await,
            side_object(&store, "_tiles").await,
        );
        for refreshed in [false, true] {
            assert_eq!(
                ask(&client, &near).await,
                ["1111", "5000", "6000", "7"],
                "{}",
                store.source()
            );
            assert_eq!(ask(&client, &outside).await, ["5001"]);
            assert!(explained(&client, &near).await.contains(&tiles));
            assert_eq!(
                store
                    .texts(&format!("SELECT 'x' FROM {pending}"))
                    .await
                    .is_empty(),
                refreshed
            );
            assert!(
                store
                    .index(&["spots", "--refresh"])
                    .success()
                    .starts_with("Refreshed")
            );
        }
        assert_eq!(
            store.texts(&format!("SELECT 'x' FROM {tiles}")).await.len(),
            2001
        );
        assert_fails(&client, &format!("SELECT * FROM s.{tiles}"), &[&tiles]).await;

        store.index(&["spots", "--drop"]).success();
        assert_eq!(side_objects(&store).await, [""; 0]);
        store.execute("DELETE FROM spots WHERE id = 7").await;
        assert_eq!(ask(&client, &near).await, ["1111", "5000", "6000"]);
    }
}

#[tokio::test]
async fn an_index_whose_triggers_missed_a_change_is_not_used() {
    for store in Store::plain().await {
        spots(&store).await;
        store.index(&["spots"]).success();
        let federation = store.serve();
        let near = window([10.2, 10.2, 10.8, 10.8]);
        assert!(federation.client().rows(&near).await.is_empty());
        let trigger = side_object(&store, store.pick(["_note", "_insert", "_insert"])).await;
        let insert = "INSERT INTO spots VALUES (5000, 10.5, 10.5)";
        let dropped = format!("DROP TRIGGER {trigger}; {insert}");
        let paused = format!(
            "ALTER TABLE spots DISABLE TRIGGER ALL; {insert}; ALTER TABLE spots ENABLE ALWAYS TRIGGER {trigger}"
        );
        store
            .execute(store.pick([&paused, &dropped, &dropped]))
            .await;
        assert_eq!(ask(&federation.client(), &near).await, ["5000"]);
        federation.agents[0].log_with("its triggers are gone");

        assert!(
            store
                .index(&["spots", "--refresh"])
                .success()
                .starts_with("Built")
        );
        assert_eq!(ask(&federation.client(), &near).await, ["5000"]);
        assert!(
            explained(&federation.client(), &near)
                .await
                .contains("_tiles")
        );
    }
}

#[tokio::test]
async fn an_index_of_another_format_is_not_used_and_a_damaged_shape_is_not_hidden() {
    let store = Store::file("a.db");
    store.execute("CREATE TABLE spots (id text PRIMARY KEY, geom text); INSERT INTO spots VALUES ('a', 'POINT(1 1)'), (NULL, 'POINT(2 2)'), ('c', 'POINT(')").await;
    store.configure("[tables.spots.shapes.geom]\nwkt = 'geom'");
    assert!(store.index(&["spots"]).success().contains("cannot be read"));
    let federation = store.serve();
    let near = window([0.0, 0.0, 3.0, 3.0]);
    assert_fails(&federation.client(), &near, &["id = c"]).await;
    store.execute("DELETE FROM spots WHERE id = 'c'").await;
    assert_eq!(ask(&federation.client(), &near).await, ["NULL", "a"]);
    let (summary, tiles) = (
        side_object(&store, "_summary").await,
        side_object(&store, "_tiles").await,
    );
    store
        .execute(&format!(
            "UPDATE {summary} SET version = 2; DELETE FROM {tiles}"
        ))
        .await;
    assert_eq!(ask(&federation.client(), &near).await, ["NULL", "a"]);
    federation.agents[0].log_with("format 2");
}

#[tokio::test]
async fn a_table_that_no_trigger_can_follow_is_refused() {
    for store in Store::plain().await {
        store.execute(
            "CREATE TABLE keyless (geom text); CREATE VIEW viewed AS SELECT * FROM keyless; CREATE TABLE shapeless (id integer PRIMARY KEY);
             CREATE TABLE follower (id integer PRIMARY KEY, geom text, FOREIGN KEY (id) REFERENCES shapeless (id) ON UPDATE CASCADE)",
        ).await;
        store.configure("[tables]\nkeyless.shapes.geom.wkt = 'geom'\nviewed.shapes.geom.wkt = 'geom'\nfollower.shapes.geom.wkt = 'geom'");
        let mut refusals = vec![
            ("keyless", "no stable key"),
            ("viewed", "a view"),
            ("shapeless", "no shape"),
            ("keyles", "did you mean keyless?"),
            ("keyless --drop", "no quadtree"),
        ];
        refusals.extend(store.pick([None, Some(("follower", "foreign key")), None]));
        for (arguments, cause) in refusals {
            let message = store
                .index(&arguments.split(' ').collect::<Vec<_>>())
                .failure();
            assert!(message.contains(cause), "{message}");
        }
        assert_eq!(side_objects(&store).await, [""; 0]);
    }
}
