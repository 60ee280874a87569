//! Lists of oid tuples, by column, and the natural join that merges them.

use std::sync::{Arc, OnceLock};

use datafusion::common::HashMap;
use geofed_shared::Result;
use itertools::Itertools;

use crate::plan::graph::Inputs;
use crate::plan::set::Set;

/// Columns that are no input's: a tuple's position on either side of an outer join, and the row of
/// a delivered batch.
pub(super) const LEFT_ORIGIN: usize = Inputs::MOST;
pub(super) const RIGHT_ORIGIN: usize = Inputs::MOST + 1;
pub(super) const REPLY: usize = Inputs::MOST + 2;

/// A row of an input: its branch, and its place in that branch's store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Row(u64);

impl Row {
    /// What an outer join pads with.
    pub(super) const NULL: Self = Self(u64::MAX);

    pub(super) fn new(branch: usize, index: u32) -> Self {
        Self((branch as u64) << 32 | u64::from(index))
    }

    /// Of [`Row::NULL`], a branch that no input has.
    pub(super) fn branch(self) -> usize {
        (self.0 >> 32) as usize
    }

    pub(super) fn index(self) -> u32 {
        self.0 as u32
    }

    pub(super) fn number(self) -> Option<u64> {
        (self != Self::NULL).then_some(self.0)
    }

    /// The first `count` rows of a first branch.
    pub(super) fn sequence(count: usize) -> Vec<Self> {
        (0..count as u64).map(Self).collect()
    }
}

pub(super) struct Column {
    pub(super) rows: Vec<Row>,
    distinct: OnceLock<Distinct>,
}

pub(super) struct Distinct {
    /// In the order in which they first occur.
    pub(super) rows: Vec<Row>,
    /// For each tuple, its row's position in `rows`.
    pub(super) of_tuple: Vec<u32>,
    positions: HashMap<Row, u32>,
    /// The tuples sorted by that position, and where those of each position begin.
    grouped: OnceLock<(Vec<u32>, Vec<u32>)>,
}

impl Column {
    fn new(rows: Vec<Row>) -> Arc<Self> {
        Arc::new(Self {
            rows,
            distinct: OnceLock::new(),
        })
    }

    pub(super) fn distinct(&self) -> &Distinct {
        self.distinct.get_or_init(|| {
            let (mut rows, mut positions) = (Vec::new(), HashMap::new());
            let position = |row: &Row| {
                *positions.entry(*row).or_insert_with(|| {
                    rows.push(*row);
                    rows.len() as u32 - 1
                })
            };
            let of_tuple = self.rows.iter().map(position).collect();
            Distinct {
                rows,
                of_tuple,
                positions,
                grouped: OnceLock::new(),
            }
        })
    }
}

impl Distinct {
    fn tuples_with(&self, row: Row) -> &[u32] {
        let (tuples, starts) = self.grouped.get_or_init(|| {
            let mut starts = vec![0_u32; self.rows.len() + 1];
            self.of_tuple
                .iter()
                .for_each(|at| starts[*at as usize] += 1);
            (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
            let mut tuples = vec![0; self.of_tuple.len()];
            for (tuple, at) in self.of_tuple.iter().enumerate().rev() {
                starts[*at as usize] -= 1;
                tuples[starts[*at as usize] as usize] = tuple as u32;
            }
            (tuples, starts)
        });
        self.positions.get(&row).map_or(&[], |at| {
            &tuples[starts[*at as usize] as usize..starts[*at as usize + 1] as usize]
        })
    }
}

/// A column that it lacks is padded in every tuple.
#[derive(Clone, Default)]
pub(super) struct Tuples {
    columns: Vec<(usize, Arc<Column>)>,
    len: usize,
}

/// Asked before so many row numbers are made.
pub(super) type Admit<'a> = &'a (dyn Fn(usize) -> Result<()> + Sync);

impl Tuples {
    pub(super) fn new(columns: impl IntoIterator<Item = (usize, Vec<Row>)>) -> Self {
        let columns = columns
            .into_iter()
            .map(|(input, rows)| (input, Column::new(rows)))
            .collect_vec();
        Self {
            len: columns.first().map_or(0, |(_, column)| column.rows.len()),
            columns,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many row numbers it holds.
    pub(super) fn numbers(&self) -> usize {
        self.len * self.columns.len()
    }

    fn members(&self) -> Set {
        self.columns.iter().map(|(input, _)| *input).collect()
    }

    pub(super) fn has(&self, input: usize) -> bool {
        self.members().contains(input)
    }

    pub(super) fn column(&self, input: usize) -> Arc<Column> {
        let found = self.columns.iter().find(|(own, _)| *own == input);
        found.map_or_else(
            || Column::new(vec![Row::NULL; self.len]),
            |(_, column)| Arc::clone(column),
        )
    }

    /// With each tuple's position as the column `origin`.
    pub(super) fn numbered(&self, origin: usize) -> Self {
        let mut numbered = self.without(Set::of(origin));
        numbered
            .columns
            .push((origin, Column::new(Row::sequence(self.len))));
        numbered
    }

    pub(super) fn without(&self, dropped: Set) -> Self {
        Self {
            columns: self
                .columns
                .iter()
                .filter(|(input, _)| !dropped.contains(*input))
                .cloned()
                .collect(),
            len: self.len,
        }
    }

    pub(super) fn take(&self, tuples: impl Iterator<Item = usize> + Clone) -> Self {
        let take = |(input, column): &(usize, Arc<Column>)| {
            (
                *input,
                Column::new(tuples.clone().map(|at| column.rows[at]).collect()),
            )
        };
        Self {
            columns: self.columns.iter().map(take).collect(),
            len: tuples.count(),
        }
    }

    pub(super) fn chunks(&self, size: usize) -> Vec<Self> {
        let starts = (0..self.len).step_by(size);
        starts
            .map(|start| self.take(start..self.len.min(start + size)))
            .collect()
    }

    pub(super) fn retain(&self, keep: impl Fn(usize) -> bool) -> Self {
        let kept = (0..self.len).filter(|at| keep(*at)).collect_vec();
        if kept.len() == self.len {
            self.clone()
        } else {
            self.take(kept.iter().copied())
        }
    }

    pub(super) fn concat(mut parts: Vec<Self>) -> Self {
        parts.retain(|part| !part.is_empty());
        if parts.len() <= 1 {
            return parts.pop().unwrap_or_default();
        }
        let members: Set = parts.iter().map(Self::members).collect();
        Self::new(members.iter().map(|input| {
            (
                input,
                parts
                    .iter()
                    .map(|part| part.column(input).rows.clone())
                    .concat(),
            )
        }))
    }

    /// Groups the tuples that agree on `inputs`: the first of each group, and each tuple's group.
    pub(super) fn group(&self, inputs: Set) -> (Vec<u32>, Vec<u32>) {
        let (mut firsts, mut groups) = (
            Vec::from_iter((self.len > 0).then_some(0)),
            vec![0_u32; self.len],
        );
        for input in inputs.iter() {
            let mut known = HashMap::with_capacity(firsts.len());
            firsts.clear();
            for (tuple, (group, row)) in groups.iter_mut().zip(&self.column(input).rows).enumerate()
            {
                *group = *known.entry((*group, *row)).or_insert_with(|| {
                    firsts.push(tuple as u32);
                    firsts.len() as u32 - 1
                });
            }
        }
        (firsts, groups)
    }

    /// One of each group of tuples that differ only in `ignored`.
    pub(super) fn deduplicated(&self, ignored: Set) -> Self {
        self.take(
            self.group(self.members() - ignored)
                .0
                .iter()
                .map(|first| *first as usize),
        )
    }

    /// Each of these tuples with each of `other` that has the same row of the input `on`. The index
    /// over `other` is kept for further joins.
    pub(super) fn join(&self, other: &Self, on: usize, admit: Admit<'_>) -> Result<Self> {
        let (ours, theirs) = (self.column(on), other.column(on));
        let matches = ours
            .rows
            .iter()
            .map(|row| theirs.distinct().tuples_with(*row))
            .collect_vec();
        admit(
            matches.iter().map(|found| found.len()).sum::<usize>()
                * (self.columns.len() + other.columns.len()),
        )?;
        let left = matches
            .iter()
            .enumerate()
            .flat_map(|(at, found)| std::iter::repeat_n(at, found.len()));
        Ok(self.take(left).beside(
            other
                .without(Set::of(on))
                .take(matches.iter().copied().flatten().map(|at| *at as usize)),
        ))
    }

    pub(super) fn cross(&self, other: &Self, admit: Admit<'_>) -> Result<Self> {
        let len = self.len.saturating_mul(other.len);
        admit(len.saturating_mul(self.columns.len() + other.columns.len()))?;
        Ok(self
            .take((0..len).map(|at| at / other.len))
            .beside(other.take((0..len).map(|at| at % other.len))))
    }

    fn beside(mut self, other: Self) -> Self {
        self.columns.extend(other.columns);
        self
    }
}
