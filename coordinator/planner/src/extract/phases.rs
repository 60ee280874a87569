//! Finishes draft phases: reasons about their conditions, and sorts them into conjunctions.

use arrow::datatypes::{DataType, Field};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, lit};
use geofed_shared::geometry::Space;

use super::classify::Classifier;
use super::nearest;
use crate::graph::RegionOutput;
use crate::graph::RequestScope;
use crate::graph::Set;
use crate::graph::{Condition, Conjunction, Edge, Operand, Test};
use crate::graph::{Inputs, JoinKind, Phase, Source};
use crate::reason::Reasoner;
use crate::settings::{Settings, Technique};
use geofed_logical::expr::{number, replace};
use geofed_logical::function::LibraryFunction;
use geofed_logical::marker::Marker;
use geofed_shared::function::{Meaning, Properties};

const DISTANCE: &str = "distance";

pub(super) struct PhaseDraft {
    pub(super) kind: JoinKind<Vec<Expr>>,
    pub(super) new: Set,
    pub(super) existential: Set,
    pub(super) conjuncts: Vec<Expr>,
    /// A call of [`Marker::AmongNearest`].
    pub(super) nearest: Option<Expr>,
}

impl PhaseDraft {
    pub(super) fn new(kind: JoinKind<Vec<Expr>>, new: Set) -> Self {
        Self {
            kind,
            new,
            existential: Set::EMPTY,
            conjuncts: Vec::new(),
            nearest: None,
        }
    }

    /// Whether further inner joins and filters may be added to it.
    pub(super) fn is_open(&self) -> bool {
        matches!(self.kind, JoinKind::Inner) && self.nearest.is_none()
    }
}

pub(super) fn build(
    mut drafts: Vec<PhaseDraft>,
    inputs: &mut Inputs,
    output: &mut RegionOutput,
    settings: &Settings,
) -> Result<Vec<Phase>> {
    let reasoner = Reasoner { inputs, settings };
    let conditions = drafts
        .iter_mut()
        .flat_map(|draft| draft.conjuncts.iter_mut().chain(&mut draft.nearest));
    for expr in conditions.chain(output.exprs_mut()) {
        *expr = reasoner.with_known_srids(std::mem::take(expr))?;
    }
    nearest::of_least_distance(&mut drafts, inputs, output, settings);
    let mut phases = Vec::new();
    while !drafts.is_empty() {
        let PhaseDraft {
            kind,
            mut new,
            existential,
            conjuncts,
            nearest,
        } = drafts.remove(0);
        let classifier = |new| Classifier {
            inputs,
            settings,
            new,
        };
        let (kind, mut conjunctions) = match kind {
            JoinKind::Full(own) => (
                JoinKind::Full(classifier(new).conjunction(own)?),
                classifier(Set::EMPTY).conjunctions(conjuncts)?,
            ),
            JoinKind::Inner => (JoinKind::Inner, classifier(new).conjunctions(conjuncts)?),
            JoinKind::Left => (JoinKind::Left, classifier(new).conjunctions(conjuncts)?),
            JoinKind::Anti => (JoinKind::Anti, classifier(new).conjunctions(conjuncts)?),
        };
        if let (Some(mark), [conjunction], true) = (
            &nearest,
            &mut conjunctions[..],
            settings.allows(Technique::Filter),
        ) && let Some(condition) = nearest_edge(mark, conjunction, new, inputs)
        {
            if let Some(Edge {
                test: Test::Nearest {
                    measured: Some(_), ..
                },
                ..
            }) = condition.edge
            {
                let measured = inputs.add(
                    "nearest",
                    vec![(Field::new(DISTANCE, DataType::Float64, true), None)],
                    Vec::new(),
                    Source::Measured,
                )?;
                let mut reversed = condition.expr.clone();
                if let Expr::ScalarFunction(call) = &mut reversed {
                    call.args.reverse();
                }
                for expr in drafts
                    .iter_mut()
                    .flat_map(|later| &mut later.conjuncts)
                    .chain(output.exprs_mut())
                {
                    replace(expr, &condition.expr, &inputs[measured].column(DISTANCE))?;
                    replace(expr, &reversed, &inputs[measured].column(DISTANCE))?;
                }
                new = new | Set::of(measured);
            }
            conjunction.conditions.retain(|other| !other.derived);
            conjunction
                .conditions
                .iter_mut()
                .for_each(|other| other.edge = None);
            conjunction.conditions.push(condition);
        }
        phases.push(Phase {
            kind,
            new,
            existential,
            conjunctions,
        });
    }
    Ok(phases)
}

/// The search for nearest neighbours that a mark allows, unless a filter narrows the pairs already.
/// A site searches if it can apply all that decides who they are; its distances go to the next input.
fn nearest_edge(
    mark: &Expr,
    conjunction: &Conjunction,
    new: Set,
    inputs: &Inputs,
) -> Option<Condition> {
    let [distance, k, ties] = Marker::AmongNearest.arguments(mark)? else {
        return None;
    };
    let (
        Properties {
            meaning: Some(Meaning::Distance { exact }),
            ..
        },
        [a, b],
    ) = LibraryFunction::properties(distance)?
    else {
        return None;
    };
    let mut sides = [Operand::new(inputs, a)?, Operand::new(inputs, b)?];
    sides.sort_by_key(|side| new.contains(side.input));
    let (probe, target) = (
        sides[0].input,
        new.only().filter(|only| *only == sides[1].input)?,
    );
    let deciding = conjunction
        .conditions
        .iter()
        .filter(|condition| condition.inputs.contains(target));
    let is_filtered = deciding.clone().any(|condition| {
        condition
            .edge
            .as_ref()
            .is_some_and(|edge| edge.filter().is_some())
    });
    let searches = sides[1].at_site
        && inputs[target].branches().iter().all(|branch| {
            let mut scope = RequestScope {
                inputs,
                probes: Some((probe, Vec::new())),
                tables: vec![(target, branch)],
            };
            deciding
                .clone()
                .map(|condition| &condition.expr)
                .chain([distance])
                .all(|expr| scope.translate(expr).is_some())
        });
    let test = Test::Nearest {
        k: number(k)? as u64,
        ties: *ties == lit(true),
        exact: *exact,
        measured: searches.then_some(inputs.len()),
    };
    let by_boxes = deciding.count() == 0 && sides[0].space == Space::Plane;
    let is_usable = probe != target && !is_filtered && (searches || by_boxes);
    is_usable.then(|| Condition {
        expr: distance.clone(),
        inputs: inputs.of(distance),
        edge: Some(Edge { sides, test }),
        derived: false,
    })
}
