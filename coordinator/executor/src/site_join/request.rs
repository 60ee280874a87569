//! Builds and sends the request in which a site joins: its tables in order, probes if any, and an output.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::logical_expr::Expr;
use futures::stream::{self, BoxStream, StreamExt};
use geofed_planner::graph::{Attribute, RequestScope, Test};
use geofed_planner::settings::Technique;
use geofed_planner::step::{DirectedEdge, SiteJoin};
use geofed_shared::protocol::{
    Expr as SiteExpr, Filter, Join, Match, Origin, Output, Probes, Refine, Request, Selection,
    SiteName,
};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use crate::context::{SliceContext, StepContext};
use crate::rows::{Rows, array_bytes, values};
use crate::sites::oids_in;

/// A request takes no further probe once it has this many bytes, or this many probes.
const REQUEST_BYTES: usize = 32 << 20;
const REQUEST_ROWS: usize = 1 << 20;

/// The column of probes that says which group each belongs to, if they go in groups.
pub(crate) const GROUP: &str = "group";

pub(super) struct JoinedTable<'a> {
    pub(super) input: usize,
    pub(super) branch: usize,
    pub(super) selection: Selection,
    /// `None` for a first table with no probes.
    pub(super) on: Option<DirectedEdge<'a>>,
}

/// A request whose output is still to be written.
pub(crate) struct RequestBuilder<'a> {
    scope: RequestScope<'a>,
    /// The input and the branch of each table.
    pub(super) tables: Vec<(usize, usize)>,
    first: Selection,
    pub(super) joins: Vec<Join>,
}

impl<'a> RequestBuilder<'a> {
    /// One for each branch of a union that can have rows.
    pub(super) fn for_each_branch(cx: &SliceContext<'a>, join: &SiteJoin<'a>) -> Result<Vec<Self>> {
        let branches = join.tables.iter().map(|&(scan, on)| {
            let live = scan.live(cx.inputs);
            live.map(move |(branch, _, selection)| (scan.input, branch, selection, on))
                .collect_vec()
        });
        let request = |tables: Vec<(usize, usize, &Selection, _)>| {
            let table = |(input, branch, selection, on): (_, _, &Selection, _)| JoinedTable {
                input,
                branch,
                selection: selection.clone(),
                on,
            };
            Self::new(
                cx,
                join.probes,
                tables.into_iter().map(table).collect(),
                join.conditions.clone(),
            )
        };
        branches.multi_cartesian_product().map(request).collect()
    }

    /// `probes` is the input whose values are shipped. Each of `conditions` is applied as soon as its
    /// tables are joined.
    pub(super) fn new(
        cx: &SliceContext<'a>,
        probes: Option<usize>,
        tables: Vec<JoinedTable<'a>>,
        mut conditions: Vec<&Expr>,
    ) -> Result<Self> {
        let inputs = cx.inputs;
        let branches = tables
            .iter()
            .map(|table| (table.input, &inputs[table.input].branches()[table.branch]));
        let mut builder = Self {
            scope: RequestScope {
                inputs,
                probes: probes.map(|input| (input, Vec::new())),
                tables: branches.collect(),
            },
            tables: tables
                .iter()
                .map(|table| (table.input, table.branch))
                .collect(),
            first: tables[0].selection.clone(),
            joins: Vec::new(),
        };
        for (position, table) in tables.into_iter().enumerate() {
            let Some(along) = table.on else { continue };
            let on = builder.on(along)?;
            let later = builder.tables[position + 1..]
                .iter()
                .map(|(input, _)| *input)
                .collect();
            let due = conditions.extract_if(.., |condition| !inputs.of(condition).meets(later));
            let due: Vec<_> = due
                .map(|condition| builder.translate(condition))
                .try_collect()?;
            builder.joins.push(Join {
                selection: table.selection,
                on,
                condition: SiteExpr::all(due),
            });
        }
        Ok(builder)
    }

    pub(crate) fn has_probes(&self) -> bool {
        self.scope.probes.is_some()
    }

    /// What it reads of the probes will be shipped.
    pub(crate) fn translate(&mut self, expr: &Expr) -> Result<SiteExpr> {
        let cannot = || Error::internal(format_args!("a site was to evaluate {expr}, and cannot"));
        self.scope.translate(expr).ok_or_else(cannot)
    }

    /// With probes, the output's first column must be their oid or their [`GROUP`].
    pub(crate) fn finish(self, output: Output) -> JoinRequest {
        let origins = self.scope.probes.iter().flat_map(|(input, shipped)| {
            let input = &self.scope.inputs[*input];
            let named = |(at, expr)| Some((RequestScope::probe_name(at), input.origin(expr)?));
            shipped.iter().enumerate().filter_map(named)
        });
        JoinRequest {
            origins: origins.collect(),
            site: self.scope.tables[0].1.table.site.clone(),
            probes: self.scope.probes,
            first: self.first,
            joins: self.joins,
            output,
        }
    }

    fn on(&mut self, along: DirectedEdge<'_>) -> Result<Match> {
        let (probe, shape) = (
            self.translate(&along.near().expr)?,
            self.translate(&along.far().expr)?,
        );
        Ok(match along.edge.test {
            Test::Spatial { ref predicate, .. } => Match::Shapes {
                probe,
                predicate: if along.from == 0 {
                    predicate.clone()
                } else {
                    predicate.converse()
                },
                shape,
            },
            Test::Key => Match::Keys { probe, key: shape },
            Test::Nearest { k, exact, .. } => Match::Nearest {
                probe,
                shape,
                k,
                exact,
            },
        })
    }
}

#[derive(Clone)]
pub(crate) struct JoinRequest {
    site: SiteName,
    /// The input whose values are shipped, and the expressions over it that are.
    probes: Option<(usize, Vec<Expr>)>,
    origins: HashMap<String, Origin>,
    first: Selection,
    pub(super) joins: Vec<Join>,
    output: Output,
}

/// Batches of a reply, each with the probe that each of its rows belongs to.
pub(crate) type Answers = BoxStream<'static, Result<(RecordBatch, Option<Rows>)>>;

impl JoinRequest {
    pub(crate) fn probe_input(&self) -> Option<usize> {
        self.probes.as_ref().map(|(input, _)| *input)
    }

    /// Sends it now, in several requests if the probes are many. They must have their attributes.
    pub(crate) fn send<'a>(&self, cx: &StepContext<'a>, probes: Option<&Rows>) -> Result<Answers> {
        let Some(rows) = probes.filter(|_| self.probes.is_some()) else {
            let request = match self.joins.is_empty() {
                true => Request::Filter(Filter {
                    selection: self.first.clone(),
                    probes: None,
                    output: self.output.clone(),
                }),
                false => self.refine(cx, Probes::Table(self.first.clone())),
            };
            return Ok(cx
                .ask(&self.site, request)?
                .into_stream()
                .map(|batch| Ok((batch?, None)))
                .boxed());
        };
        let batch = self.shipped(cx, rows, None)?;
        let replies = portions(&batch).into_iter().map(|(start, len)| {
            let reply = cx.ask(
                &self.site,
                self.refine(cx, Probes::Rows(batch.slice(start, len))),
            )?;
            let (sent, site) = (rows.take(start..start + len), self.site.clone());
            Ok(reply.into_stream().map(move |batch| {
                let batch = batch?;
                let probes = probes_in(&batch, &sent).map_err(|error| site.blame(error))?;
                Ok((batch, Some(probes)))
            }))
        });
        Ok(stream::select_all(replies.collect::<Result<Vec<_>>>()?).boxed())
    }

    /// Sends one request, in which each probe has the number of its group. A reply names no probes.
    pub(crate) fn send_in_groups(
        &self,
        cx: &StepContext<'_>,
        probes: &Rows,
        groups: ArrayRef,
    ) -> Result<Answers> {
        let request = self.refine(cx, Probes::Rows(self.shipped(cx, probes, Some(groups))?));
        Ok(cx
            .ask(&self.site, request)?
            .into_stream()
            .map(|batch| Ok((batch?, None)))
            .boxed())
    }

    fn shipped(
        &self,
        cx: &StepContext<'_>,
        rows: &Rows,
        groups: Option<ArrayRef>,
    ) -> Result<RecordBatch> {
        let exprs = self.probes.as_ref().map_or(&[][..], |(_, exprs)| exprs);
        let columns = values(cx.slice, exprs, rows)?.into_iter().enumerate();
        let columns = columns.map(|(at, values)| (RequestScope::probe_name(at), values, true));
        let groups = groups.map(|groups| (GROUP.to_owned(), groups, true));
        Ok(RecordBatch::try_from_iter_with_nullable(
            columns.chain(groups),
        )?)
    }

    fn refine(&self, cx: &StepContext<'_>, probes: Probes) -> Request {
        Request::Refine(Refine {
            probes,
            origins: self.origins.clone(),
            joins: self.joins.clone(),
            output: self.output.clone(),
            full_matrix: !cx.settings.allows(Technique::Decompose),
        })
    }
}

/// The attributes that the probes of these requests must have.
pub(crate) fn shipped_attributes<'r>(
    cx: &SliceContext<'_>,
    requests: impl IntoIterator<Item = &'r JoinRequest>,
) -> Result<Vec<Attribute>> {
    let probes = requests.into_iter().flat_map(|request| &request.probes);
    cx.attributes.of(probes.flat_map(|(_, shipped)| shipped))
}

/// The probes that the first column of a batch names by their positions.
fn probes_in(batch: &RecordBatch, sent: &Rows) -> Result<Rows> {
    let ids = oids_in(batch, 0)?
        .iter()
        .map(|at| sent.ids.get(*at as usize).copied());
    let ids: Option<Arc<[_]>> = ids.collect();
    let ids =
        ids.ok_or_else(|| Error::internal("the agent's reply names a probe that was not sent"))?;
    Ok(Rows {
        ids,
        ..sent.clone()
    })
}

/// The start and length of each request's probes.
fn portions(probes: &RecordBatch) -> Vec<(usize, usize)> {
    let (mut portions, mut open) = (Vec::new(), vec![(0, probes.num_rows())]);
    while let Some((start, len)) = open.pop() {
        let bytes = || {
            probes
                .slice(start, len)
                .columns()
                .iter()
                .map(array_bytes)
                .sum::<usize>()
        };
        if len > 1 && (len > REQUEST_ROWS || bytes() > REQUEST_BYTES) {
            open.extend([(start + len / 2, len - len / 2), (start, len / 2)]);
        } else if len > 0 {
            portions.push((start, len));
        }
    }
    portions
}
