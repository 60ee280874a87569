//! Takes two sets of tuples, and gives the pairs of them that have equal keys. It is a hash join.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use arrow::row::{RowConverter, SortField};
use async_trait::async_trait;
use datafusion::common::HashMap;
use datafusion::logical_expr::Expr;
use geofed_planner::graph::Attribute;
use geofed_planner::step::DirectedEdge;
use geofed_shared::Result;
use itertools::Itertools;

use super::pairs::{Pairs, join_in_blocks};
use crate::context::{SliceContext, StepContext};
use crate::operator::{Operator, Outcome, exactly};
use crate::rows::boxes::OperandRows;
use crate::rows::{Evaluator, Tuples};

pub(crate) struct KeyJoin<'a> {
    cx: &'a SliceContext<'a>,
    along: DirectedEdge<'a>,
    /// Of the near side and of the far side.
    keys: [Evaluator<'a>; 2],
}

impl<'a> KeyJoin<'a> {
    pub(crate) fn new(
        cx: StepContext<'a>,
        along: DirectedEdge<'a>,
        keys: &[[&Expr; 2]],
    ) -> Result<Self> {
        let side = |side: usize| {
            Evaluator::new(
                cx.slice,
                &keys.iter().map(|key| key[side].clone()).collect_vec(),
                None,
            )
        };
        Ok(Self {
            cx: cx.slice,
            along,
            keys: [side(0)?, side(1)?],
        })
    }

    fn pairs(&self, sides: &[OperandRows<'_>; 2], pairs: &mut Pairs) -> Result<()> {
        let keys = |side: usize| -> Result<Vec<_>> {
            let values = self.keys[side].evaluate(&Tuples::new([sides[side].rows.clone()]))?;
            values.iter().map(comparable).collect()
        };
        let keys = [keys(0)?, keys(1)?];
        let converter = RowConverter::new(
            keys[0]
                .iter()
                .map(|key| SortField::new(key.data_type().clone()))
                .collect(),
        )?;
        let encoded = [
            converter.convert_columns(&keys[0])?,
            converter.convert_columns(&keys[1])?,
        ];

        let build = usize::from(sides[1].rows.len() < sides[0].rows.len());
        let nulls = keys[build]
            .iter()
            .filter_map(|key| key.logical_nulls())
            .collect_vec();
        let mut table: HashMap<_, Vec<usize>> = HashMap::new();
        for (at, key) in encoded[build].iter().enumerate() {
            if nulls.iter().all(|nulls| nulls.is_valid(at)) {
                table.entry(key).or_default().push(at);
            }
        }
        for (probe, key) in encoded[1 - build].iter().enumerate() {
            for &built in table.get(&key).into_iter().flatten() {
                match build {
                    0 => pairs.push(built, probe)?,
                    _ => pairs.push(probe, built)?,
                }
            }
        }
        Ok(())
    }
}

#[async_trait]
impl<'a> Operator<'a> for KeyJoin<'a> {
    fn requires(&self, position: usize, _: &Tuples) -> Result<Vec<Attribute>> {
        Ok(self.keys[position].attributes.to_vec())
    }

    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>> {
        let [near, far] = exactly(inputs)?;
        let sides = [
            OperandRows::of(self.cx, self.along.near(), &near),
            OperandRows::of(self.cx, self.along.far(), &far),
        ];
        let joined = join_in_blocks(self.cx, sides, [near, far], move |sides, pairs| {
            self.pairs(sides, pairs)
        });
        Ok(Outcome::Tuples(joined))
    }
}

/// Keys in a form whose bytes are equal where SQL's values are: the two zeros are one.
fn comparable(keys: &ArrayRef) -> Result<ArrayRef> {
    if !keys.data_type().is_floating() {
        return Ok(Arc::clone(keys));
    }
    let widened = cast(keys, &DataType::Float64)?;
    Ok(Arc::new(
        widened
            .as_primitive::<Float64Type>()
            .unary::<_, Float64Type>(|key| key + 0.0),
    ))
}
