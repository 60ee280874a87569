//! `compose_relations`: what holds between A and B and between B and C limits what holds between A
//! and C. Repeating that until nothing changes follows whole paths, constants among their nodes.
//!
//! ```text
//! inside(a, W) AND intersect(a, c)                      =>  also mbr_intersect(c, W), at c's site
//! inside(a, b) AND inside(b, c) AND disjoint(a, c)      =>  false
//! ```

use std::collections::HashMap;
use std::sync::LazyLock;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};
use geofed_shared::geometry::Space;
use geofed_shared::relation::{MatrixSet, Predicate};
use itertools::Itertools;
use parking_lot::Mutex;

use super::constants::{constant, relation_between};
use super::{Reasoner, Related};
use crate::settings::Technique;
use geofed_logical::expr::shape;

/// The work is cubic in the shapes, so larger conditions go without.
const MOST_SHAPES: usize = 16;

/// [`MatrixSet::compose`], remembered: it takes up to a millisecond, and few relations are in use.
pub(super) fn composed(first: &MatrixSet, second: &MatrixSet) -> MatrixSet {
    const MOST_REMEMBERED: usize = 1024;
    static KNOWN: LazyLock<Mutex<HashMap<[MatrixSet; 2], MatrixSet>>> =
        LazyLock::new(Mutex::default);
    let key = [first.clone(), second.clone()];
    if let Some(known) = KNOWN.lock().get(&key) {
        return known.clone();
    }
    let composed = first.compose(second);
    let mut known = KNOWN.lock();
    if known.len() >= MOST_REMEMBERED {
        known.clear();
    }
    known.insert(key, composed.clone());
    composed
}

/// The relations that are known between numbered shapes, both ways round.
#[derive(Default)]
struct Network(HashMap<(usize, usize), MatrixSet>);

impl Network {
    /// Whether that told anything new.
    fn narrow(&mut self, a: usize, b: usize, set: MatrixSet) -> bool {
        let set = match self.0.get(&(a, b)) {
            Some(known) if known.is_subset(&set) => return false,
            Some(known) => known.and(&set),
            None => set,
        };
        self.0.insert((b, a), set.converse());
        self.0.insert((a, b), set);
        true
    }

    /// False if some pair is left with no possible relation.
    fn close(&mut self, shapes: usize) -> bool {
        let mut changed = self.0.keys().copied().sorted().collect_vec();
        while let Some((a, b)) = changed.pop() {
            for c in (0..shapes).filter(|c| *c != a && *c != b) {
                let (Some(first), Some(second)) = (self.0.get(&(a, b)), self.0.get(&(b, c))) else {
                    continue;
                };
                let implied = composed(first, second);
                if self
                    .0
                    .get(&(a, c))
                    .is_some_and(|known| known.is_disjoint(&implied))
                {
                    return false;
                }
                if binds_boxes(&implied) && self.narrow(a, c, implied) {
                    changed.extend([(a, c), (c, a)]);
                }
            }
        }
        true
    }
}

fn binds_boxes(set: &MatrixSet) -> bool {
    Predicate::Matrices(set.clone())
        .box_filter()
        .is_some_and(|filter| !filter.admits_empty)
}

impl Reasoner<'_> {
    /// Derived conditions, or `None` if the conjuncts contradict each other.
    pub(super) fn compose(&self, conjuncts: &[Expr]) -> Option<Vec<Expr>> {
        let in_plane = |related: &Related| {
            self.inputs.space(&related.a) == Some(Space::Plane)
                && related.a != related.b
                && (shape(&related.b).is_none() || constant(&related.b).is_some())
        };
        let stated = conjuncts.iter().filter_map(Related::of).collect_vec();
        if stated.len() < 2 {
            return Some(Vec::new());
        }
        let stated = stated.into_iter().filter(in_plane).collect_vec();
        let shapes = stated
            .iter()
            .flat_map(|related| [&related.a, &related.b])
            .unique()
            .collect_vec();
        if shapes.len() > MOST_SHAPES {
            return Some(Vec::new());
        }
        let number = |expr| {
            shapes
                .iter()
                .position(|known| *known == expr)
                .unwrap_or_default()
        };
        let constants = shapes.iter().map(|expr| constant(expr)).collect_vec();
        let mut network = Network::default();
        for related in &stated {
            network.narrow(
                number(&related.a),
                number(&related.b),
                related.predicate.may(),
            );
        }
        let pairs = (0..shapes.len()).array_combinations().map(|[a, b]| (a, b));
        for (a, b) in pairs.clone() {
            if let Some(set) = constants[a]
                .as_ref()
                .zip(constants[b].as_ref())
                .and_then(|(a, b)| relation_between(a, b))
            {
                network.narrow(a, b, set);
            }
        }
        let unfiltered = pairs
            .filter(|pair| !network.0.get(pair).is_some_and(binds_boxes))
            .collect_vec();
        if !network.close(shapes.len()) {
            self.settings.fire(Technique::ComposeRelations);
            return None;
        }
        let derive = |(a, b): (usize, usize)| {
            let set = network.0.get(&(a, b)).filter(|set| binds_boxes(set))?;
            let related = match (&constants[a], &constants[b]) {
                (Some(_), Some(_)) => return None,
                (None, None) if self.inputs.of(shapes[a]) == self.inputs.of(shapes[b]) => {
                    return None;
                }
                (None, None) => {
                    Related::new(shapes[a], Predicate::Matrices(set.clone()), shapes[b])
                }
                (Some(window), None) | (None, Some(window)) => {
                    let bounds = lit(ScalarValue::LargeBinary(Some(
                        window.bbox().to_ewkb(window.srid()),
                    )));
                    Related::new(
                        shapes[if constants[a].is_some() { b } else { a }],
                        Predicate::BoxesIntersect,
                        &bounds,
                    )
                }
            };
            self.settings.fire(Technique::ComposeRelations);
            Some(related.into_expr())
        };
        Some(unfiltered.into_iter().filter_map(derive).collect())
    }
}
