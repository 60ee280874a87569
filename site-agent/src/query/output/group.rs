//! Partial aggregates: of one batch of tuples, and of several such results together.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::Arc;

use ahash::RandomState;
use arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, Int64Array, ListArray,
    PrimitiveArray, RecordBatch, UInt32Array, make_comparator,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{SortOptions, take};
use arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Decimal128Type, Field, Float64Type, Int64Type,
};
use geofed_shared::function::Call;
use geofed_shared::protocol::{Aggregate, Expr, Output};
use geofed_shared::{Error, Result};

use super::batch;
use crate::evaluate::{Rows, evaluate, ordered, row_keys};
use geofed_shared::types::convert;

pub(super) struct Groups {
    /// A row for each group.
    keys: Vec<ArrayRef>,
    count: usize,
    /// The group of each row.
    of_row: Vec<u32>,
}

pub(super) fn partial(keys: &[Expr], aggregates: &[Aggregate], rows: &Rows) -> Result<RecordBatch> {
    let group = |rows: &Rows| {
        Groups::new(
            &keys
                .iter()
                .map(|key| evaluate(key, rows))
                .collect::<Result<Vec<_>>>()?,
            rows.len(),
        )
    };
    // Where the keys come from one side of a join, each of its rows is hashed once.
    let groups = match rows.distinct(keys) {
        Some((distinct, positions)) => {
            let groups = group(&distinct)?;
            Groups {
                of_row: positions
                    .values()
                    .iter()
                    .map(|&at| groups.of_row[at as usize])
                    .collect(),
                ..groups
            }
        }
        None => group(rows)?,
    };
    // An average or a variance is made of several aggregates of one argument.
    let mut known: Vec<(&Expr, ArrayRef)> = Vec::new();
    let mut values_of = |argument| {
        if let Some((_, values)) = known.iter().find(|(own, _)| *own == argument) {
            return Ok(Arc::clone(values));
        }
        let values = evaluate(argument, rows)?;
        known.push((argument, Arc::clone(&values)));
        Result::<_>::Ok(values)
    };
    let mut columns = groups.keys.clone();
    for aggregate in aggregates {
        columns.push(match aggregate {
            Aggregate::CountRows => groups.count(|_| true),
            Aggregate::Count(argument) => {
                let nulls = values_of(argument)?.logical_nulls();
                groups.count(|row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)))
            }
            Aggregate::Sum(argument) => {
                let values = values_of(argument)?;
                groups.sum(&convert(&values, &sum_type(values.data_type())?)?)?
            }
            Aggregate::Min(argument) => groups.extreme(&values_of(argument)?, Ordering::Less)?,
            Aggregate::Max(argument) => groups.extreme(&values_of(argument)?, Ordering::Greater)?,
            Aggregate::Fold(call, argument) => groups.fold(call, &values_of(argument)?)?,
        });
    }
    batch(columns, groups.count)
}

pub(super) fn merge(output: &Output, partials: &RecordBatch) -> Result<RecordBatch> {
    let (keys, values) = partials.columns().split_at(output.columns.len());
    let groups = Groups::new(keys, partials.num_rows())?;
    let mut columns = groups.keys.clone();
    for (aggregate, values) in output.aggregates.iter().flatten().zip(values) {
        columns.push(match aggregate {
            Aggregate::CountRows | Aggregate::Count(_) | Aggregate::Sum(_) => groups.sum(values)?,
            Aggregate::Min(_) => groups.extreme(values, Ordering::Less)?,
            Aggregate::Max(_) => groups.extreme(values, Ordering::Greater)?,
            Aggregate::Fold(call, _) => groups.fold(call, values)?,
        });
    }
    batch(columns, groups.count)
}

pub(super) fn sum_type(of: &DataType) -> Result<DataType> {
    match of {
        DataType::Decimal128(precision, scale) => Ok(DataType::Decimal128(
            (precision + 10).min(DECIMAL128_MAX_PRECISION),
            *scale,
        )),
        _ if of.is_floating() => Ok(DataType::Float64),
        _ if of.is_integer() || of.is_null() => Ok(DataType::Int64),
        _ => Err(Error::invalid(format_args!(
            "values of type {of} have no sum"
        ))),
    }
}

impl Groups {
    pub(super) fn new(keys: &[ArrayRef], rows: usize) -> Result<Self> {
        if keys.is_empty() {
            return Ok(Self {
                keys: Vec::new(),
                count: rows.min(1),
                of_row: vec![0; rows],
            });
        }
        let encoded = row_keys(&keys.iter().map(ordered).collect::<Result<Vec<_>>>()?)?;
        let (mut numbers, mut firsts) = (HashMap::with_hasher(RandomState::new()), Vec::new());
        let of_row = encoded.iter().zip(0..).map(|(key, row)| {
            *numbers.entry(key).or_insert_with(|| {
                firsts.push(row);
                firsts.len() as u32 - 1
            })
        });
        let of_row = of_row.collect();
        let firsts = UInt32Array::from(firsts);
        let keys = keys
            .iter()
            .map(|key| take(key, &firsts, None))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            keys,
            count: firsts.len(),
            of_row,
        })
    }

    /// The rows of each group that `counts` picks.
    pub(super) fn members(&self, counts: impl Fn(usize) -> bool) -> Vec<Vec<u32>> {
        let mut members = vec![Vec::new(); self.count];
        for (&group, row) in self.of_row.iter().zip(0_u32..) {
            members[group as usize].extend(counts(row as usize).then_some(row));
        }
        members
    }

    fn count(&self, counts: impl Fn(usize) -> bool) -> ArrayRef {
        let mut totals = vec![0; self.count];
        for (row, &group) in self.of_row.iter().enumerate() {
            totals[group as usize] += i64::from(counts(row));
        }
        Arc::new(Int64Array::from(totals))
    }

    /// The values are of a [`sum_type`].
    fn sum(&self, values: &ArrayRef) -> Result<ArrayRef> {
        match values.data_type() {
            DataType::Int64 => self.sum_of::<Int64Type>(values.as_primitive()),
            DataType::Float64 => self.sum_of::<Float64Type>(values.as_primitive()),
            _ => self.sum_of::<Decimal128Type>(values.as_primitive()),
        }
    }

    fn sum_of<T: ArrowPrimitiveType>(&self, values: &PrimitiveArray<T>) -> Result<ArrayRef> {
        let mut totals = vec![None::<T::Native>; self.count];
        for (value, &group) in values.iter().zip(&self.of_row) {
            if let Some(value) = value {
                let total = &mut totals[group as usize];
                let sum = total.map_or(Ok(value), |total| total.add_checked(value));
                *total = Some(sum.map_err(|_| {
                    Error::invalid(format_args!("a sum overflows {}", values.data_type()))
                })?);
            }
        }
        Ok(Arc::new(
            totals
                .into_iter()
                .collect::<PrimitiveArray<T>>()
                .with_data_type(values.data_type().clone()),
        ))
    }

    fn fold(&self, call: &Call, values: &ArrayRef) -> Result<ArrayRef> {
        let values = convert(values, &call.returns.data_type())?;
        let members = self.members(|row| values.is_valid(row));
        let lists = ListArray::try_new(
            Field::new_list_field(values.data_type().clone(), true).into(),
            OffsetBuffer::from_lengths(members.iter().map(Vec::len)),
            take(&values, &UInt32Array::from(members.concat()), None)?,
            Some(members.iter().map(|rows| !rows.is_empty()).collect()),
        )?;
        call.evaluate(&[Arc::new(lists)], self.count)
    }

    fn extreme(&self, values: &ArrayRef, better: Ordering) -> Result<ArrayRef> {
        let keys = ordered(values)?;
        let compare = make_comparator(&keys, &keys, SortOptions::default())?;
        let mut best = vec![None::<u32>; self.count];
        for (row, &group) in self
            .of_row
            .iter()
            .enumerate()
            .filter(|(row, _)| keys.is_valid(*row))
        {
            let best = &mut best[group as usize];
            if best.is_none_or(|best| compare(row, best as usize) == better) {
                *best = Some(row as u32);
            }
        }
        Ok(take(values, &UInt32Array::from(best), None)?)
    }
}
