//! `geofed relations`: the semantic tree, drawn from the table that SQL has of it.

use std::collections::HashSet;
use std::io;

use arrow::array::{Array, AsArray};
use geofed_shared::{Error, Result};

use super::Stop;
use super::client::{Client, Event, Target};
use super::output::Grid;

const QUERY: &str = "SELECT name, parents, box_condition, matrix FROM geofed_relations";

struct Relation {
    name: String,
    parents: Vec<String>,
    box_condition: String,
    matrix: String,
}

pub(super) async fn run(target: Target) -> Result<(), Stop> {
    let client = if target.is_unnamed() {
        Client::without_sites()?
    } else {
        target.connect().await?
    };
    print(&client, "").await
}

/// `preamble` may define more relations.
pub(super) async fn print(client: &Client, preamble: &str) -> Result<(), Stop> {
    let relations = fetch(client, preamble).await?;
    let mut grid = Grid::new([
        ("relation", false),
        ("box condition", false),
        ("matrix", false),
    ]);
    let mut drawn = HashSet::new();
    for root in relations
        .iter()
        .filter(|relation| relation.parents.is_empty())
    {
        draw(root, ("", ""), &relations, &mut drawn, &mut grid);
    }
    Ok(grid.flush(&mut io::stdout())?)
}

async fn fetch(client: &Client, preamble: &str) -> Result<Vec<Relation>> {
    let mut answer = client.query(&format!("{preamble}{QUERY}"), None).await?;
    let mut relations = Vec::new();
    while let Some(event) = answer.next().await? {
        let Event::Rows(batches) = event else {
            continue;
        };
        for batch in batches {
            let columns: Vec<_> = batch
                .columns()
                .iter()
                .filter_map(|column| column.as_string_opt::<i32>())
                .collect();
            let &[names, parents, box_conditions, matrices] = columns.as_slice() else {
                return Err(Error::internal("geofed_relations does not hold text"));
            };
            relations.extend((0..names.len()).map(|row| {
                Relation {
                    name: names.value(row).to_owned(),
                    parents: parents
                        .value(row)
                        .split(',')
                        .map(str::trim)
                        .filter(|name| !name.is_empty())
                        .map(Into::into)
                        .collect(),
                    box_condition: box_conditions.value(row).to_owned(),
                    matrix: matrices.value(row).to_owned(),
                }
            }));
        }
    }
    Ok(relations)
}

/// A relation with several parents is drawn in full under the first, and named under the others.
fn draw<'a>(
    relation: &'a Relation,
    (branch, trunk): (&str, &str),
    all: &'a [Relation],
    drawn: &mut HashSet<&'a str>,
    grid: &mut Grid,
) {
    let label = format!("{branch}{}", relation.name);
    if !drawn.insert(&relation.name) {
        return grid.push([label.as_str(), "as above", ""]);
    }
    grid.push([label.as_str(), &relation.box_condition, &relation.matrix]);
    let mut children = all
        .iter()
        .filter(|child| child.parents.contains(&relation.name))
        .peekable();
    while let Some(child) = children.next() {
        let (fork, stem) = if children.peek().is_some() {
            ("├─ ", "│  ")
        } else {
            ("└─ ", "   ")
        };
        draw(
            child,
            (&format!("{trunk}{fork}"), &format!("{trunk}{stem}")),
            all,
            drawn,
            grid,
        );
    }
}
