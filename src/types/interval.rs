//! Arrow's intervals as they are stored: a group with a signed integer for each unit.
//!
//! Parquet's own interval has neither negative numbers nor nanoseconds.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray, StructArray};
use datafusion::arrow::datatypes::{
    DataType, Field, Fields, Int32Type, Int64Type, IntervalDayTime, IntervalDayTimeType,
    IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit, IntervalYearMonthType,
};

use crate::error::Result;

pub(super) fn stored_fields(unit: IntervalUnit) -> Fields {
    let parts: &[_] = match unit {
        IntervalUnit::YearMonth => &[("months", DataType::Int32)],
        IntervalUnit::DayTime => &[("days", DataType::Int32), ("milliseconds", DataType::Int32)],
        IntervalUnit::MonthDayNano => {
            &[("months", DataType::Int32), ("days", DataType::Int32), ("nanoseconds", DataType::Int64)]
        }
    };
    parts.iter().map(|(name, of)| Field::new(*name, of.clone(), false)).collect()
}

pub(super) fn is_stored_form(data_type: &DataType, unit: IntervalUnit) -> bool {
    let DataType::Struct(fields) = data_type else { return false };
    let stored = stored_fields(unit);
    fields.len() == stored.len()
        && fields.iter().zip(&stored).all(|(field, part)| {
            field.name() == part.name() && field.data_type() == part.data_type() && !field.is_nullable()
        })
}

pub(super) fn split(intervals: &dyn Array, unit: IntervalUnit) -> Result<StructArray> {
    let parts: Vec<ArrayRef> = match unit {
        IntervalUnit::YearMonth => {
            vec![Arc::new(intervals.as_primitive::<IntervalYearMonthType>().reinterpret_cast::<Int32Type>())]
        }
        IntervalUnit::DayTime => {
            let all = intervals.as_primitive::<IntervalDayTimeType>();
            vec![
                Arc::new(all.unary::<_, Int32Type>(|interval| interval.days)),
                Arc::new(all.unary::<_, Int32Type>(|interval| interval.milliseconds)),
            ]
        }
        IntervalUnit::MonthDayNano => {
            let all = intervals.as_primitive::<IntervalMonthDayNanoType>();
            vec![
                Arc::new(all.unary::<_, Int32Type>(|interval| interval.months)),
                Arc::new(all.unary::<_, Int32Type>(|interval| interval.days)),
                Arc::new(all.unary::<_, Int64Type>(|interval| interval.nanoseconds)),
            ]
        }
    };
    Ok(StructArray::try_new(stored_fields(unit), parts, intervals.nulls().cloned())?)
}

/// `parts` are in the [stored form](is_stored_form) of `unit`.
pub(super) fn join(parts: &StructArray, unit: IntervalUnit) -> ArrayRef {
    let (part, nulls) =
        (|at: usize| parts.column(at).as_primitive::<Int32Type>().values(), parts.nulls().cloned());
    match unit {
        IntervalUnit::YearMonth => {
            Arc::new(PrimitiveArray::<IntervalYearMonthType>::new(part(0).clone(), nulls))
        }
        IntervalUnit::DayTime => {
            let all = part(0).iter().zip(part(1)).map(|(days, millis)| IntervalDayTime::new(*days, *millis));
            Arc::new(PrimitiveArray::<IntervalDayTimeType>::new(all.collect(), nulls))
        }
        IntervalUnit::MonthDayNano => {
            let all = part(0).iter().zip(part(1)).zip(parts.column(2).as_primitive::<Int64Type>().values());
            let all = all.map(|((months, days), nanos)| IntervalMonthDayNano::new(*months, *days, *nanos));
            Arc::new(PrimitiveArray::<IntervalMonthDayNanoType>::new(all.collect(), nulls))
        }
    }
}
