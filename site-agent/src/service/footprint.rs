//! What a request reads and tests, for the caps on probes and for the audit log.

use std::collections::{BTreeMap, BTreeSet};

use arrow::array::Array;
use geofed_shared::function;
use geofed_shared::protocol::{Expr, Join, Match, Origin, Request, Value};

use crate::evaluate::Scope;
use crate::policy::inputs::{Inputs, shipped};
use crate::policy::listed_tests::parts_of;

/// The origins of probes that are no table's stored values.
const CONSTANT: &str = "constant";
const COMPUTED: &str = "computed";

#[derive(Clone, Default)]
pub(super) struct Footprint {
    pub tables: BTreeSet<String>,
    /// The tables whose shapes stay at the site, or of which only groups leave.
    pub guarded: BTreeSet<String>,
    pub columns: BTreeSet<String>,
    pub tests: BTreeSet<&'static str>,
    /// By their origin.
    pub probes: BTreeMap<String, u64>,
    /// The constant and computed probes that guarded shapes are tested against.
    pub unvouched_probes: u64,
}

impl Footprint {
    /// All that is known before the request runs.
    pub(super) fn of(inputs: &Inputs<'_>) -> Self {
        let mut footprint = Self::default();
        for view in inputs.tables.iter().flatten() {
            let is_guarded =
                view.secret_grid().is_some() || view.table.defences.min_group.is_some();
            footprint.tables.insert(view.table.name.to_string());
            footprint
                .guarded
                .extend(is_guarded.then(|| view.table.name.to_string()));
        }
        let (exprs, mut tests_guarded) = (inputs.expressions(), false);
        for expr in exprs.iter().flat_map(Expr::conjuncts) {
            let (constants, is_guarded) =
                (footprint.note(expr, inputs), reads_guarded(expr, inputs));
            footprint.count(CONSTANT, constants, is_guarded);
            tests_guarded |= is_guarded;
        }
        match inputs.request {
            Request::Filter(filter) if let Some(probes) = &filter.probes => {
                footprint.note(&probes.shape, inputs);
                footprint.tests.insert("box");
                let is_guarded = reads_guarded(&probes.shape, inputs);
                footprint.count_from(probes.origin.as_ref(), probes.boxes.len(), is_guarded);
            }
            Request::Refine(refine) => {
                footprint
                    .tests
                    .extend(refine.joins.iter().filter_map(|join| match join.on {
                        Match::Shapes { .. } => None,
                        Match::Keys { .. } => Some("key"),
                        Match::Nearest { .. } => Some("nearest"),
                    }));
                let rows = shipped(inputs.request).map_or(0, |batch| batch.num_rows());
                // A shipped column that only stands in the output, as the number of a group does, tests nothing.
                let mut tested = BTreeSet::new();
                for expr in exprs.iter().filter(|expr| inputs.shipped(expr).is_none()) {
                    expr.walk(&mut |part| {
                        if let (Expr::Column { name, .. }, Some(_)) = (part, inputs.shipped(part)) {
                            tested.insert(name);
                        }
                    });
                }
                for name in tested {
                    footprint.count_from(refine.origins.get(name), rows, tests_guarded);
                }
            }
            _ => {}
        }
        footprint
    }

    /// For each join, what one tuple adds by probing its table. Shipped probes are counted already.
    pub(super) fn of_joins(inputs: &Inputs<'_>) -> Vec<Self> {
        let Request::Refine(refine) = inputs.request else {
            return Vec::new();
        };
        let of_join = |join: &Join| {
            let (mut footprint, (probe, target)) = (Self::default(), join.on.sides());
            if probe
                .inputs()
                .iter()
                .any(|input| inputs.table(*input).is_some())
            {
                let mut bound = probe.clone();
                let origin = Scope(&inputs.columns())
                    .bind(&mut bound)
                    .ok()
                    .and_then(|_| inputs.origin(&bound));
                footprint.count_from(origin.as_ref(), 1, reads_guarded(target, inputs));
            }
            footprint
        };
        refine.joins.iter().map(of_join).collect()
    }

    /// Adds the other one, with its probes so many times.
    pub(super) fn add(&mut self, other: &Self, times: u64) {
        self.tables.extend(other.tables.iter().cloned());
        self.guarded.extend(other.guarded.iter().cloned());
        self.columns.extend(other.columns.iter().cloned());
        self.tests.extend(&other.tests);
        other
            .probes
            .iter()
            .for_each(|(origin, probes)| self.count(origin, probes * times, false));
        self.unvouched_probes += other.unvouched_probes * times;
    }

    pub(super) fn all_probes(&self) -> u64 {
        self.probes.values().sum()
    }

    /// Notes an expression's columns and tests, and gives the number of its constants.
    fn note(&mut self, expr: &Expr, inputs: &Inputs<'_>) -> u64 {
        let name = match expr {
            Expr::Function(name, _) => Some(name.as_str()),
            Expr::Call(call, _) => Some(call.function.name),
            _ => None,
        };
        let spatial =
            name.and_then(|name| function::named(name).iter().find(|own| own.is_spatial()));
        let (test, own) = match expr {
            Expr::Column { input, name } => {
                let stored = inputs
                    .table(*input)
                    .filter(|view| view.table.column(name).is_some());
                self.columns
                    .extend(stored.map(|view| format!("{}.{name}", view.table.name)));
                (None, 0)
            }
            Expr::Literal(Value::Null(_) | Value::Boolean(_)) => (None, 0),
            Expr::Literal(_) => (None, 1),
            Expr::Compare(..) => (Some("comparison"), 0),
            Expr::Like { .. } => (Some("comparison"), 1),
            Expr::In(_, list) => (Some("comparison"), list.len() as u64),
            Expr::Relate(predicate, ..) => match parts_of(predicate).0.len() {
                0 => (Some("relation"), 0),
                _ => (Some("distance"), 0),
            },
            _ => match (spatial, expr.operands().first()) {
                // The code of a CRS is no probe.
                (Some(function), Some(shape))
                    if function.properties.is_conversion
                        && expr.operands()[1..]
                            .iter()
                            .all(|code| matches!(code, Expr::Literal(_))) =>
                {
                    return self.note(shape, inputs);
                }
                (Some(function), _)
                    if function.name.contains("distance") || function.name.contains("dwithin") =>
                {
                    (Some("distance"), 0)
                }
                _ => (spatial.map(|_| "function"), 0),
            },
        };
        self.tests.extend(test);
        own + expr
            .operands()
            .into_iter()
            .map(|operand| self.note(operand, inputs))
            .sum::<u64>()
    }

    fn count_from(&mut self, origin: Option<&Origin>, probes: usize, is_guarded: bool) {
        match origin {
            Some(origin) => self.count(&origin.tables.join("+"), probes as u64, false),
            None => self.count(COMPUTED, probes as u64, is_guarded),
        }
    }

    fn count(&mut self, origin: &str, probes: u64, are_unvouched: bool) {
        if probes > 0 {
            *self.probes.entry(origin.to_owned()).or_default() += probes;
            self.unvouched_probes += if are_unvouched { probes } else { 0 };
        }
    }
}

/// Whether it reads more of a guarded shape than its snapped box and rounded size.
fn reads_guarded(expr: &Expr, inputs: &Inputs<'_>) -> bool {
    match expr {
        Expr::Bbox(shape) | Expr::Size(shape) if inputs.guarding(shape).is_some() => false,
        _ => {
            inputs.guarding(expr).is_some()
                || expr
                    .operands()
                    .into_iter()
                    .any(|operand| reads_guarded(operand, inputs))
        }
    }
}
