//! `docs/functions.md`, which is written from the library. `UPDATE_EXPECT=1` rewrites it.

use geofed_shared::function::{self, Function, LEFT_OUT};
use itertools::Itertools;

const INTRODUCTION: &str = "# Functions

This page is written from the function library, so it lists every function and operator that geofed has. Their names,
arguments and results are those of PostgreSQL 15 and PostGIS 3.3, whose manuals describe them in full.
[SQL](sql.md) tells what holds for all of them, and where they differ.
";

fn code(text: impl ToString) -> String {
    format!("`{}`", text.to_string().replace('|', "\\|"))
}

fn spatial_section(functions: &[&Function]) -> String {
    let rows = functions
        .chunk_by(|a, b| a.name == b.name)
        .map(|overloads| {
            let lines = overloads
                .iter()
                .map(|function| function.properties.doc)
                .filter(|line| !line.is_empty());
            format!(
                "| {} | {} |\n",
                overloads.iter().map(code).join("<br>"),
                lines.unique().join(" ")
            )
        });
    format!(
        "| Function | Gives |\n| --- | --- |\n{}",
        rows.collect::<String>()
    )
}

fn names(functions: &[&Function]) -> String {
    let names = functions
        .iter()
        .map(|function| format!("`{}`", function.name))
        .dedup();
    names
        .chunks(6)
        .into_iter()
        .map(|mut line| line.join(", "))
        .join(",\n")
        + ".\n"
}

#[test]
fn the_reference_lists_every_function() {
    let public = || {
        function::all()
            .iter()
            .chain(geofed_system::function::all())
            .filter(|function| !function.properties.is_internal)
    };
    for function in public().filter(|function| function.is_spatial()) {
        let is_described = function::named(function.name)
            .iter()
            .any(|overload| !overload.properties.doc.is_empty());
        assert!(is_described, "{function} has no line for the docs");
    }
    let sections = public()
        .into_group_map_by(|function| (!function.is_spatial(), function.properties.section));
    let sections = sections.into_iter().sorted_by_key(|(key, _)| *key).map(
        |((is_standard, title), functions)| match is_standard {
            true => format!("\n## PostgreSQL: {title}\n\n{}", names(&functions)),
            false => format!("\n## PostGIS: {title}\n\n{}", spatial_section(&functions)),
        },
    );
    let left_out = LEFT_OUT.iter().map(|(reason, names)| {
        format!(
            "| {} | {reason} |\n",
            names.split_whitespace().map(code).join(", ")
        )
    });
    let page = format!(
        "{INTRODUCTION}{}\n## Left out\n\nCalling one of these gives its reason. A `*` stands for any text.\n\n| Names | Why |\n| --- | --- |\n{}",
        sections.format(""),
        left_out.format("")
    );
    expect_test::expect_file![concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/functions.md")]
        .assert_eq(&page);
}
