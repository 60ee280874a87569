//! Files from other writers, against what GDAL reads in them.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::assert_fails;
use crate::processes::Federation;

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let is_sample = |path: &Path| {
        path.extension()
            .is_some_and(|extension| extension == "gpkg" || extension == "sqlite")
    };
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files_under(&path)
            } else {
                Vec::from_iter(is_sample(&path).then_some(path))
            }
        })
        .collect()
}

fn gdal(program: &str, arguments: &[&str]) -> String {
    String::from_utf8(
        Command::new(program)
            .args(arguments)
            .output()
            .unwrap()
            .stdout,
    )
    .unwrap()
}

/// Each layer with its geometry column, if it has one.
fn layers(file: &str) -> Vec<(String, Option<String>)> {
    let listing = gdal("ogrinfo", &["-ro", "-so", "-al", "-nomd", file]);
    let layer = |text: &str| {
        let column = text.lines().find_map(|line| {
            Some(
                line.strip_prefix("Geometry Column")?
                    .split_once("= ")?
                    .1
                    .to_owned(),
            )
        });
        (text.lines().next().unwrap().to_owned(), column)
    };
    listing.split("Layer name: ").skip(1).map(layer).collect()
}

#[tokio::test]
#[ignore = "reads the folder that GEOFED_SAMPLES names"]
async fn every_layer_has_the_rows_and_the_area_that_gdal_finds() {
    let (mut compared, mut curved) = (0, 0);
    for file in files_under(Path::new(&std::env::var("GEOFED_SAMPLES").unwrap())) {
        let file = file.to_str().unwrap();
        let federation = Federation::start(&[("s", file)]);
        let client = federation.client();
        for (layer, column) in layers(file) {
            let table = format!("s.\"{layer}\"");
            let area = if column.is_some() {
                "OGR_GEOM_AREA, OGR_GEOM_WKT"
            } else {
                "FID"
            };
            let select = format!("SELECT {area} FROM \"{layer}\"");
            let features = gdal(
                "ogrinfo",
                &[
                    "-ro", "-q", "-geom=NO", "-dialect", "OGRSQL", "-sql", &select, file,
                ],
            );
            assert_eq!(
                client.value(&format!("SELECT count(*) FROM {table}")).await,
                features.matches("OGRFeature(").count().to_string(),
                "{layer} of {file}"
            );
            let Some(column) = column else { continue };
            let sql = format!("SELECT coalesce(sum(ST_Area(\"{column}\")), 0) FROM {table}");
            if ["CURVE", "CIRCULAR", "SURFACE"]
                .iter()
                .any(|word| features.contains(word))
            {
                assert_fails(&client, &sql, &[&layer, "row", "curves"]).await;
                curved += 1;
                continue;
            }
            let areas = features.lines().filter_map(|line| {
                line.trim()
                    .strip_prefix("OGR_GEOM_AREA (Real) = ")?
                    .parse::<f64>()
                    .ok()
            });
            let (expected, found) = (
                areas.sum::<f64>(),
                client.value(&sql).await.parse::<f64>().unwrap(),
            );
            assert!(
                (found - expected).abs() <= expected * 1e-9,
                "{layer} of {file}: {found}, not {expected}"
            );
            compared += 1;
        }
    }
    println!("{compared} layers have GDAL's area, and {curved} hold curves");
    assert!(compared > 0);
}
