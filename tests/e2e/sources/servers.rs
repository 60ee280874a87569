//! Connections to database servers: TLS, cancelling, and what happens when they break.

use std::time::{Duration, Instant};

use super::store::{Engine, Store};
use super::{ask, assert_fails};
use crate::processes::{Federation, Process};
use crate::servers::{Certificates, MariaDb, PgBouncer, Postgres, READER_PASSWORD};

async fn servers() -> [Store; 2] {
    [Store::postgres("").await, Store::mariadb().await]
}

/// Asks until the database counts no row, or some.
async fn until(store: &Store, rows: &str, exist: bool) {
    let began = Instant::now();
    while store
        .texts(&format!("SELECT 'x' FROM {rows}"))
        .await
        .is_empty()
        == exist
    {
        assert!(
            began.elapsed() < Duration::from_secs(60),
            "in vain for {exist} of {rows}"
        );
    }
}

fn sessions(store: &Store) -> &'static str {
    store.pick([
        "pg_stat_activity WHERE datname = current_database() AND usename = 'reader'",
        "information_schema.processlist WHERE db = DATABASE() AND user = 'reader'",
        "",
    ])
}

#[tokio::test]
async fn tls_is_used_and_checked_as_far_as_the_url_asks() {
    for store in servers().await {
        let encrypted = store.pick([
            "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
            "SELECT variable_value <> '' AS \"ssl\" FROM information_schema.session_status WHERE variable_name = 'ssl_cipher'",
            "",
        ]);
        store
            .execute(&format!("CREATE VIEW link AS {encrypted}"))
            .await;
        let authority = if let Engine::Postgres(_) = store.engine {
            Postgres::shared().authority()
        } else {
            MariaDb::shared().authority()
        };
        let (stranger, password) = (
            store.folder.path().join("stranger.pem"),
            store.folder.path().join("password"),
        );
        std::fs::write(&stranger, Certificates::new().authority).unwrap();
        std::fs::write(&password, format!("{READER_PASSWORD}\r\n")).unwrap();
        let (by_address, by_name) = (
            store.source(),
            store.source().replace("127.0.0.1", "localhost"),
        );
        let sites = [
            ("plain", format!("{by_address}?sslmode=disable")),
            (
                "required",
                format!(
                    "{}?sslmode=require&password_file={}",
                    by_address.replace(&format!(":{READER_PASSWORD}"), ""),
                    password.display()
                ),
            ),
            (
                "signed",
                format!(
                    "{}?sslmode=verify-ca&sslrootcert={authority}",
                    store.pick([&by_address, &by_name, &by_name])
                ),
            ),
            (
                "named",
                format!("{by_name}?ssl-mode=VERIFY_IDENTITY&ssl-ca={authority}"),
            ),
            ("misnamed", format!("{by_address}?sslrootcert={authority}")),
            (
                "unsigned",
                format!(
                    "{by_name}?sslmode=verify-ca&sslrootcert={}",
                    stranger.display()
                ),
            ),
        ];
        let federation =
            Federation::start(&sites.each_ref().map(|(site, url)| (*site, url.as_str())));
        let client = federation.client();
        for (site, encrypted) in [
            ("plain", "false"),
            ("required", "true"),
            ("signed", "true"),
            ("named", "true"),
        ] {
            let sql = format!("SELECT ssl::boolean::text FROM {site}.link");
            assert_eq!(
                client.value(&sql).await,
                encrypted,
                "{site} of {by_address}"
            );
        }
        for site in ["misnamed", "unsigned"] {
            assert_fails(
                &client,
                &format!("SELECT * FROM {site}.link"),
                &[site, "certificate"],
            )
            .await;
        }
    }
}

#[tokio::test]
async fn a_dropped_query_is_cancelled_in_the_database() {
    let bouncer = PgBouncer::start(4);
    for (store, pooled) in servers()
        .await
        .into_iter()
        .chain([Store::postgres("").await])
        .zip([false, false, true])
    {
        let sleep = store.pick(["pg_sleep(n)::text", "SLEEP(n)", ""]);
        store.execute(&format!("CREATE TABLE pause (n integer); INSERT INTO pause VALUES (0); CREATE VIEW slow AS SELECT n, {sleep} AS slept FROM pause")).await;
        let source = if pooled {
            bouncer.url(store.database())
        } else {
            store.source()
        };
        let federation = Federation::over(vec![("s", Process::agent(&source, &[]))], "");
        let client = federation.client();
        assert_eq!(client.rows("SELECT * FROM s.slow").await.len(), 1);
        store.execute("UPDATE pause SET n = 600").await;
        let asleep = format!(
            "{} AND {}",
            sessions(&store),
            store.pick([
                "wait_event = 'PgSleep' AND query NOT LIKE '%random()%'",
                "state = 'User sleep' AND info NOT LIKE '%RAND()%'",
                ""
            ])
        );
        tokio::select! {
            answer = client.query("SELECT * FROM s.slow") => panic!("{answer:?}"),
            () = until(&store, &asleep, true) => {}
        }
        until(&store, &asleep, false).await;
        assert_eq!(client.value("SELECT n FROM s.pause").await, "600");
    }
}

#[tokio::test]
async fn the_first_query_after_the_server_hung_up_works_and_leaves_no_transaction() {
    for store in servers().await {
        store
            .execute("CREATE TABLE v (id integer PRIMARY KEY); INSERT INTO v VALUES (1), (2)")
            .await;
        let federation = store.serve();
        for _ in 0..3 {
            assert_eq!(
                ask(
                    &federation.client(),
                    "SELECT a.id FROM s.v a JOIN other.v b USING (id)"
                )
                .await,
                ["1", "2"]
            );
            // An open transaction would still hold its lock on the table.
            store
                .execute(store.pick([
                    "BEGIN; SET LOCAL lock_timeout = '60s'; LOCK v; COMMIT",
                    "LOCK TABLES v WRITE WAIT 60; UNLOCK TABLES",
                    "",
                ]))
                .await;
            let ends = store.pick([
                "'SELECT pg_terminate_backend(' || pid || ', 60000)'",
                "CONCAT('BEGIN NOT ATOMIC DECLARE EXIT HANDLER FOR 1094 DO 0; KILL ', id, '; END')",
                "",
            ]);
            let ends = store
                .texts(&format!("SELECT {ends} FROM {}", sessions(&store)))
                .await;
            assert!(!ends.is_empty(), "no connection was kept");
            store.execute(&ends.join("; ")).await;
        }
    }
}

#[tokio::test]
async fn a_table_that_is_altered_is_read_by_its_new_definition() {
    for store in Store::plain().await {
        store
            .execute(
                "CREATE TABLE v (id integer PRIMARY KEY, a integer); INSERT INTO v VALUES (1, 2)",
            )
            .await;
        let federation = store.serve();
        assert_eq!(
            ask(&federation.client(), "SELECT * FROM s.v").await,
            ["1|2"]
        );
        store.execute("DROP TABLE v; CREATE TABLE v (id integer PRIMARY KEY, a text, b integer); INSERT INTO v VALUES (1, 'two', 3)").await;
        assert_eq!(
            ask(&federation.client(), "SELECT * FROM s.v").await,
            ["1|two|3"]
        );
    }
}
