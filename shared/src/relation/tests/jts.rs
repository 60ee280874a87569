//! The relate, predicate and distance cases of the JTS Topology Suite.
//!
//! They are read from `$GEOFED_SAMPLES/jts`, a copy of JTS's `testxml` folder.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use arrow::array::{ArrayRef, AsArray, StringArray};
use roxmltree::{Document, Node};

use crate::Result;
use crate::function::Call;
use crate::geometry::{Shape, Space};
use crate::relation::{Distance, MatrixSet, Predicate, ogc};
use crate::types::Type;
use crate::types::time::Zone;

/// Each line is a file, the number of a case in it, and why that case does not pass.
const EXCEPTIONS: &str = include_str!("jts_exceptions.txt");

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = std::fs::read_dir(folder).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path())
}

fn operand(case: Node, name: &str) -> Result<Shape> {
    let named = |node: &Node| node.tag_name().name().eq_ignore_ascii_case(name);
    let text = case.children().find(named).unwrap().text().unwrap();
    // To JTS a ring is a type of its own.
    let text = StringArray::from(vec![text.trim().replace("LINEARRING", "LINESTRING")]);
    let text: ArrayRef = std::sync::Arc::new(text);
    let shapes = Call::cast(&Type::Text, &Type::Geometry, Zone::utc())?.evaluate(&[text], 1)?;
    Shape::read(shapes.as_binary::<i64>().value(0), Space::Plane)
}

/// Whether the fast path and the full one both give the expected result.
fn passes(case: Node, op: Node) -> Result<bool> {
    let attribute = |name| op.attribute(name).unwrap();
    let (a, b) = (
        operand(case, attribute("arg1"))?,
        operand(case, attribute("arg2"))?,
    );
    let expected = op.text().unwrap().trim();
    let predicate = match attribute("name") {
        "distance" => {
            // JTS has 0 where PostGIS has NULL.
            let distance = a.distance(&b)?.unwrap_or(0.0);
            return Ok((distance - expected.parse::<f64>().unwrap()).abs() <= 1e-12 * distance);
        }
        "isWithinDistance" => Predicate::Within(Distance {
            limit: attribute("arg3").parse().unwrap(),
            strict: false,
        }),
        "relate" => Predicate::Matrices(MatrixSet::pattern(attribute("arg3"))?),
        "equalsTopo" => Predicate::Matrices(ogc("st_equals").unwrap()),
        name => Predicate::Matrices(ogc(&format!("st_{}", name.to_lowercase())).unwrap()),
    };
    let answers = [
        predicate.holds(&a, &b)?,
        predicate.holds_by_full_matrix(&a, &b)?,
    ];
    Ok(answers == [expected.parse::<bool>().unwrap(); 2])
}

#[test]
#[ignore = "needs GEOFED_SAMPLES"]
fn the_cases_of_jts_pass() {
    let root = PathBuf::from(std::env::var("GEOFED_SAMPLES").unwrap()).join("jts");
    let (mut passed, mut exceptions) = (0, BTreeSet::new());
    for file in entries(&root).flat_map(|folder| entries(&folder)) {
        let name = file.strip_prefix(&root).unwrap().display();
        let text = std::fs::read_to_string(&file).unwrap();
        let document = Document::parse(&text).unwrap();
        let cases = document
            .descendants()
            .filter(|node| node.has_tag_name("case"));
        for (number, case) in (1..).zip(cases) {
            for op in case.descendants().filter(|node| node.has_tag_name("op")) {
                let outcome = match passes(case, op) {
                    Ok(true) => {
                        passed += 1;
                        continue;
                    }
                    Ok(false) => "differs".to_owned(),
                    Err(error) => error.to_string(),
                };
                exceptions.insert(format!("{name} {number} {outcome}"));
            }
        }
    }
    let listed = EXCEPTIONS
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    let listed: BTreeSet<String> = listed.map(String::from).collect();
    let (new, mended) = (&exceptions - &listed, &listed - &exceptions);
    assert!(
        new.is_empty() && mended.is_empty(),
        "failing: {new:#?}\nnow passing: {mended:#?}"
    );
    assert!(passed > 4000, "only {passed} tests ran");
    println!("{passed} tests passed");
}
