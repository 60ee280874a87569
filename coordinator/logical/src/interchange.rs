//! Between the arrays that geofed computes on, and those that Arrow's clients and DataFusion's own
//! functions expect. They differ for `numeric` and `interval`, and in the units of time.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, DurationMicrosecondArray, IntervalMonthDayNanoArray, ListArray,
    StructArray,
};
use arrow::datatypes::{
    DataType, DurationMicrosecondType, IntervalMonthDayNano, IntervalMonthDayNanoType,
    IntervalUnit, TimeUnit,
};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use geofed_shared::function::Call;
use geofed_shared::types::time::{Interval, Zone};
use geofed_shared::types::{Column, Datum, Type, convert, to_array};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use crate::function::invoke;

/// Shapes stay as they are.
pub fn export(array: &ArrayRef, of: &Type, to: &DataType) -> Result<ArrayRef> {
    let intervals = || {
        let column = Column::new(array)?;
        let interval = move |row| {
            if let Datum::Interval(interval) = column.get(row) {
                Some(interval)
            } else {
                None
            }
        };
        Result::<_>::Ok((0..array.len()).map(interval))
    };
    let too_long = || Error::invalid("an interval is too long for Arrow: cast it to text");
    Ok(match (of, to) {
        _ if array.data_type() == to => Arc::clone(array),
        (Type::Array(element), DataType::List(field)) => {
            let (_, offsets, items, nulls) = array.as_list::<i32>().clone().into_parts();
            Arc::new(ListArray::try_new(
                Arc::clone(field),
                offsets,
                export(&items, element, field.data_type())?,
                nulls,
            )?)
        }
        (Type::Record(own), DataType::Struct(fields)) => {
            let columns = array
                .as_struct()
                .columns()
                .iter()
                .zip(own.iter().zip(fields));
            let columns = columns
                .map(|(column, ((_, of), field))| export(column, of, field.data_type()))
                .try_collect()?;
            Arc::new(StructArray::try_new_with_length(
                fields.clone(),
                columns,
                array.nulls().cloned(),
                array.len(),
            )?)
        }
        (Type::Interval, DataType::Duration(_)) => {
            let micros = intervals()?.map(|interval| {
                interval
                    .map(|interval| interval.span().try_into().map_err(|_| too_long()))
                    .transpose()
            });
            convert(&micros.collect::<Result<DurationMicrosecondArray>>()?, to)?
        }
        (Type::Interval, DataType::Interval(_)) => {
            let in_nanos = |Interval {
                                months,
                                days,
                                micros,
                            }| {
                Ok(IntervalMonthDayNano::new(
                    months,
                    days,
                    micros.checked_mul(1000).ok_or_else(too_long)?,
                ))
            };
            convert(
                &intervals()?
                    .map(|interval| interval.map(in_nanos).transpose())
                    .collect::<Result<IntervalMonthDayNanoArray>>()?,
                to,
            )?
        }
        (Type::Numeric | Type::Box3d, _) | (_, DataType::Utf8) => convert(
            &Call::cast(of, &Type::of(to), Zone::utc())?
                .evaluate(std::slice::from_ref(array), array.len())?,
            to,
        )?,
        _ => convert(array, to)?,
    })
}

/// The array as a column of [`Type::of`] its type.
pub fn import(array: &ArrayRef) -> Result<ArrayRef> {
    let own = Type::of(array.data_type()).data_type();
    Ok(match (array.data_type(), &own) {
        (given, _) if *given == own => Arc::clone(array),
        (DataType::Dictionary(..), _) => {
            let dictionary = array.as_any_dictionary();
            arrow::compute::take(&import(dictionary.values())?, dictionary.keys(), None)?
        }
        (DataType::List(_), DataType::List(field)) => {
            let (_, offsets, items, nulls) = array.as_list::<i32>().clone().into_parts();
            Arc::new(ListArray::try_new(
                Arc::clone(field),
                offsets,
                import(&items)?,
                nulls,
            )?)
        }
        (DataType::LargeList(item) | DataType::FixedSizeList(item, _), _) => {
            import(&convert(array, &DataType::List(Arc::clone(item)))?)?
        }
        (_, DataType::Struct(fields)) => {
            let columns = array
                .as_struct()
                .columns()
                .iter()
                .map(import)
                .try_collect()?;
            Arc::new(StructArray::try_new_with_length(
                fields.clone(),
                columns,
                array.nulls().cloned(),
                array.len(),
            )?)
        }
        (DataType::Duration(_), _) => {
            let micros = convert(array, &DataType::Duration(TimeUnit::Microsecond))?;
            let micros = micros.as_primitive::<DurationMicrosecondType>().iter();
            to_array(
                &mut micros.map(|micros| Ok(micros.map(Interval::of_micros).into())),
                &Type::Interval,
            )?
        }
        (DataType::Interval(_), _) => {
            let intervals = convert(array, &DataType::Interval(IntervalUnit::MonthDayNano))?;
            let convert = |IntervalMonthDayNano {
                               months,
                               days,
                               nanoseconds,
                           }| Interval {
                months,
                days,
                micros: nanoseconds / 1000,
            };
            let intervals = intervals.as_primitive::<IntervalMonthDayNanoType>().iter();
            to_array(
                &mut intervals.map(|interval| Ok(interval.map(convert).into())),
                &Type::Interval,
            )?
        }
        _ => convert(array, &own)?,
    })
}

/// [`export`] or [`import`] within a plan.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Interchange {
    /// `None` for an import.
    pub(crate) from: Option<Type>,
    pub(crate) to: DataType,
    signature: Signature,
}

impl Interchange {
    pub fn export(value: Expr, of: &Type, to: DataType) -> Expr {
        if of.data_type() == to {
            value
        } else {
            Self::expr(value, Some(of.clone()), to)
        }
    }

    pub fn import(value: Expr, given: &DataType) -> Expr {
        let own = Type::of(given).data_type();
        if own == *given {
            value
        } else {
            Self::expr(value, None, own)
        }
    }

    pub(crate) fn expr(value: Expr, from: Option<Type>, to: DataType) -> Expr {
        ScalarUDF::from(Self {
            from,
            to,
            signature: Signature::any(1, Volatility::Immutable),
        })
        .call(vec![value])
    }
}

impl ScalarUDFImpl for Interchange {
    fn name(&self) -> &str {
        "convert"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> datafusion::common::Result<DataType> {
        Ok(self.to.clone())
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(
        &self,
        call: ScalarFunctionArgs,
    ) -> datafusion::common::Result<ColumnarValue> {
        invoke(call, false, |values, rows| {
            let values = values[0].slice(0, rows);
            self.from
                .as_ref()
                .map_or_else(|| import(&values), |of| export(&values, of, &self.to))
        })
    }
}
