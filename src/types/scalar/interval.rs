//! IntervalDay and its like, stored as a count of their unit.

use std::ops::RangeInclusive;

use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::Scalar;
use super::digits::whole;
use crate::error::Result;
use crate::syntax::Cursor;
use crate::types::column_type::Kind;
use crate::types::integers::AnyInt;

const UNITS: &str = "Nanosecond Microsecond Millisecond Second Minute Hour Day Week Month Quarter Year";

pub(crate) struct Interval(pub &'static str);

impl Scalar for Interval {
    fn parse(name: &str, _: &mut Cursor) -> Result<Option<Kind>> {
        Ok(UNITS.split(' ').find(|unit| name.strip_prefix("Interval") == Some(unit)).map(Kind::Interval))
    }

    fn name(&self) -> String {
        format!("Interval{}", self.0)
    }

    fn data_type(&self) -> DataType {
        DataType::Int64
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        Kind::INT64.range()
    }

    fn push_default(&self, out: &mut Buffers) {
        out.integers.push(0);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        out.push_integer(whole(given.trimmed()), given)
    }
}
