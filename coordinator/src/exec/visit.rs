//! The refine verb, where its matches come back as oids for further steps.

use arrow::array::AsArray;
use arrow::datatypes::Float64Type;
use datafusion::common::HashMap;
use datafusion::logical_expr::Expr;
use futures::future::try_join_all;
use geofed_shared::protocol::{Expr as SiteExpr, Output};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::Run;
use super::ask::{Comparing, Errand, Leg, On, at_site};
use super::holdings::{in_branch, oids_in};
use super::tuples::{Row, Tuples};
use crate::engine::Technique;
use crate::plan::body::{Body, Edge, Test};
use crate::plan::expressions::columns_of;
use crate::plan::search::Visit;

use crate::plan::term::Term;

/// What comes back for each match.
#[derive(Clone, Copy)]
enum Wanted<'a> {
    /// Only the probe, and that perhaps once for all its matches.
    Flags,
    /// The rows, these terms of theirs, and perhaps a value of the pair for a measured input.
    Rows(&'a [Term], Option<(&'a Expr, usize)>),
}

impl Run<'_> {
    /// The matches of a visit, as tuples over its tables and its probes' input.
    pub(super) async fn visit(
        &self,
        body: &Body,
        visit: &Visit,
        probes: Option<(usize, &[Row])>,
        rides: &[Term],
    ) -> Result<Tuples> {
        let nearest = visit
            .applies
            .iter()
            .map(|condition| &body.conditions[condition])
            .find_map(|condition| match condition.edge.as_ref()?.test {
                Test::Nearest {
                    k, ties, measured, ..
                } => Some((k, ties, (&condition.expr, measured?))),
                _ => None,
            });
        if visit.flags {
            self.settings.fire(Technique::PushAggregates);
        }
        let errands = self.errands(body, visit, probes);
        let matches = errands.into_iter().map(async |errand| match nearest {
            Some((k, true, distance)) => self.nearest_with_ties(errand, k, rides, distance).await,
            _ if visit.flags => self.matches(&errand, Wanted::Flags).await,
            _ => {
                self.matches(
                    &errand,
                    Wanted::Rows(rides, nearest.map(|(_, _, distance)| distance)),
                )
                .await
            }
        });
        Ok(Tuples::concat(try_join_all(matches.collect_vec()).await?))
    }

    /// Asks for one neighbour more than `k`, and again for more wherever the last still ties.
    async fn nearest_with_ties(
        &self,
        errand: Errand<'_>,
        k: u64,
        rides: &[Term],
        distance: (&Expr, usize),
    ) -> Result<Tuples> {
        let (input, rows) = errand
            .probes
            .ok_or_else(|| Error::internal("a search for neighbours has no probes"))?;
        let (mut open, mut asked, mut settled) = (rows.to_vec(), k.saturating_add(1), Vec::new());
        while !open.is_empty() {
            let mut errand = Errand {
                probes: Some((input, &open)),
                ..errand.clone()
            };
            if let Some(On {
                comparing: Comparing::Nearest { k, .. },
                ..
            }) = &mut errand.legs[0].on
            {
                *k = asked;
            }
            let found = self
                .matches(&errand, Wanted::Rows(rides, Some(distance)))
                .await?;
            let (probes, measured) = (found.column(input), &self.graph.inputs[distance.1]);
            let distances = self
                .values(
                    &columns_of(&measured.schema),
                    distance.1,
                    &found.column(distance.1).rows,
                )
                .await?;
            let mut by_probe: HashMap<Row, Vec<f64>> = HashMap::new();
            for (probe, distance) in probes
                .rows
                .iter()
                .zip(distances[0].as_primitive::<Float64Type>())
            {
                by_probe
                    .entry(*probe)
                    .or_default()
                    .push(distance.unwrap_or(f64::INFINITY));
            }
            by_probe.retain(|_, distances| {
                distances.sort_by(f64::total_cmp);
                distances.len() as u64 == asked && distances.last() == distances.get(k as usize - 1)
            });
            settled.push(found.retain(|at| !by_probe.contains_key(&probes.rows[at])));
            (open, asked) = (by_probe.into_keys().collect(), asked.saturating_mul(8));
        }
        Ok(Tuples::concat(settled))
    }

    /// Of the pairs among `rows`, by side, those that pass an edge's test at the site of `host`; or
    /// if `negated`, those that fail it.
    pub(super) async fn match_at_site(
        &self,
        edge: &Edge,
        rows: [&[Row]; 2],
        host: usize,
        negated: bool,
    ) -> Result<Tuples> {
        let leg = |side: usize, branch: usize, on| {
            let input = edge.sides[side].input;
            let oids = self
                .holdings
                .store(input, branch)
                .oids(in_branch(rows[side], branch));
            (!oids.is_empty()).then(|| Leg {
                input,
                branch,
                selection: self.graph.inputs[input].branches()[branch].selection(None, Some(oids)),
                on,
            })
        };
        let mut on = On::new(edge, 1 - host);
        if let (Comparing::Shapes(predicate), true) = (&mut on.comparing, negated) {
            *predicate = predicate.clone().not();
        }
        let is_within_site = self.costs.is_within_site(edge);
        let errands =
            (0..self.graph.inputs[edge.sides[host].input].branches().len()).filter_map(|branch| {
                let hosted = leg(host, branch, Some(on.clone()))?;
                Some(match is_within_site {
                    true => Errand {
                        probes: None,
                        legs: vec![leg(1 - host, 0, None)?, hosted],
                        conditions: Vec::new(),
                    },
                    false => Errand {
                        probes: Some((edge.sides[1 - host].input, rows[1 - host])),
                        legs: vec![hosted],
                        conditions: Vec::new(),
                    },
                })
            });
        let matches =
            errands.map(async |errand| self.matches(&errand, Wanted::Rows(&[], None)).await);
        Ok(Tuples::concat(try_join_all(matches.collect_vec()).await?))
    }

    async fn matches(&self, errand: &Errand<'_>, wanted: Wanted<'_>) -> Result<Tuples> {
        let (legs, rides, measured) = match wanted {
            Wanted::Flags => (&[][..], &[][..], None),
            Wanted::Rows(rides, measured) => (&errand.legs[..], rides, measured),
        };
        let pieces: Vec<_> = legs
            .iter()
            .map(|leg| self.holdings.pieces(rides, leg.input, leg.branch))
            .try_collect()?;
        let shipped = usize::from(errand.probes.is_some());
        let mut columns = vec![SiteExpr::Oid(0); shipped];
        for (number, pieces) in (shipped as u32..).zip(&pieces) {
            columns.extend(
                [SiteExpr::Oid(number)]
                    .into_iter()
                    .chain(pieces.iter().map(|piece| piece.on_input(number))),
            );
        }
        let width = columns.len() + usize::from(measured.is_some());
        let asked = self.send(errand, |scene| {
            columns.extend(measured.map(|(expr, _)| at_site(scene, expr)).transpose()?);
            Ok(Output {
                columns,
                aggregates: matches!(wanted, Wanted::Flags).then(Vec::new),
                ..Output::default()
            })
        });

        let (mut found, mut numbers) = (Vec::new(), 0);
        for mut asked in asked.await? {
            while let Some(batch) = asked.reply.next(width).await? {
                let (mut columns, mut at) = (Vec::new(), shipped);
                if let Some((input, _)) = errand.probes {
                    columns.push((input, asked.probes_in(&batch)?));
                }
                for (leg, pieces) in legs.iter().zip(&pieces) {
                    let values = &batch.columns()[at + 1..][..pieces.len()];
                    let rows = self.holdings.store(leg.input, leg.branch).absorb(
                        oids_in(&batch, at)?,
                        pieces,
                        values,
                    )?;
                    columns.push((
                        leg.input,
                        rows.into_iter()
                            .map(|row| Row::new(leg.branch, row))
                            .collect(),
                    ));
                    at += 1 + pieces.len();
                }
                // Some row matched, and nothing will ask which.
                columns.extend(
                    errand.legs[legs.len()..]
                        .iter()
                        .map(|leg| (leg.input, vec![Row::new(0, 0); batch.num_rows()])),
                );
                if let Some((_, input)) = measured {
                    columns.push((
                        input,
                        self.holdings
                            .append(input, batch.num_rows(), &batch.columns()[at..])?,
                    ));
                }
                numbers += columns.len() * batch.num_rows();
                self.admit(numbers)?;
                found.push(Tuples::new(columns));
            }
        }
        Ok(Tuples::concat(found))
    }
}
