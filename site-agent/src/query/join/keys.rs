//! The join on equal keys, by hashing.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use geofed_shared::Result;
use geofed_shared::protocol::Expr;

use super::{Join, MOST_PAIRS, Matcher, Pair};
use crate::evaluate::{Rows, Scope, common_type, comparable, evaluate, row_keys};

/// Up to this many keys go to the database as a list. With more, a scan is about as quick.
const MOST_LISTED: usize = 50_000;

pub(super) struct ByKey {
    key: Expr,
    common: DataType,
    /// No NULL is among the keys.
    tuples: HashMap<Box<[u8]>, Vec<u32>>,
}

impl ByKey {
    /// It comes with a condition that the matching rows meet, if one is worth sending.
    pub(super) fn new(join: &Join, probe: &Expr, left: &Rows) -> Result<(Self, Option<Expr>)> {
        let values = evaluate(probe, left)?;
        let key_type = Scope(&[&join.scan.view.table.columns]).type_of(&join.target)?;
        let common = common_type(values.data_type(), &key_type)?;
        let keys = comparable(&values, &common)?;
        let mut tuples = HashMap::<Box<[u8]>, Vec<u32>>::new();
        for (key, tuple) in row_keys(&[Arc::clone(&keys)])?.iter().zip(0..) {
            if keys.is_valid(tuple as usize) {
                tuples.entry(key.data().into()).or_default().push(tuple);
            }
        }
        let mut hint = None;
        if tuples.len() <= MOST_LISTED {
            let firsts = UInt32Array::from_iter_values(tuples.values().map(|same| same[0]));
            hint = Some(Expr::In(
                Box::new(join.target.clone()),
                take(&values, &firsts, None)?,
            ));
        }
        Ok((
            Self {
                key: join.target.clone(),
                common,
                tuples,
            },
            hint,
        ))
    }
}

impl Matcher for ByKey {
    type Batch = arrow::row::Rows;

    fn prepare(&self, right: &Rows) -> Result<Self::Batch> {
        row_keys(&[comparable(&evaluate(&self.key, right)?, &self.common)?])
    }

    fn pairs(&self, keys: &Self::Batch, rows: usize, next: &mut usize) -> Result<Vec<Pair>> {
        let mut pairs = Vec::new();
        while *next < rows && pairs.len() < MOST_PAIRS {
            let tuples = self
                .tuples
                .get(keys.row(*next).data())
                .into_iter()
                .flatten();
            pairs.extend(tuples.map(|&tuple| (tuple, *next as u32)));
            *next += 1;
        }
        Ok(pairs)
    }
}
