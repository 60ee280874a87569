//! Reads `calls.txt` and `inputs.txt`, and spells out every call.

use std::collections::HashMap;

use fastrand::Rng;
use itertools::Itertools;

/// How many random shapes there are of each kind.
const RANDOM: usize = 4;

/// One line of `calls.txt`.
pub(super) struct Template {
    pub text: &'static str,
    pub calls: Vec<Call>,
}

pub(super) struct Call {
    pub sql: String,
    /// What must hold if the results are not the same.
    pub property: Option<String>,
}

/// The SQL of each value in each set.
struct Sets(HashMap<String, Vec<String>>);

pub(super) fn templates(seed: u64) -> Vec<Template> {
    let sets = Sets::new(seed);
    let mut lines = include_str!("calls.txt")
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .peekable();
    let mut templates = Vec::new();
    while let Some(text) = lines.next() {
        let property = lines
            .next_if(|line| line.starts_with("  ~ "))
            .map(|line| &line[4..]);
        let call = |(sql, choices): (String, Vec<String>)| {
            let filled = |property: &str| {
                (1..)
                    .zip(&choices)
                    .fold(property.to_owned(), |sql, (at, choice)| {
                        sql.replace(&format!("${at}"), choice)
                    })
            };
            Call {
                sql,
                property: property.map(filled),
            }
        };
        templates.push(Template {
            text,
            calls: sets.spell(text).into_iter().map(call).collect(),
        });
    }
    templates
}

impl Sets {
    fn new(seed: u64) -> Self {
        let mut sets = random_shapes(&mut Rng::with_seed(seed));
        for block in include_str!("inputs.txt").split("\n\n").skip(1) {
            let (name, of) = block.lines().next().unwrap().split_once(' ').unwrap();
            let values = block.lines().skip(1).flat_map(|line| match line {
                "NULL" => vec![format!("NULL::{of}")],
                _ if line.starts_with('@') => sets[line].clone(),
                _ => vec![format!("'{line}'::{of}")],
            });
            sets.insert(name.to_owned(), values.collect());
        }
        // Each three shapes in a row, and some arrays that are shorter.
        let shapes = [
            &["NULL::geometry".to_owned()],
            &sets["@shapes"][..],
            &sets["@polygons"],
        ]
        .concat();
        let groups =
            shapes
                .windows(3)
                .chain([&shapes[..1], &shapes[1..2], &shapes[3..4], &shapes[7..9]]);
        sets.insert(
            "@groups".into(),
            groups
                .map(|group| format!("ARRAY[{}]", group.join(", ")))
                .collect(),
        );
        Self(sets)
    }

    /// Each text that a template stands for, with what was chosen at each of its outermost choices.
    fn spell(&self, template: &str) -> Vec<(String, Vec<String>)> {
        let is_set = |at: usize| template[at + 1..].starts_with(|c: char| c.is_ascii_lowercase());
        let Some((start, _)) = template
            .char_indices()
            .find(|&(at, c)| c == '{' || c == '@' && is_set(at))
        else {
            return vec![(template.to_owned(), Vec::new())];
        };
        let (before, rest) = template.split_at(start);
        let (choices, after) = match rest.strip_prefix('{').and_then(|rest| rest.split_once('}')) {
            Some((choices, after)) => (
                choices
                    .split("; ")
                    .flat_map(|choice| self.spell(choice))
                    .map(|(text, _)| text)
                    .collect(),
                after,
            ),
            None => {
                let end = rest[1..]
                    .find(|c: char| !c.is_ascii_lowercase())
                    .map_or(rest.len(), |at| at + 1);
                (self.0[&rest[..end]].clone(), &rest[end..])
            }
        };
        let all = choices.into_iter().cartesian_product(self.spell(after));
        all.map(|(choice, (rest, later))| {
            (
                format!("{before}{choice}{rest}"),
                [vec![choice], later].concat(),
            )
        })
        .collect()
    }
}

/// No two of their vertices lie in a line or on a circle, so that each function has one right answer.
fn random_shapes(random: &mut Rng) -> HashMap<String, Vec<String>> {
    fn places(random: &mut Rng, count: usize) -> String {
        (0..count)
            .map(|_| format!("{:.6} {:.6}", random.f64() * 10.0, random.f64() * 10.0))
            .join(",")
    }
    fn star(random: &mut Rng, (x, y): (f64, f64), radii: [f64; 2]) -> String {
        let corners = random.usize(7..14);
        let corner = |at: usize| {
            let angle = (at as f64 + random.f64() * 0.6) / corners as f64 * std::f64::consts::TAU;
            let radius = radii[0] + random.f64() * (radii[1] - radii[0]);
            format!(
                "{:.6} {:.6}",
                x + radius * angle.cos(),
                y + radius * angle.sin()
            )
        };
        let ring = (0..corners).map(corner).collect_vec();
        format!("({},{})", ring.join(","), ring[0])
    }
    type Make = fn(&mut Rng) -> String;
    let kinds: [(&str, Make); 4] = [
        ("@points", |random| format!("POINT({})", places(random, 1))),
        ("@lines", |random| {
            let count = random.usize(2..8);
            format!("LINESTRING({})", places(random, count))
        }),
        ("@clouds", |random| {
            format!("MULTIPOINT({})", places(random, 24))
        }),
        ("@polygons", |random| {
            let center = (3.0 + random.f64() * 4.0, 3.0 + random.f64() * 4.0);
            let rings = [[2.0, 5.0], [0.4, 1.3]].map(|radii| star(random, center, radii));
            format!("POLYGON({})", rings[..random.usize(1..=2)].join(","))
        }),
    ];
    let set = |(name, make): (&str, Make)| {
        (
            name.to_owned(),
            (0..RANDOM)
                .map(|_| format!("'{}'::geometry", make(random)))
                .collect(),
        )
    };
    kinds.into_iter().map(set).collect()
}
