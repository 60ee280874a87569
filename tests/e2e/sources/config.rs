//! The agent's config file, as editors save it.

use super::store::Store;
use super::{ask, assert_fails};
use crate::processes::{Federation, Process, run};

const CONFIG: &str =
    "version = 1\n\n[tables.\"städte\".shapes.geom]\nx = \"länge\"\ny = \"breite\"\nsrid = 4326\n";

#[tokio::test]
async fn it_reads_the_same_in_any_encoding_and_with_any_line_ends() {
    let store = Store::file("a.db");
    store
        .execute("CREATE TABLE städte (länge real, breite real); INSERT INTO städte VALUES (7, 51)")
        .await;
    let windows = format!("\u{feff}{}", CONFIG.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
    let files: [(_, Vec<u8>); 4] = [
        ("plain", CONFIG.into()),
        ("marked", windows.clone().into()),
        ("little", utf16(u16::to_le_bytes)),
        ("big", utf16(u16::to_be_bytes)),
    ];
    let agents = files.iter().map(|(name, bytes)| {
        let path = store.folder.path().join(name);
        std::fs::write(&path, bytes).unwrap();
        (
            *name,
            Process::agent(&store.source(), &["--config", path.to_str().unwrap()]),
        )
    });
    let federation = Federation::over(agents.collect(), "");
    for (site, _) in files {
        assert_eq!(
            ask(
                &federation.client(),
                &format!("SELECT geom, ST_SRID(geom) FROM {site}.städte")
            )
            .await,
            ["POINT(7 51)|4326"]
        );
    }
}

#[test]
fn a_mistake_is_refused_with_its_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for (right, wrong, words) in [
        ("srid", "sird", ["line 6", "sird"]),
        (".shapes", ".shape", ["line 3", "shape"]),
        ("y =", "wkt =", ["line 3", "one way"]),
        ("4326", "-1", ["line 6", "-1"]),
    ] {
        std::fs::write(&file, CONFIG.replace(right, wrong)).unwrap();
        let message = run(
            "geofed-agent",
            &[
                "--source",
                "a.db",
                "--config",
                file.path().to_str().unwrap(),
            ],
            b"",
        )
        .failure();
        assert!(words.iter().all(|word| message.contains(word)), "{message}");
    }
}

#[test]
fn two_sources_are_refused() {
    let message = run(
        "geofed-agent",
        &["--source", "a.db", "--source-file", "b"],
        b"",
    )
    .failure();
    assert!(message.contains("cannot be used with"), "{message}");
}

#[tokio::test]
async fn a_table_that_the_database_lacks_is_explained_under_its_schema() {
    let store = Store::postgres("").await;
    store.configure("tables.'survey.plots'.key = ['id']");
    assert_fails(
        &store.serve().client(),
        "SELECT * FROM s.survey.plots",
        &["the config names it"],
    )
    .await;
}
