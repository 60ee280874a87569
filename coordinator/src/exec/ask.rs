//! Builds the requests in which a site joins: its tables in order, probes if any, and an output.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::logical_expr::Expr;
use geofed_shared::protocol::{
    Expr as SiteExpr, Filter, Join, Match, Output, Probes, Refine, Request, Selection,
};
use geofed_shared::relation::Predicate;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::Run;
use super::holdings::oids_in;
use super::sites::Reply;
use super::tuples::Row;
use crate::engine::Technique;
use crate::plan::body::{Body, Edge, Test};
use crate::plan::search::Visit;
use crate::plan::translate::Scene;

/// A request takes no further probe once it has this many bytes, or this many probes.
const REQUEST_BYTES: usize = 32 << 20;
const REQUEST_ROWS: usize = 1 << 20;

/// A join for one site.
#[derive(Clone)]
pub(super) struct Errand<'a> {
    /// An input, and the rows of it whose values are shipped.
    pub(super) probes: Option<(usize, &'a [Row])>,
    pub(super) legs: Vec<Leg<'a>>,
    /// Beside the legs' own.
    pub(super) conditions: Vec<&'a Expr>,
}

#[derive(Clone)]
pub(super) struct Leg<'a> {
    pub(super) input: usize,
    pub(super) branch: usize,
    pub(super) selection: Selection,
    pub(super) on: Option<On<'a>>,
}

/// The expression of an earlier input, this table's, and how they must compare.
#[derive(Clone)]
pub(super) struct On<'a> {
    sides: [&'a Expr; 2],
    pub(super) comparing: Comparing,
}

#[derive(Clone)]
pub(super) enum Comparing {
    Shapes(Predicate),
    Keys,
    Nearest { k: u64, exact: bool },
}

impl<'a> On<'a> {
    pub(super) fn new(edge: &'a Edge, from: usize) -> Self {
        let comparing = match &edge.test {
            Test::Spatial { predicate, .. } => Comparing::Shapes(if from == 0 {
                predicate.clone()
            } else {
                predicate.converse()
            }),
            Test::Key => Comparing::Keys,
            &Test::Nearest { k, exact, .. } => Comparing::Nearest { k, exact },
        };
        Self {
            sides: [&edge.sides[from].expr, &edge.sides[1 - from].expr],
            comparing,
        }
    }
}

/// A reply, and the rows that its probes stand for.
pub(super) struct Asked {
    pub(super) reply: Reply,
    probes: Vec<Row>,
}

impl Asked {
    /// The probes that the first column of a batch names.
    pub(super) fn probes_in(&self, batch: &RecordBatch) -> Result<Vec<Row>> {
        let rows = oids_in(batch, 0)?
            .iter()
            .map(|at| self.probes.get(*at as usize).copied());
        rows.collect::<Option<_>>()
            .ok_or_else(|| self.reply.fault("names a probe that was not sent"))
    }
}

pub(super) fn at_site(scene: &mut Scene<'_>, expr: &Expr) -> Result<SiteExpr> {
    scene
        .translate(expr)
        .ok_or_else(|| Error::internal(format_args!("a site was to evaluate {expr}, and cannot")))
}

impl Run<'_> {
    /// One errand for each branch that a visit reaches.
    pub(super) fn errands<'e>(
        &self,
        body: &'e Body,
        visit: &Visit,
        probes: Option<(usize, &'e [Row])>,
    ) -> Vec<Errand<'e>> {
        let legs = visit.tables.iter().map(|&(input, along)| {
            let on = along.and_then(|along| {
                Some(On::new(
                    body.conditions[along.condition].edge.as_ref()?,
                    along.from,
                ))
            });
            let branches = body
                .scans
                .iter()
                .filter(|scan| scan.input == input)
                .flat_map(|scan| scan.live(&self.graph.inputs));
            branches
                .map(|(branch, _, selection)| Leg {
                    input,
                    branch,
                    selection: selection.clone(),
                    on: on.clone(),
                })
                .collect_vec()
        });
        let others = visit.applies
            - visit
                .tables
                .iter()
                .filter_map(|(_, along)| along.map(|along| along.condition))
                .collect();
        let conditions = others
            .iter()
            .map(|condition| &body.conditions[condition].expr)
            .collect_vec();
        legs.multi_cartesian_product()
            .map(|legs| Errand {
                probes,
                legs,
                conditions: conditions.clone(),
            })
            .collect()
    }

    /// Sends an errand, in several requests if its probes are many.
    pub(super) async fn send(
        &self,
        errand: &Errand<'_>,
        output: impl FnOnce(&mut Scene<'_>) -> Result<Output>,
    ) -> Result<Vec<Asked>> {
        let inputs = &self.graph.inputs;
        let tables = errand
            .legs
            .iter()
            .map(|leg| (leg.input, &inputs[leg.input].branches()[leg.branch]))
            .collect_vec();
        let site = Arc::clone(&tables[0].1.table.site);
        let mut scene = Scene {
            inputs,
            probes: errand.probes.map(|(input, _)| (input, Vec::new())),
            tables,
        };
        let mut joins = Vec::new();
        let mut waiting = errand.conditions.clone();
        for (position, leg) in errand.legs.iter().enumerate() {
            let Some(On { sides, comparing }) = leg.on.clone() else {
                continue;
            };
            let (probe, shape) = (
                at_site(&mut scene, sides[0])?,
                at_site(&mut scene, sides[1])?,
            );
            let later = errand.legs[position + 1..]
                .iter()
                .map(|leg| leg.input)
                .collect();
            let due = waiting.extract_if(.., |condition| !inputs.of(condition).meets(later));
            let conditions: Vec<_> = due
                .map(|condition| at_site(&mut scene, condition))
                .try_collect()?;
            let on = match comparing {
                Comparing::Shapes(predicate) => Match::Shapes {
                    probe,
                    predicate,
                    shape,
                },
                Comparing::Keys => Match::Keys { probe, key: shape },
                Comparing::Nearest { k, exact } => Match::Nearest {
                    probe,
                    shape,
                    k,
                    exact,
                },
            };
            joins.push(Join {
                selection: leg.selection.clone(),
                on,
                condition: SiteExpr::all(conditions),
            });
        }
        let (output, full_matrix) = (
            output(&mut scene)?,
            !self.settings.allows(Technique::Decompose),
        );
        let ask = |request, probes| {
            Ok(Asked {
                reply: self.execution.sites.ask(&site, request)?,
                probes,
            })
        };
        let (Some((input, rows)), Some((_, shipped))) = (errand.probes, scene.probes) else {
            let selection = errand.legs[0].selection.clone();
            let request = match joins.is_empty() {
                true => Request::Filter(Filter {
                    selection,
                    probes: None,
                    output,
                }),
                false => Request::Refine(Refine {
                    probes: Probes::Table(selection),
                    joins,
                    output,
                    full_matrix,
                }),
            };
            return Ok(vec![ask(request, Vec::new())?]);
        };

        let values = self
            .values(&shipped, input, rows)
            .await?
            .into_iter()
            .enumerate();
        let probes = RecordBatch::try_from_iter_with_nullable(
            values.map(|(at, values)| (Scene::probe_name(at), values, true)),
        )?;
        let requests = slices(&probes)?.into_iter().map(|(start, len)| {
            let refine = Refine {
                probes: Probes::Rows(probes.slice(start, len)),
                joins: joins.clone(),
                output: output.clone(),
                full_matrix,
            };
            ask(Request::Refine(refine), rows[start..start + len].to_vec())
        });
        requests.collect()
    }
}

/// The start and length of each request's probes.
fn slices(probes: &RecordBatch) -> Result<Vec<(usize, usize)>> {
    let (mut slices, mut open) = (Vec::new(), vec![(0, probes.num_rows())]);
    while let Some((start, len)) = open.pop() {
        let sizes = probes
            .columns()
            .iter()
            .map(|column| column.slice(start, len).to_data().get_slice_memory_size());
        if len > 1 && (len > REQUEST_ROWS || sizes.sum::<Result<usize, _>>()? > REQUEST_BYTES) {
            open.extend([(start + len / 2, len - len / 2), (start, len / 2)]);
        } else if len > 0 {
            slices.push((start, len));
        }
    }
    Ok(slices)
}
