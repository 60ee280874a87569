//! Finishes draft phases: reasons about their conditions, and sorts them into bodies.

use arrow::datatypes::{DataType, Field};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, lit};
use geofed_shared::geometry::Space;

use super::sorter::Sorter;
use crate::engine::{Settings, Technique};
use crate::plan::body::{Body, Condition, Edge, Operand, Test};
use crate::plan::demand::Demand;
use crate::plan::expressions::{number, replace};
use crate::plan::graph::{Inputs, Kind, Phase, Source};
use crate::plan::set::Set;
use crate::plan::translate::Scene;
use crate::sql::functions::SpatialFunction;
use crate::sql::markers::Marker;

const DISTANCE: &str = "distance";

pub(super) struct Draft {
    pub(super) kind: Kind<Vec<Expr>>,
    pub(super) new: Set,
    pub(super) existential: Set,
    pub(super) conjuncts: Vec<Expr>,
    /// A call of [`Marker::AmongNearest`].
    pub(super) nearest: Option<Expr>,
}

impl Draft {
    pub(super) fn new(kind: Kind<Vec<Expr>>, new: Set) -> Self {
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
        matches!(self.kind, Kind::Inner) && self.nearest.is_none()
    }
}

pub(super) fn build(
    mut drafts: Vec<Draft>,
    inputs: &mut Inputs,
    demand: &mut Demand,
    settings: &Settings,
) -> Result<Vec<Phase>> {
    let mut phases = Vec::new();
    while !drafts.is_empty() {
        let Draft {
            kind,
            mut new,
            existential,
            conjuncts,
            nearest,
        } = drafts.remove(0);
        let sorter = |new| Sorter {
            inputs,
            settings,
            new,
        };
        let (kind, mut bodies) = match kind {
            Kind::Full(own) => (
                Kind::Full(sorter(new).body(own)?),
                sorter(Set::EMPTY).bodies(conjuncts)?,
            ),
            Kind::Inner => (Kind::Inner, sorter(new).bodies(conjuncts)?),
            Kind::Left => (Kind::Left, sorter(new).bodies(conjuncts)?),
            Kind::Anti => (Kind::Anti, sorter(new).bodies(conjuncts)?),
        };
        if let (Some(mark), [body], true) = (
            &nearest,
            &mut bodies[..],
            settings.allows(Technique::Filter),
        ) && let Some(condition) = nearest_edge(mark, body, new, inputs)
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
                    Source::Measured,
                )?;
                let mut reversed = condition.expr.clone();
                if let Expr::ScalarFunction(call) = &mut reversed {
                    call.args.reverse();
                }
                for expr in drafts
                    .iter_mut()
                    .flat_map(|later| &mut later.conjuncts)
                    .chain(demand.exprs_mut())
                {
                    replace(expr, &condition.expr, &inputs[measured].column(DISTANCE))?;
                    replace(expr, &reversed, &inputs[measured].column(DISTANCE))?;
                }
                new = new | Set::of(measured);
            }
            body.conditions.retain(|other| !other.derived);
            body.conditions
                .iter_mut()
                .for_each(|other| other.edge = None);
            body.conditions.push(condition);
        }
        phases.push(Phase {
            kind,
            new,
            existential,
            bodies,
        });
    }
    Ok(phases)
}

/// The search for nearest neighbours that a mark allows, unless a filter narrows the pairs already.
/// A site searches if it can apply all that decides who they are; its distances go to the next input.
fn nearest_edge(mark: &Expr, body: &Body, new: Set, inputs: &Inputs) -> Option<Condition> {
    let [distance, k, ties] = Marker::AmongNearest.arguments(mark)? else {
        return None;
    };
    let (function, [a, b]) = SpatialFunction::of(distance)? else {
        return None;
    };
    let mut sides = [Operand::new(inputs, a)?, Operand::new(inputs, b)?];
    sides.sort_by_key(|side| new.contains(side.input));
    let (probe, target) = (
        sides[0].input,
        new.only().filter(|only| *only == sides[1].input)?,
    );
    let deciding = body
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
            let mut scene = Scene {
                inputs,
                probes: Some((probe, Vec::new())),
                tables: vec![(target, branch)],
            };
            deciding
                .clone()
                .map(|condition| &condition.expr)
                .chain([distance])
                .all(|expr| scene.translate(expr).is_some())
        });
    let test = Test::Nearest {
        k: number(k)? as u64,
        ties: *ties == lit(true),
        exact: function.name == "st_distance",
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
