//! Joins at the coordinator. Each finds the pairs between two inputs' distinct rows, and the
//! natural join of [`Tuples`] spreads those over the tuples.

use std::sync::Arc;
use std::time::Instant;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float64Type};
use arrow::row::{RowConverter, SortField};
use datafusion::common::HashMap;
use datafusion::execution::memory_pool::MemoryLimit;
use geofed_shared::geometry::Bbox;
use geofed_shared::join::{BoxTree, Spilled, hash_join, rtree_join, slot_index_join};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::boxes::{boxes_of, empties};
use super::tuples::{Row, Tuples};
use super::{Run, compute_for};
use crate::engine::JoinMethod;
use crate::plan::body::{Body, Edge, Operand, Test};

/// Memory is asked for after each so many pairs.
const PAIRS_BETWEEN_CHECKS: usize = 1 << 16;

/// Rows, and a tree over their boxes.
pub(super) type Indexed = (Vec<Row>, BoxTree);

pub(super) struct Pairs<'a> {
    run: &'a Run<'a>,
    rows: [Vec<Row>; 2],
}

impl<'a> Pairs<'a> {
    pub(super) fn new(run: &'a Run<'a>) -> Self {
        Self {
            run,
            rows: Default::default(),
        }
    }

    pub(super) fn push(&mut self, a: Row, b: Row) -> Result<()> {
        self.rows[0].push(a);
        self.rows[1].push(b);
        match self.rows[0].len() % PAIRS_BETWEEN_CHECKS {
            0 => self.run.admit(2 * self.rows[0].len()),
            _ => Ok(()),
        }
    }

    pub(super) fn finish(self, sides: [&Operand; 2]) -> Tuples {
        Tuples::new(sides.map(|side| side.input).into_iter().zip(self.rows))
    }
}

impl Run<'_> {
    /// Extends `pairs` by the tuples of each side, on the input that they share with it.
    pub(super) fn spread(&self, mut pairs: Tuples, sides: &[(&Tuples, usize)]) -> Result<Tuples> {
        for (tuples, on) in sides {
            pairs = compute_for(pairs.len() + tuples.len(), || {
                pairs.join(tuples, *on, &|numbers| self.admit(numbers))
            })?;
        }
        Ok(pairs)
    }

    /// The pairs of rows whose boxes pass an edge's filter, and how they were found. `rows` are by
    /// side, and `first` is the side whose boxes may go into a tree.
    pub(super) async fn box_pairs(
        &self,
        edge: &Edge,
        rows: [&[Row]; 2],
        first: usize,
    ) -> Result<(Tuples, String)> {
        let filter = edge
            .filter()
            .ok_or_else(|| Error::internal("an edge with no filter was joined"))?;
        let order = [first, 1 - first];
        let (sides, rows) = (
            order.map(|side| &edge.sides[side]),
            order.map(|side| rows[side]),
        );
        let relation = if first == 0 {
            filter.relation
        } else {
            filter.relation.converse()
        };
        self.obtain_boxes(&[(sides[0], rows[0]), (sides[1], rows[1])])
            .await?;

        self.check_srids(sides, rows).await?;

        let held = sides.map(|side| self.trees.lock().get(&side.expr).cloned());
        let is_plain = filter.distance == 0.0 && !filter.rounded;
        let [left_tree, right_tree] = held;
        let right_tree = right_tree.filter(|_| is_plain);
        let rows = [
            left_tree.as_ref().map_or(rows[0], |tree| &tree.0),
            right_tree.as_ref().map_or(rows[1], |tree| &tree.0),
        ];
        let measures = [
            self.measure(sides[0], rows[0])?,
            self.measure(sides[1], rows[1])?,
        ];
        let space = if sides.iter().all(|side| side.space == sides[0].space) {
            sides[0].space
        } else {
            sides[1].space
        };
        let left = boxes_of(&measures[0]);
        let right = boxes_of(&measures[1])
            .iter()
            .map(|bbox| {
                if bbox.is_empty() {
                    *bbox
                } else {
                    filter.window(bbox, space)
                }
            })
            .collect_vec();

        let (method, _) = self.costs.box_join(
            [left.len() as f64, right.len() as f64],
            [left_tree.is_some(), right_tree.is_some()],
        );
        let tree = |known: &Option<Arc<Indexed>>, side: usize, boxes: &[Bbox]| {
            let tree = known
                .clone()
                .unwrap_or_else(|| Arc::new((rows[side].to_vec(), BoxTree::new(boxes))));
            if side == 0 || is_plain {
                self.trees
                    .lock()
                    .insert(sides[side].expr.clone(), Arc::clone(&tree));
            }
            tree
        };
        let mut pairs = Pairs::new(self);
        let emit = |a: u32, b: u32| match relation.may_hold(&left[a as usize], &right[b as usize]) {
            true => pairs.push(rows[0][a as usize], rows[1][b as usize]),
            false => Ok(()),
        };
        let (memory, began) = (self.join_memory(), Instant::now());
        let spilled = compute_for(left.len() + right.len(), || match method {
            JoinMethod::RTree => rtree_join(
                &tree(&left_tree, 0, &left).1,
                &tree(&right_tree, 1, &right).1,
                emit,
            )
            .map(|()| Spilled::default()),
            JoinMethod::SlotIndex => {
                slot_index_join(&tree(&left_tree, 0, &left).1, &right, memory, emit)
            }
            _ => hash_join(&left, &right, memory, emit),
        })?;
        for (a, b) in empties(&measures[0])
            .filter(|_| filter.admits_empty)
            .cartesian_product(empties(&measures[1]).collect_vec())
        {
            pairs.push(rows[0][a], rows[1][b])?;
        }
        let spilled = if spilled.bytes > 0 {
            format!(", {} bytes spilled", spilled.bytes)
        } else {
            String::new()
        };
        Ok((
            pairs.finish(sides),
            format!(
                "{method} join in {:.1} ms{spilled}",
                began.elapsed().as_secs_f64() * 1e3
            ),
        ))
    }

    /// What a join may take for its buckets or blocks: a part of what the query has left.
    pub(super) fn join_memory(&self) -> usize {
        match self.execution.pool.memory_limit() {
            MemoryLimit::Finite(limit) => limit.saturating_sub(self.execution.pool.reserved()) / 8,
            _ => usize::MAX,
        }
    }

    /// The pairs of rows that agree on an edge's key, and on any other key between the same inputs.
    pub(super) async fn key_pairs(
        &self,
        body: &Body,
        edge: &Edge,
        rows: [&[Row]; 2],
    ) -> Result<Tuples> {
        let sides = edge.sides.each_ref();
        let is_parallel = |other: &&Edge| {
            matches!(other.test, Test::Key)
                && other
                    .sides
                    .iter()
                    .all(|end| sides.iter().any(|side| side.input == end.input))
        };
        let operands = body
            .conditions
            .iter()
            .flat_map(|condition| &condition.edge)
            .filter(is_parallel)
            .flat_map(|edge| &edge.sides);
        let keys = sides.map(|side| {
            operands
                .clone()
                .filter(|key| key.input == side.input)
                .map(|key| key.expr.clone())
                .collect_vec()
        });
        let (left, right) = futures::try_join!(
            self.values(&keys[0], sides[0].input, rows[0]),
            self.values(&keys[1], sides[1].input, rows[1])
        )?;
        compute_for(rows[0].len() + rows[1].len(), || {
            let (left, right): (Vec<_>, Vec<_>) = (
                left.iter().map(comparable).try_collect()?,
                right.iter().map(comparable).try_collect()?,
            );
            let converter = RowConverter::new(
                left.iter()
                    .map(|key| SortField::new(key.data_type().clone()))
                    .collect(),
            )?;
            let encoded = [
                converter.convert_columns(&left)?,
                converter.convert_columns(&right)?,
            ];
            let (build, keys) = if rows[0].len() <= rows[1].len() {
                (0, &left)
            } else {
                (1, &right)
            };
            let nulls = keys
                .iter()
                .filter_map(|key| key.logical_nulls())
                .collect_vec();
            let mut table: HashMap<_, Vec<Row>> = HashMap::new();
            for (at, key) in encoded[build]
                .iter()
                .enumerate()
                .filter(|(at, _)| nulls.iter().all(|nulls| nulls.is_valid(*at)))
            {
                table.entry(key).or_default().push(rows[build][at]);
            }
            let mut pairs = Pairs::new(self);
            for (key, row) in encoded[1 - build].iter().zip(rows[1 - build]) {
                table
                    .get(&key)
                    .into_iter()
                    .flatten()
                    .try_for_each(|built| pairs.push(*built, *row))?;
            }
            Ok(pairs.finish([sides[build], sides[1 - build]]))
        })
    }
}

/// Keys in a form whose bytes are equal where SQL's values are: the two zeros are one.
fn comparable(keys: &ArrayRef) -> Result<ArrayRef> {
    if !keys.data_type().is_floating() {
        return Ok(Arc::clone(keys));
    }
    let widened = arrow::compute::cast(keys, &DataType::Float64)?;
    Ok(Arc::new(
        widened
            .as_primitive::<Float64Type>()
            .unary::<_, Float64Type>(|key| key + 0.0),
    ))
}
