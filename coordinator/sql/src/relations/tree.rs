//! The semantic tree: the named relations, ordered by which implies which.

use geofed_shared::geometry::BoxRelation;
use geofed_shared::relation::{MatrixSet, Predicate};
use itertools::Itertools;

use super::{Entry, Vocabulary};

/// More patterns than this are counted, not shown.
const PATTERNS_SHOWN: usize = 6;

pub struct Listed {
    pub name: String,
    pub parents: Vec<String>,
    pub matrix: String,
    pub box_condition: String,
    pub definition: String,
}

impl Vocabulary {
    /// Empty shapes are left out of the comparison, for `ST_Equals` holds for two of them and the
    /// relations above it do not. Of two equal relations, the later one is the child.
    pub fn listing(&self) -> Vec<Listed> {
        let entries = &self.entries;
        let narrowed = entries
            .iter()
            .map(|entry| {
                entry
                    .predicate
                    .clone()
                    .and(Predicate::Matrices(MatrixSet::non_empty()))
            })
            .collect_vec();
        let implies = |child: usize, parent: usize| match entries[parent].formula {
            Some(_) => entries[child]
                .config
                .as_ref()
                .is_some_and(|config| config.parent.as_ref() == Some(&entries[parent].name)),
            None => narrowed[child].implies(&narrowed[parent]),
        };
        let is_under = |child: usize, parent: usize| {
            implies(child, parent) && (parent < child || !implies(parent, child))
        };
        let above = (0..entries.len())
            .map(|child| {
                (0..entries.len())
                    .filter(|parent| is_under(child, *parent))
                    .collect_vec()
            })
            .collect_vec();
        let is_alias = |entry: usize| above[entry].iter().any(|other| implies(*other, entry));
        let list = |(number, entry): (usize, &Entry)| {
            let declared = entry
                .config
                .as_ref()
                .and_then(|config| config.parent.as_ref());
            let candidates = above[number]
                .iter()
                .copied()
                .filter(|parent| !is_alias(*parent) || Some(&entries[*parent].name) == declared)
                .collect_vec();
            let nearest = candidates.iter().filter(|parent| {
                !candidates
                    .iter()
                    .any(|other| above[*other].contains(parent))
            });
            Listed {
                name: entry.name.clone(),
                parents: nearest
                    .map(|parent| entries[*parent].name.clone())
                    .collect(),
                matrix: matrix(&entry.predicate, entry.formula.is_none()),
                box_condition: box_condition(&entry.predicate),
                definition: entry
                    .config
                    .as_ref()
                    .map(|config| config.definition.clone())
                    .unwrap_or_default(),
            }
        };
        entries.iter().enumerate().map(list).collect()
    }
}

fn matrix(predicate: &Predicate, exact: bool) -> String {
    let Predicate::Matrices(set) = predicate else {
        return "not decided by the matrix".into();
    };
    let (patterns, complement) = (set.patterns(), set.not().patterns());
    let text = match patterns.len() {
        many if many > complement.len() + 1 && (1..=PATTERNS_SHOWN).contains(&complement.len()) => {
            format!("not {}", complement.join(" "))
        }
        ..=PATTERNS_SHOWN => patterns.join(" "),
        many => format!(
            "{} and {} more",
            patterns[..PATTERNS_SHOWN].join(" "),
            many - PATTERNS_SHOWN
        ),
    };
    if exact {
        text
    } else {
        format!("part of {text}")
    }
}

fn box_condition(predicate: &Predicate) -> String {
    match (predicate.box_filter(), predicate.when_apart()) {
        (Some(filter), _)
            if filter.relation == BoxRelation::Intersects && filter.distance > 0.0 =>
        {
            format!("within {}", filter.distance)
        }
        (Some(filter), _) => filter.relation.to_string(),
        (None, Some((_, true))) => "true if apart".into(),
        (None, _) => "none".into(),
    }
}
