//! Lists of tuples of rows, by column, and the natural join that merges them.

use std::sync::{Arc, OnceLock};

use arrow::array::{RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::take;
use datafusion::common::HashMap;
use geofed_planner::graph::{Inputs, Set};
use geofed_shared::Result;
use itertools::Itertools;

use super::{RowStore, Stores};

/// Columns that are no input's: a tuple's position on either side of an outer join.
pub(crate) const LEFT_ORIGIN: usize = Inputs::MOST;
pub(crate) const RIGHT_ORIGIN: usize = Inputs::MOST + 1;

/// What one input of one tuple takes: its number, its place among the distinct rows, and an index.
pub(crate) const TUPLE_BYTES: usize = 2 * size_of::<RowId>() + size_of::<u32>();

/// A row of an input: its branch, and its number in that branch's store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct RowId(u64);

impl RowId {
    /// What an outer join pads with.
    pub(crate) const NULL: Self = Self(u64::MAX);

    pub(crate) fn new(branch: usize, number: u32) -> Self {
        Self((branch as u64) << 32 | u64::from(number))
    }

    /// Of [`RowId::NULL`], a branch that no input has.
    pub(crate) fn branch(self) -> usize {
        (self.0 >> 32) as usize
    }

    pub(crate) fn number(self) -> u32 {
        self.0 as u32
    }
}

/// Rows of one input, and the stores that hold their values.
#[derive(Clone)]
pub(crate) struct Rows {
    pub(crate) input: usize,
    /// Empty if nothing will be asked of the rows but whether they are padding.
    pub(crate) stores: Stores,
    pub(crate) ids: Arc<[RowId]>,
}

impl Rows {
    pub(crate) fn without_values(input: usize, ids: impl Iterator<Item = RowId>) -> Self {
        Self {
            input,
            stores: Stores::default(),
            ids: ids.collect(),
        }
    }

    /// The rows of these numbers in one of the stores.
    pub(crate) fn of_branch(input: usize, stores: Stores, branch: usize, numbers: &[u32]) -> Self {
        let ids = numbers
            .iter()
            .map(|number| RowId::new(branch, *number))
            .collect();
        Self { input, stores, ids }
    }

    pub(crate) fn len(&self) -> usize {
        self.ids.len()
    }

    /// Other rows of the same stores.
    pub(crate) fn with(&self, ids: impl IntoIterator<Item = RowId>) -> Self {
        Self {
            input: self.input,
            stores: Arc::clone(&self.stores),
            ids: ids.into_iter().collect(),
        }
    }

    pub(crate) fn take(&self, positions: impl IntoIterator<Item = usize>) -> Self {
        self.with(positions.into_iter().map(|at| self.ids[at]))
    }

    /// The numbers of those that lie in one branch's store.
    pub(crate) fn in_branch(&self, branch: usize) -> impl Iterator<Item = u32> {
        let own = self.ids.iter().filter(move |id| id.branch() == branch);
        own.map(|id| id.number())
    }
}

/// One input's row in each tuple.
#[derive(Clone)]
pub(crate) struct Column {
    pub(crate) rows: Rows,
    distinct: Arc<OnceLock<Distinct>>,
}

struct Distinct {
    /// In the order in which they first occur.
    ids: Arc<[RowId]>,
    /// For each tuple, its row's position in `ids`.
    of_tuple: Vec<u32>,
    positions: HashMap<RowId, u32>,
    /// The tuples sorted by that position, and where those of each position begin.
    grouped: OnceLock<(Vec<u32>, Vec<u32>)>,
}

impl From<Rows> for Column {
    fn from(rows: Rows) -> Self {
        let distinct = Arc::default();
        Self { rows, distinct }
    }
}

impl Column {
    /// Each row once, in the order in which they first occur.
    pub(crate) fn distinct(&self) -> Rows {
        Rows {
            ids: Arc::clone(&self.index().ids),
            ..self.rows.clone()
        }
    }

    /// For each tuple, its row's position among the distinct ones.
    pub(crate) fn positions(&self) -> &[u32] {
        &self.index().of_tuple
    }

    fn index(&self) -> &Distinct {
        self.distinct.get_or_init(|| {
            let (mut ids, mut positions) = (Vec::new(), HashMap::new());
            let position = |id: &RowId| {
                *positions.entry(*id).or_insert_with(|| {
                    ids.push(*id);
                    ids.len() as u32 - 1
                })
            };
            Distinct {
                of_tuple: self.rows.ids.iter().map(position).collect(),
                ids: ids.into(),
                positions,
                grouped: OnceLock::new(),
            }
        })
    }

    /// The positions of the tuples that have this row.
    pub(super) fn tuples_with(&self, id: RowId) -> &[u32] {
        let index = self.index();
        let (tuples, starts) = index.grouped.get_or_init(|| {
            let mut starts = vec![0_u32; index.ids.len() + 1];
            index
                .of_tuple
                .iter()
                .for_each(|at| starts[*at as usize] += 1);
            (1..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
            let mut tuples = vec![0; index.of_tuple.len()];
            for (tuple, at) in index.of_tuple.iter().enumerate().rev() {
                starts[*at as usize] -= 1;
                tuples[starts[*at as usize] as usize] = tuple as u32;
            }
            (tuples, starts)
        });
        index.positions.get(&id).map_or(&[], |at| {
            &tuples[starts[*at as usize] as usize..starts[*at as usize + 1] as usize]
        })
    }
}

/// A column that it lacks is padded in every tuple.
#[derive(Clone, Default)]
pub(crate) struct Tuples {
    columns: Vec<Column>,
    len: usize,
    /// A row for each tuple, where a site has sent values that belong to no stored row.
    pub(crate) values: Option<RecordBatch>,
}

impl Tuples {
    pub(crate) fn new(columns: impl IntoIterator<Item = Rows>) -> Self {
        let columns = columns.into_iter().map(Column::from).collect_vec();
        Self {
            len: columns.first().map_or(0, |column| column.rows.len()),
            columns,
            values: None,
        }
    }

    pub(crate) fn with_values(self, values: RecordBatch) -> Self {
        Self {
            len: values.num_rows(),
            values: Some(values),
            ..self
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The memory that its row numbers take.
    pub(crate) fn bytes(&self) -> usize {
        self.len * self.columns.len() * TUPLE_BYTES
    }

    pub(crate) fn inputs(&self) -> Set {
        self.columns
            .iter()
            .map(|column| column.rows.input)
            .collect()
    }

    pub(crate) fn column(&self, input: usize) -> Column {
        let own = self
            .columns
            .iter()
            .find(|column| column.rows.input == input);
        let padding = || Rows::without_values(input, std::iter::repeat_n(RowId::NULL, self.len));
        own.cloned().unwrap_or_else(|| padding().into())
    }

    /// One input's row in each tuple.
    pub(crate) fn rows(&self, input: usize) -> Rows {
        self.column(input).rows
    }

    /// One input's rows, each once.
    pub(crate) fn distinct(&self, input: usize) -> Rows {
        self.column(input).distinct()
    }

    /// With each tuple's position as the column `origin`.
    pub(crate) fn numbered(&self, origin: usize) -> Self {
        let mut numbered = self.without(Set::of(origin));
        let positions = (0..self.len as u32).map(|at| RowId::new(0, at));
        numbered
            .columns
            .push(Rows::without_values(origin, positions).into());
        numbered
    }

    pub(crate) fn without(&self, dropped: Set) -> Self {
        let mut kept = self.clone();
        kept.columns
            .retain(|column| !dropped.contains(column.rows.input));
        kept
    }

    /// The same tuples, whose rows of `store` now have their values in a fork of it.
    pub(super) fn moved(mut self, store: &Arc<RowStore>, fork: &Arc<RowStore>) -> Self {
        let moved = |own| Arc::clone(if Arc::ptr_eq(own, store) { fork } else { own });
        let stores = self
            .columns
            .iter()
            .map(|column| column.rows.stores.iter().map(moved).collect());
        for (stores, column) in stores.collect_vec().into_iter().zip(&mut self.columns) {
            column.rows.stores = stores;
        }
        self
    }

    pub(crate) fn take(&self, positions: impl Iterator<Item = usize> + Clone) -> Result<Self> {
        let len = positions.clone().count();
        if len == self.len && positions.clone().eq(0..len) {
            return Ok(self.clone());
        }
        let values = self.values.as_ref().map(|values| {
            let positions = UInt32Array::from_iter_values(positions.clone().map(|at| at as u32));
            let columns = values
                .columns()
                .iter()
                .map(|column| take(column, &positions, None));
            let rows = RecordBatchOptions::new().with_row_count(Some(len));
            RecordBatch::try_new_with_options(values.schema(), columns.try_collect()?, &rows)
        });
        let columns = self
            .columns
            .iter()
            .map(|column| column.rows.take(positions.clone()).into());
        Ok(Self {
            columns: columns.collect(),
            len,
            values: values.transpose()?,
        })
    }

    pub(crate) fn retain(&self, mut keep: impl FnMut(usize) -> bool) -> Result<Self> {
        self.take(
            (0..self.len)
                .filter(|at| keep(*at))
                .collect_vec()
                .iter()
                .copied(),
        )
    }

    /// Runs of at most `size` tuples.
    pub(crate) fn runs(self, size: usize) -> impl Iterator<Item = Result<Self>> {
        let starts = (0..self.len).step_by(size);
        starts.map(move |start| self.take(start..self.len.min(start + size)))
    }

    /// Whether their row numbers mean the same rows, so that they can be concatenated.
    pub(crate) fn shares_stores(&self, other: &Self) -> bool {
        let agree = |(a, b): (&Column, &Column)| {
            let (a, b) = (&a.rows, &b.rows);
            a.input != b.input
                || a.stores
                    .iter()
                    .zip(&*b.stores)
                    .all(|(a, b)| Arc::ptr_eq(a, b))
        };
        self.values.is_none()
            && other.values.is_none()
            && self
                .columns
                .iter()
                .cartesian_product(&other.columns)
                .all(agree)
    }

    /// Of parts that share their stores.
    pub(crate) fn concat(mut parts: Vec<Self>) -> Self {
        if parts.len() <= 1 {
            return parts.pop().unwrap_or_default();
        }
        let inputs: Set = parts.iter().map(Self::inputs).collect();
        Self::new(inputs.iter().map(|input| {
            let rows = parts.iter().map(|part| part.rows(input)).collect_vec();
            let stores = rows
                .iter()
                .map(|rows| &rows.stores)
                .find(|stores| !stores.is_empty());
            Rows {
                input,
                stores: stores.cloned().unwrap_or_default(),
                ids: rows
                    .iter()
                    .map(|rows| &*rows.ids)
                    .collect_vec()
                    .concat()
                    .into(),
            }
        }))
    }

    /// Groups the tuples that agree on `inputs`: the first of each group, and each tuple's group.
    pub(crate) fn group(&self, inputs: Set) -> (Vec<u32>, Vec<u32>) {
        let (mut firsts, mut groups) = (
            Vec::from_iter((self.len > 0).then_some(0)),
            vec![0_u32; self.len],
        );
        for input in inputs.iter() {
            let mut known = HashMap::with_capacity(firsts.len());
            firsts.clear();
            for (tuple, (group, id)) in groups.iter_mut().zip(&*self.rows(input).ids).enumerate() {
                *group = *known.entry((*group, *id)).or_insert_with(|| {
                    firsts.push(tuple as u32);
                    firsts.len() as u32 - 1
                });
            }
        }
        (firsts, groups)
    }

    /// Each of these tuples with each of `other` that has the same row of the input `on`, in runs of
    /// about `most`. The index over `other` is kept for further joins.
    pub(crate) fn join(
        self,
        other: Self,
        on: usize,
        most: usize,
    ) -> impl Iterator<Item = Result<Self>> {
        let (ours, theirs) = (self.rows(on), other.column(on));
        let (left, mut next) = (self.without(Set::of(on)), 0);
        std::iter::from_fn(move || {
            let (mut own, mut matched) = (Vec::new(), Vec::new());
            while next < ours.len() && own.len() < most {
                matched.extend(
                    theirs
                        .tuples_with(ours.ids[next])
                        .iter()
                        .map(|at| *at as usize),
                );
                own.resize(matched.len(), next);
                next += 1;
            }
            let joined = || {
                Ok(left
                    .take(own.iter().copied())?
                    .beside(other.take(matched.iter().copied())?))
            };
            (!own.is_empty()).then(joined)
        })
    }

    pub(crate) fn cross(&self, other: &Self) -> Result<Self> {
        let pairs = 0..self.len * other.len;
        let left = self.take(pairs.clone().map(|at| at / other.len))?;
        Ok(left.beside(other.take(pairs.map(|at| at % other.len))?))
    }

    fn beside(mut self, other: Self) -> Self {
        self.columns.extend(other.columns);
        self
    }
}
