//! `geofed query` and its kin, in a pipe. tests/python has them on a terminal.

use std::io::Read;
use std::process::{Command, Stdio};

use crate::processes::{Finished, binary, run};
use crate::region::{REGION, SERVED};

fn geofed(command: &str, arguments: &[&str], input: &[u8]) -> Finished {
    run(
        "geofed",
        &[&[command, "--server", &SERVED.coordinator.url], arguments].concat(),
        input,
    )
}

#[test]
fn a_script_gives_one_result_however_it_was_saved() {
    let script = "-- Zoë's; schools\nSELECT 'é\n🌍' AS a;\nSET geofed.filter = off;\nSELECT count(*) AS b\nFROM council.schools;\n";
    let expected = "a\n\"é\n🌍\"\nb\n24\n";
    assert_eq!(
        geofed("query", &["--format", "csv", script], b"").success(),
        expected
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    let windows = format!("\u{feff}{}", script.replace('\n', "\r\n"));
    let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    for bytes in [
        script.into(),
        windows.clone().into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        std::fs::write(&file, &bytes).unwrap();
        assert_eq!(
            geofed(
                "query",
                &["--format", "csv", "-f", file.path().to_str().unwrap()],
                b""
            )
            .success(),
            expected
        );
        assert_eq!(
            geofed("query", &["--format", "csv"], &bytes).success(),
            expected
        );
    }
}

#[test]
fn an_embedded_agent_answers_as_a_remote_one() {
    let sql = "SELECT id, name, geom FROM council.golf_courses ORDER BY id LIMIT 2";
    let embedded = run(
        "geofed",
        &[
            "query",
            "--site",
            &format!("council={}", REGION.source("council")),
            sql,
        ],
        b"",
    )
    .success();
    assert_eq!(embedded, geofed("query", &[sql], b"").success());
    assert!(
        embedded.contains("POLYGON((") && embedded.ends_with("…\n(2 rows)\n"),
        "{embedded}"
    );
}

#[test]
fn a_query_that_fails_midway_leaves_no_file() {
    let folder = tempfile::tempdir().unwrap();
    let sql = "SELECT 1 / (n - 90000) FROM generate_series(1, 100000) AS s(n)";
    for name in ["a.csv", "a.parquet"] {
        let message = geofed(
            "query",
            &["-o", folder.path().join(name).to_str().unwrap(), sql],
            b"",
        )
        .failure();
        assert!(message.contains("zero"), "{message}");
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let mut command = Command::new(binary("geofed"));
    command.args([
        "query",
        "--server",
        &SERVED.coordinator.url,
        "SELECT * FROM cadastre.parcels",
    ]);
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child
        .stdout
        .take()
        .unwrap()
        .read_exact(&mut [0; 10])
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
}

#[test]
fn tables_relations_and_completions_are_printed() {
    let tables = geofed("tables", &["council"], b"").success();
    assert!(
        tables.contains("council.schools")
            && tables.contains("geom geometry(Point,32756)")
            && !tables.contains("lakes")
    );
    let relations = run("geofed", &["relations"], b"").success();
    assert!(
        relations.contains("─ ") && relations.to_lowercase().contains("st_contains"),
        "{relations}"
    );
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            run("geofed", &["completions", shell], b"")
                .success()
                .contains("no-formula-guard")
        );
    }
}

#[test]
fn the_system_tables_describe_the_sites() {
    let sql = "SELECT f_geometry_column, srid, type FROM geometry_columns WHERE f_table_name = 'lakes';
               SELECT column_name FROM information_schema.columns WHERE table_name = 'lakes' ORDER BY ordinal_position";
    let expected = "f_geometry_column,srid,type\ngeom,32756,POLYGON\ncolumn_name\nid\nname\ngeom\n";
    assert_eq!(
        geofed("query", &["--format", "csv", sql], b"").success(),
        expected
    );
}
