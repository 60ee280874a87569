//! Table 1 of the generalized filter paper: AND and OR of two relations, each perhaps negated, where
//! the first implies the second or the two exclude each other.

use fastrand::Rng;

use super::generate::{Generator, for_geofed};
use super::{World, assert_none};

/// An expression, and what it simplifies to under implication and under exclusion.
const TABLE: [(&str, [Option<&str>; 2]); 8] = [
    ("$1 AND $2", [Some("$1"), Some("false")]),
    ("NOT $1 AND $2", [None, Some("$2")]),
    ("$1 AND NOT $2", [Some("false"), Some("$1")]),
    ("NOT $1 AND NOT $2", [Some("NOT $2"), None]),
    ("$1 OR $2", [Some("$2"), None]),
    ("NOT $1 OR $2", [Some("true"), Some("NOT $1")]),
    ("$1 OR NOT $2", [None, Some("NOT $2")]),
    ("NOT $1 OR NOT $2", [Some("NOT $1"), Some("true")]),
];

/// For each column of the table: a first relation, a second, and the second's converse.
const RELATIONS: [[&str; 3]; 2] = [
    ["inside", "enclosed_by", "encloses"],
    ["meet", "covers", "covered_by"],
];

#[tokio::test(flavor = "multi_thread")]
async fn every_cell_holds_whichever_way_round_the_arguments_stand() {
    let world = World::new(&Generator(Rng::with_seed(1)).tables(), "").await;
    let query =
        |condition: &str| format!("SELECT x.id, y.id FROM north.a x JOIN south.c y ON {condition}");
    let refinements = async |condition: &str| {
        let plan = world.analyze("", &for_geofed(&query(condition))).await;
        let lines = plan
            .lines()
            .map(str::trim)
            .filter(|line| line.starts_with("Refinement") || line.starts_with("No rows"));
        lines.map(str::to_owned).collect::<Vec<_>>()
    };
    let mut faults = Vec::new();
    for (original, simplified) in TABLE {
        for (simplified, [first, second, converse]) in simplified.into_iter().zip(RELATIONS) {
            let (first, straight) = (
                format!("paper.{first}(x.geom, y.geom)"),
                format!("paper.{second}(x.geom, y.geom)"),
            );
            for second in [&straight, &format!("paper.{converse}(y.geom, x.geom)")] {
                let condition = original.replace("$1", &first).replace("$2", second);
                faults.extend(
                    world
                        .fault(
                            &for_geofed(&query(&condition)),
                            &world.expected(&query(&condition)).await,
                        )
                        .await,
                );
                let found = refinements(&condition).await;
                let holds = match simplified {
                    Some("true") => found.is_empty(),
                    Some("false") => found.len() == 1 && found[0].starts_with("No rows"),
                    Some(simpler) => {
                        found
                            == refinements(&simpler.replace("$1", &first).replace("$2", &straight))
                                .await
                    }
                    // The paper stops here. Sets of matrices still make one test of the two.
                    None => found.len() == 1 && found[0].matches("x.geom").count() == 1,
                };
                faults.extend(
                    (!holds).then(|| format!("{condition} is not {simplified:?} but {found:?}")),
                );
            }
        }
    }
    assert_none(&faults);
}
