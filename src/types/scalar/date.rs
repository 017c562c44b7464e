//! Date and Date32, stored as days since 1970.

use std::ops::RangeInclusive;

use chrono::Datelike;
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::{Argument, Scalar};
use super::digits::{put, whole};
use crate::error::Result;
use crate::types::column_type::Kind;
use crate::types::integers::{self, AnyInt};
use crate::types::time::{DAYS, Written, Zone, date_of, split_days};

pub(super) fn put_date(out: &mut Vec<u8>, days: AnyInt) {
    let date = date_of(days);
    put(out, format_args!("{:04}-{:02}-{:02}", date.year(), date.month(), date.day()));
}

fn written_days(text: &str) -> Option<AnyInt> {
    Written::parse(text).map(|written| written.days)
}

pub(crate) struct Date;

impl Scalar for Date {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("date", [])).then_some(Kind::Date))
    }

    fn name(&self) -> String {
        "Date".into()
    }

    fn data_type(&self) -> DataType {
        DataType::Date32
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        Some(0..=u16::MAX.into())
    }

    fn values_to_check(&self, array: &ArrayRef) -> Result<Vec<AnyInt>> {
        Ok(integers::bounds(array).into_iter().flatten().collect())
    }

    fn push_default(&self, out: &mut Buffers) {
        out.integers.push(0);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        // A number too large for a day counts seconds.
        let days = |n| if (65536..1 << 33).contains(&n) { split_days(n).0 } else { n };
        let text = given.trimmed();
        out.push_integer(if given.is_quoted() { written_days(text) } else { whole(text).map(days) }, given)
    }

    fn wide_enough_for(&self, text: &str) -> Option<Kind> {
        Date32.wide_enough_for(text).or(Some(Kind::Date32))
    }

    fn spell_integer(&self, days: AnyInt, out: &mut Vec<u8>) {
        put_date(out, days);
    }

    fn is_widening(from: &Kind, to: &Kind) -> bool {
        matches!((from, to), (Kind::Date, Kind::Date32))
    }
}

pub(crate) struct Date32;

impl Scalar for Date32 {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("date32", [])).then_some(Kind::Date32))
    }

    fn name(&self) -> String {
        "Date32".into()
    }

    fn data_type(&self) -> DataType {
        DataType::Date32
    }

    fn of_arrow(data_type: &DataType) -> Option<Kind> {
        matches!(data_type, DataType::Date32 | DataType::Date64).then_some(Kind::Date32)
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        Some(DAYS)
    }

    fn push_default(&self, out: &mut Buffers) {
        const FIRST_DAY_OF_1900: AnyInt = -25_567;
        out.integers.push(FIRST_DAY_OF_1900);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        let text = given.trimmed();
        out.push_integer(if given.is_quoted() { written_days(text) } else { whole(text) }, given)
    }

    fn wide_enough_for(&self, text: &str) -> Option<Kind> {
        Written::parse(text)?.seconds.map(|_| Kind::DateTime64(0, Zone::UNSTATED))
    }

    fn spell_integer(&self, days: AnyInt, out: &mut Vec<u8>) {
        put_date(out, days);
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        matches!(other, Kind::Date).then_some(Kind::Date32)
    }
}
