use futures::TryStreamExt;
use tempfile::TempDir;

use super::*;
use crate::source::{Source, TablesConfig, open};

/// Three times what a pipe holds in memory.
const ROWS: usize = 240;

struct File {
    writer: rusqlite::Connection,
    source: Arc<dyn Source>,
    _folder: TempDir,
}

impl File {
    async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.db").display().to_string();
        let writer = rusqlite::Connection::open(&path).unwrap();
        let rows = format!(
            "WITH RECURSIVE n(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM n LIMIT {ROWS}) SELECT n, zeroblob(100000) FROM n"
        );
        writer.execute_batch(&format!("PRAGMA journal_mode = WAL; CREATE TABLE v (id INTEGER PRIMARY KEY, pad BLOB); INSERT INTO v {rows}")).unwrap();
        Self {
            writer,
            source: open(&path, &TablesConfig::default()).await.unwrap(),
            _folder: folder,
        }
    }

    async fn read(&self, access: Access, column: &str) -> Read {
        let table = self.source.catalog().await.unwrap().tables.remove(0);
        Read {
            table,
            access,
            conjuncts: Vec::new(),
            wanted: vec![Wanted::Column(column.into())],
            limit: None,
        }
    }
}

async fn count(reading: Reading) -> usize {
    reading
        .try_fold(0, async |rows, batch| Ok(rows + batch.num_rows()))
        .await
        .unwrap()
}

#[tokio::test]
async fn a_half_read_reading_holds_up_no_other_and_loses_nothing() {
    let file = File::new().await;
    let (snapshot, heavy) = (file.source.snapshot(), file.read(Access::All, "pad").await);
    let mut first = snapshot.read(heavy.clone());
    let begun = first.try_next().await.unwrap().unwrap().num_rows();
    assert!(begun < ROWS / 10);
    assert_eq!(count(snapshot.read(heavy)).await, ROWS);
    assert_eq!(begun + count(first).await, ROWS);
}

#[tokio::test]
async fn reads_see_one_moment_even_after_one_was_dropped() {
    let file = File::new().await;
    let snapshot = file.source.snapshot();
    snapshot
        .read(file.read(Access::All, "pad").await)
        .try_next()
        .await
        .unwrap();
    file.writer
        .execute_batch("DELETE FROM v WHERE id > 2")
        .unwrap();
    let fetch = file
        .read(Access::Oids(vec![Oid(2), Oid(3), Oid(4)]), "id")
        .await;
    assert_eq!(count(snapshot.read(fetch.clone())).await, 3);
    assert_eq!(
        count(
            file.source
                .snapshot()
                .read(file.read(Access::All, "id").await)
        )
        .await,
        2
    );

    // Rows that are gone give an error, not a short answer.
    let error = file
        .source
        .snapshot()
        .read(fetch)
        .try_collect::<Vec<_>>()
        .await
        .unwrap_err();
    assert!(error.message.contains("were gone"), "{error}");
}
