//! Tuples of rows from several inputs. A tuple holds positions, so a shape that joins a thousand
//! rows is still stored, read and measured once.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::{cast, concat, max, min, take};
use arrow::datatypes::{DataType, Int64Type};
use geofed_shared::function::Call;
use geofed_shared::protocol::Expr;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use crate::source::Wanted;

/// Rows of one input, by column.
#[derive(Debug)]
pub(crate) struct Block {
    pub len: usize,
    pub columns: Vec<(Wanted, ArrayRef)>,
}

impl Block {
    pub(crate) fn get(&self, wanted: &Wanted) -> Option<&ArrayRef> {
        let found = self.columns.iter().find(|(held, _)| held == wanted);
        found.map(|(_, array)| array)
    }
}

/// The input and the column that an expression names, if a source can supply it as it stands.
pub(crate) fn leaf(expr: &Expr) -> Option<(usize, Wanted)> {
    let column = |expr: &Expr, wanted: fn(String) -> Wanted| match expr {
        Expr::Column { input, name } => Some((*input as usize, wanted(name.clone()))),
        _ => None,
    };
    match expr {
        Expr::Oid(input) => Some((*input as usize, Wanted::Oid)),
        Expr::Bbox(shape) => column(shape, Wanted::Box),
        Expr::Size(shape) => column(shape, Wanted::Size),
        Expr::Exact(number) => column(number, Wanted::Exact),
        other => column(other, Wanted::Column),
    }
}

/// Adds what an expression needs of one input to `wanted`.
pub(crate) fn add_leaves(expr: &Expr, input: usize, wanted: &mut Vec<Wanted>) {
    match (leaf(expr), expr) {
        (Some((of, leaf)), _) if of == input => add(leaf, wanted),
        (Some(_), _) => {}
        (None, Expr::Call(call, arguments)) if let [argument] = &arguments[..] => {
            add_argument(call, argument, input, wanted);
        }
        (None, _) => expr
            .operands()
            .into_iter()
            .for_each(|operand| add_leaves(operand, input, wanted)),
    }
}

/// As [`add_leaves`], for the only argument of a function or a fold.
pub(crate) fn add_argument(call: &Call, argument: &Expr, input: usize, wanted: &mut Vec<Wanted>) {
    match leaf(argument) {
        Some((of, Wanted::Column(name)))
            if of == input && call.function.properties.needs_only_envelope =>
        {
            add(Wanted::Envelope(name), wanted);
        }
        _ => add_leaves(argument, input, wanted),
    }
}

/// A shape serves for its envelope too.
fn add(leaf: Wanted, wanted: &mut Vec<Wanted>) {
    match &leaf {
        Wanted::Envelope(name) if wanted.contains(&Wanted::Column(name.clone())) => return,
        Wanted::Column(name) => {
            wanted.retain(|own| !matches!(own, Wanted::Envelope(of) if of == name))
        }
        _ => {}
    }
    if !wanted.contains(&leaf) {
        wanted.push(leaf);
    }
}

/// The memory that the values of an array take, without the slack of its buffers.
pub(crate) fn array_bytes(array: &ArrayRef) -> usize {
    array
        .to_data()
        .get_slice_memory_size()
        .unwrap_or_else(|_| array.get_array_memory_size())
}

#[derive(Clone, Debug)]
struct Input {
    block: Arc<Block>,
    /// Each tuple's row of the block. `None` stands for all of them in order.
    picks: Option<UInt32Array>,
}

impl Input {
    fn row(&self, tuple: usize) -> u32 {
        self.picks
            .as_ref()
            .map_or(tuple as u32, |picks| picks.value(tuple))
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Rows {
    len: usize,
    inputs: Vec<Input>,
}

impl From<Block> for Rows {
    fn from(block: Block) -> Self {
        Self {
            len: block.len,
            inputs: vec![Input {
                block: Arc::new(block),
                picks: None,
            }],
        }
    }
}

impl Rows {
    /// One tuple of no inputs, on which constants are evaluated.
    pub(crate) fn unit() -> Self {
        Self {
            len: 1,
            inputs: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The memory that it keeps alive.
    pub(crate) fn bytes(&self) -> usize {
        let columns = self.inputs.iter().flat_map(|input| &input.block.columns);
        columns.map(|(_, array)| array_bytes(array)).sum::<usize>() + self.position_bytes()
    }

    /// As [`Rows::bytes`], without the blocks that `other` holds too.
    pub(crate) fn bytes_beside(&self, other: &Self) -> usize {
        let own = self
            .inputs
            .iter()
            .zip(&other.inputs)
            .filter(|(a, b)| !Arc::ptr_eq(&a.block, &b.block));
        let columns = own.flat_map(|(input, _)| &input.block.columns);
        columns.map(|(_, array)| array_bytes(array)).sum::<usize>() + self.position_bytes()
    }

    fn position_bytes(&self) -> usize {
        self.len * self.inputs.len() * size_of::<u32>()
    }

    /// The stored values of a leaf, and each tuple's position among them if that is not its own.
    pub(super) fn stored(&self, expr: &Expr) -> Option<(&ArrayRef, Option<&UInt32Array>)> {
        let (input, wanted) = leaf(expr)?;
        let input = self.inputs.get(input)?;
        let array = match (input.block.get(&wanted), wanted) {
            // An envelope is read in a shape's place only if nothing needs more of it.
            (None, Wanted::Column(name)) => input.block.get(&Wanted::Envelope(name)),
            (array, _) => array,
        };
        Some((array?, input.picks.as_ref()))
    }

    /// What a source gave for the first input.
    pub(crate) fn values_of(&self, wanted: &Wanted) -> Result<ArrayRef> {
        let Input { block, picks } = &self.inputs[0];
        let array = block
            .get(wanted)
            .ok_or_else(|| Error::internal(format_args!("{wanted:?} was not read")))?;
        Ok(picks
            .as_ref()
            .map_or_else(|| Ok(Arc::clone(array)), |picks| take(array, picks, None))?)
    }

    /// These tuples, in this order.
    pub(crate) fn pick(&self, tuples: Vec<u32>) -> Self {
        let tuples = UInt32Array::from(tuples);
        let inputs = self.inputs.iter().map(|input| {
            let picks = match &input.picks {
                Some(picks) => tuples.unary(|tuple| picks.value(tuple as usize)),
                None => tuples.clone(),
            };
            Input {
                block: Arc::clone(&input.block),
                picks: Some(picks),
            }
        });
        Self {
            len: tuples.len(),
            inputs: inputs.collect(),
        }
    }

    pub(crate) fn retain(self, mut keep: impl FnMut(usize) -> bool) -> Self {
        let kept: Vec<_> = (0..self.len as u32)
            .filter(|&tuple| keep(tuple as usize))
            .collect();
        if kept.len() == self.len {
            self
        } else {
            self.pick(kept)
        }
    }

    pub(crate) fn slice(&self, range: Range<usize>) -> Self {
        if range.len() == self.len {
            return self.clone();
        }
        self.pick((range.start as u32..range.end as u32).collect())
    }

    /// Each tuple followed by the one at its position in `other`.
    pub(crate) fn beside(mut self, other: Self) -> Self {
        self.inputs.extend(other.inputs);
        self
    }

    /// The later inputs, each under the number before its own.
    pub(crate) fn without_first(mut self) -> Self {
        self.inputs.remove(0);
        self
    }

    /// If the expressions read one input, some of whose rows recur: a tuple for each of those rows,
    /// and the position among them of each tuple here.
    pub(crate) fn distinct<'a>(
        &self,
        exprs: impl IntoIterator<Item = &'a Expr>,
    ) -> Option<(Self, UInt32Array)> {
        let mut inputs = exprs.into_iter().flat_map(Expr::inputs);
        let only = inputs
            .next()
            .filter(|first| inputs.all(|other| other == *first))?;
        let input = self
            .inputs
            .get(only as usize)
            .filter(|_| self.inputs.len() > 1)?;
        let (firsts, positions) =
            first_occurrences(input.picks.as_ref()?.values(), input.block.len);
        (firsts.len() < self.len).then(|| (self.pick(firsts), positions.into()))
    }

    /// As [`Rows::distinct`], for an expression of one column of integers whose values mostly recur.
    pub(super) fn distinct_values(&self, expr: &Expr) -> Option<(Self, UInt32Array)> {
        let mut leaves = Vec::new();
        expr.walk(&mut |part| leaves.extend(leaf(part).map(|_| part)));
        let (array, picks) = self.stored(leaves.into_iter().all_equal_value().ok()?)?;
        let integers = array
            .data_type()
            .is_signed_integer()
            .then(|| cast(array, &DataType::Int64))?
            .ok()?;
        let integers = integers.as_primitive::<Int64Type>();
        let (least, greatest) = min(integers).zip(max(integers))?;
        // A table with a slot for each possible value finds them without hashing. Slot 0 is for NULL.
        let slots = usize::try_from(greatest.checked_sub(least)?)
            .ok()
            .filter(|span| span / 4 < self.len)?
            + 2;
        let slot = |tuple| match picks.map_or(tuple, |picks| picks.value(tuple) as usize) {
            row if integers.is_null(row) => 0,
            row => (integers.value(row) - least + 1) as u32,
        };
        let (firsts, positions) = first_occurrences(&(0..self.len).map(slot).collect_vec(), slots);
        (2 * firsts.len() <= self.len).then(|| (self.pick(firsts), positions.into()))
    }

    /// The same tuples, in blocks that hold nothing else.
    pub(crate) fn compact(&self) -> Result<Self> {
        let inputs = self.inputs.iter().map(|input| {
            let Some(picks) = &input.picks else {
                return Ok(input.clone());
            };
            let (firsts, positions) = first_occurrences(picks.values(), input.block.len);
            let rows = UInt32Array::from_iter_values(
                firsts.iter().map(|&tuple| picks.value(tuple as usize)),
            );
            let columns = input
                .block
                .columns
                .iter()
                .map(|(wanted, array)| Ok((wanted.clone(), take(array, &rows, None)?)));
            let block = Block {
                len: rows.len(),
                columns: columns.collect::<Result<_>>()?,
            };
            Ok(Input {
                block: Arc::new(block),
                picks: (rows.len() < self.len).then(|| positions.into()),
            })
        });
        Ok(Self {
            len: self.len,
            inputs: inputs.collect::<Result<_>>()?,
        })
    }

    /// One after another. The parts have the same columns, and there is at least one.
    pub(crate) fn concat(parts: &[Self]) -> Result<Self> {
        if let [only] = parts {
            return Ok(only.clone());
        }
        let inputs = (0..parts[0].inputs.len()).map(|number| {
            let (mut blocks, mut len) = (Vec::<&Block>::new(), 0);
            let (mut offsets, mut picks) = (HashMap::new(), Vec::new());
            for part in parts {
                let input = &part.inputs[number];
                let offset = *offsets.entry(Arc::as_ptr(&input.block)).or_insert_with(|| {
                    blocks.push(&input.block);
                    len += input.block.len;
                    (len - input.block.len) as u32
                });
                picks.extend((0..part.len).map(|tuple| offset + input.row(tuple)));
            }
            // A source may add columns of its own to some blocks.
            let columns = blocks[0].columns.iter().filter_map(|(wanted, _)| {
                let arrays: Vec<_> = blocks
                    .iter()
                    .map(|block| block.get(wanted).map(AsRef::as_ref))
                    .collect::<Option<_>>()?;
                Some(concat(&arrays).map(|array| (wanted.clone(), array)))
            });
            let block = Block {
                len,
                columns: columns.collect::<Result<_, _>>()?,
            };
            Ok(Input {
                block: Arc::new(block),
                picks: Some(picks.into()),
            })
        });
        Ok(Self {
            len: parts.iter().map(Self::len).sum(),
            inputs: inputs.collect::<Result<_>>()?,
        })
    }
}

/// Where each distinct value first occurs, and for each value the number of its first occurrence.
fn first_occurrences(values: &[u32], bound: usize) -> (Vec<u32>, Vec<u32>) {
    const UNSEEN: u32 = u32::MAX;
    let mut firsts = Vec::new();
    let mut number = |slot: &mut u32, position: u32| {
        if *slot == UNSEEN {
            *slot = firsts.len() as u32;
            firsts.push(position);
        }
        *slot
    };
    let values = values.iter().zip(0..);
    let numbers = if values.size_hint().0 < bound / 64 {
        let mut seen = HashMap::new();
        values
            .map(|(value, position)| number(seen.entry(value).or_insert(UNSEEN), position))
            .collect()
    } else {
        let mut seen = vec![UNSEEN; bound];
        values
            .map(|(&value, position)| number(&mut seen[value as usize], position))
            .collect()
    };
    (firsts, numbers)
}
