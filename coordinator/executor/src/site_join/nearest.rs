//! Takes probes, and gives each with its nearest rows at a site and all that tie with the last.

use arrow::array::AsArray;
use arrow::datatypes::Float64Type;
use async_trait::async_trait;
use datafusion::common::HashMap;
use futures::TryStreamExt;
use geofed_logical::expr::columns_of;
use geofed_planner::graph::Attribute;
use geofed_shared::protocol::Match;
use geofed_shared::{Error, Result};

use super::matches::Matches;
use crate::filter::extend_pairs;
use crate::operator::{Operator, Outcome, exactly};
use crate::rows::{RowId, Rows, Tuples, forward, generate, values};

/// Where the last neighbour still ties, the next request asks for this many times as many.
const GROWTH: u64 = 8;

pub(super) struct NearestWithTies<'a> {
    search: Matches<'a>,
    k: u64,
    /// The input whose rows are the matches' distances.
    measured: usize,
}

impl<'a> NearestWithTies<'a> {
    pub(super) fn new(search: Matches<'a>, k: u64, measured: usize) -> Self {
        Self {
            search,
            k,
            measured,
        }
    }

    /// Asks for `asked` neighbours of each probe. Returns the matches of the probes that this settles,
    /// and the probes whose last neighbour ties with their `k`th.
    async fn search(&self, probes: &Rows, asked: u64) -> Result<(Vec<Tuples>, Rows)> {
        let (cx, mut search) = (self.search.cx.slice, self.search.clone());
        for join in search
            .requests
            .iter_mut()
            .flat_map(|(request, _)| &mut request.joins)
        {
            if let Match::Nearest { k, .. } = &mut join.on {
                *k = asked;
            }
        }
        let memory = cx.query.memory.reservation("the nearest rows");
        let (mut replies, mut found) = (search.send(Some(probes))?, Vec::new());
        let mut by_probe: HashMap<RowId, Vec<f64>> = HashMap::new();
        while let Some(matches) = replies.try_next().await? {
            memory.grow(matches.bytes())?;
            let distances = values(
                cx,
                &columns_of(&cx.inputs[self.measured].schema),
                &matches.rows(self.measured),
            )?;
            for (probe, distance) in matches
                .rows(probes.input)
                .ids
                .iter()
                .zip(distances[0].as_primitive::<Float64Type>())
            {
                by_probe
                    .entry(*probe)
                    .or_default()
                    .push(distance.unwrap_or(f64::INFINITY));
            }
            found.push(matches);
        }
        by_probe.retain(|_, distances| {
            distances.sort_by(f64::total_cmp);
            let nth = |n: u64| distances.get(n as usize - 1);
            nth(asked).is_some() && nth(asked) == nth(self.k)
        });
        let settled = found.iter().map(|matches| {
            let own = matches.rows(probes.input);
            matches.retain(|at| !by_probe.contains_key(&own.ids[at]))
        });
        Ok((
            settled.collect::<Result<_>>()?,
            probes.with(by_probe.keys().copied()),
        ))
    }
}

#[async_trait]
impl<'a> Operator<'a> for NearestWithTies<'a> {
    fn requires(&self, _: usize, _: &Tuples) -> Result<Vec<Attribute>> {
        self.search.shipped_attributes()
    }

    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>> {
        let [tuples] = exactly(inputs)?;
        let input = self.search.probe_input();
        let input =
            input.ok_or_else(|| Error::internal("a search for neighbours has no probes"))?;
        let query = self.search.cx.slice.query;
        Ok(Outcome::Tuples(generate(move |mut out| async move {
            let mut open = vec![(tuples.distinct(input), self.k.saturating_add(1))];
            while let Some((probes, asked)) = open.pop() {
                // All the matches of a request are held until it has ended.
                let most = (query.chunk_tuples(3) as u64 / asked).max(1) as usize;
                if probes.len() > most {
                    open.push((probes.take(most..probes.len()), asked));
                }
                let (settled, tied) = self
                    .search(&probes.take(0..most.min(probes.len())), asked)
                    .await?;
                for matches in settled {
                    forward(
                        extend_pairs(query, matches, vec![(tuples.clone(), input)]),
                        &mut out,
                    )
                    .await?;
                }
                open.extend((tied.len() > 0).then(|| (tied, asked.saturating_mul(GROWTH))));
            }
            Ok(())
        })))
    }
}
