use arrow::array::{ArrayRef, BinaryArray, Float64Array, StringArray};
use arrow::datatypes::{DataType, Field, Schema};
use geofed_shared::geometry::{Srid, ewkb};

use super::*;

fn batch(names: &[Option<&str>], crs: &str) -> RecordBatch {
    let point = ewkb::from_wkt("POINT(1 2)", Srid::UNKNOWN).unwrap();
    let metadata = [("name", "geoarrow.wkb"), ("metadata", crs)];
    let metadata =
        metadata.map(|(key, value)| (format!("ARROW:extension:{key}"), value.to_owned()));
    let schema = Schema::new(vec![
        Field::new("name", DataType::Utf8, true),
        Field::new("name", DataType::Float64, true),
        Field::new("geom", DataType::Binary, true)
            .with_metadata(std::collections::HashMap::from(metadata)),
    ]);
    let columns: Vec<ArrayRef> = vec![
        Arc::new(StringArray::from(names.to_vec())),
        Arc::new(Float64Array::from_iter_values(
            [-1.5, f64::NAN].into_iter().cycle().take(names.len()),
        )),
        Arc::new(BinaryArray::from_iter(
            names.iter().map(|name| name.and(Some(&point))),
        )),
    ];
    RecordBatch::try_new(Arc::new(schema), columns).unwrap()
}

async fn written(file: &str, guard_formulas: bool, names: &[Option<&str>]) -> String {
    let (folder, batch) = (
        tempfile::tempdir().unwrap(),
        batch(names, r#"{"crs":"EPSG:4326"}"#),
    );
    let path = folder.path().join(file);
    let writer = Output::new(Some(path.clone()), None, guard_formulas)
        .unwrap()
        .open(batch.schema())
        .unwrap();
    writer
        .write(vec![batch])
        .await
        .unwrap()
        .finish()
        .await
        .unwrap();
    std::fs::read_to_string(path).unwrap()
}

#[tokio::test]
async fn csv_tells_null_from_empty_and_guards_formulas() {
    let names = [Some("=1+1"), None, Some(""), Some("a,\"b\""), Some("-3")];
    let expected = "name,name,geom\n'=1+1,-1.5,POINT(1 2)\n,NaN,\n\"\",-1.5,POINT(1 2)\n\
                    \"a,\"\"b\"\"\",NaN,POINT(1 2)\n-3,-1.5,POINT(1 2)\n";
    assert_eq!(written("a.csv", true, &names).await, expected);
    assert_eq!(
        written("a.CSV", false, &names).await,
        expected.replace("'=", "=")
    );
}

#[tokio::test]
async fn json_keeps_both_columns_of_one_name() {
    let lines = written("a.ndjson", true, &[Some("a\"\n"), None]).await;
    let expected = r#"{"name":"a\"\n","name_2":-1.5,"geom":{"type":"Point","coordinates":[1,2]}}
{"name":null,"name_2":"NaN","geom":null}
"#;
    assert_eq!(lines, expected);
}

#[tokio::test]
async fn an_answer_without_rows_is_a_whole_document() {
    for (file, expected) in [
        ("a.csv", "name,name,geom\n"),
        ("a.json", "[]\n"),
        ("a.ndjson", ""),
        (
            "a.geojson",
            "{\"type\":\"FeatureCollection\",\"features\":[]}\n",
        ),
    ] {
        assert_eq!(written(file, true, &[]).await, expected);
    }
}

#[tokio::test]
async fn a_table_escapes_control_characters() {
    let expected = "name       name  geom\n─────────  ────  ──────────\n\\u{1b}[2J  -1.5  POINT(1 2)\n(1 row)\n";
    assert_eq!(written("a.txt", true, &[Some("\x1b[2J")]).await, expected);
}

#[tokio::test]
async fn an_unfinished_file_leaves_the_old_one_and_no_draft() {
    let (folder, batch) = (tempfile::tempdir().unwrap(), batch(&[Some("a")], "{}"));
    let path = folder.path().join("a.csv");
    std::fs::write(&path, "old").unwrap();
    let writer = Output::new(Some(path.clone()), None, true)
        .unwrap()
        .open(batch.schema())
        .unwrap();
    drop(writer.write(vec![batch]).await.unwrap());
    assert_eq!(std::fs::read_to_string(path).unwrap(), "old");
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[tokio::test]
async fn geojson_refuses_shapes_without_a_crs() {
    let (folder, batch) = (tempfile::tempdir().unwrap(), batch(&[Some("a")], "{}"));
    let output = Output::new(Some(folder.path().join("a.geojson")), None, true).unwrap();
    let written = output
        .open(batch.schema())
        .unwrap()
        .write(vec![batch])
        .await;
    let Err(Stop::Failed(error)) = written else {
        panic!("it was written")
    };
    assert!(error.message.contains("column geom has no CRS"), "{error}");
}
