//! Bool.

use std::ops::RangeInclusive;

use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::{Argument, Scalar};
use super::digits::put;
use crate::error::Result;
use crate::types::column_type::Kind;
use crate::types::integers::AnyInt;

const SPELLINGS: [[&str; 2]; 6] =
    [["false", "true"], ["0", "1"], ["f", "t"], ["no", "yes"], ["n", "y"], ["off", "on"]];

fn truth(text: &str, spellings: &[[&str; 2]]) -> Option<AnyInt> {
    let position = |pair: &[&str; 2]| pair.iter().position(|word| word.eq_ignore_ascii_case(text));
    spellings.iter().find_map(position).map(|truth| truth as AnyInt)
}

/// Of `false` and `true` alone.
pub(super) fn keyword(text: &str) -> Option<AnyInt> {
    truth(text, &SPELLINGS[..1])
}

pub(crate) struct Bool;

impl Scalar for Bool {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("bool" | "boolean", [])).then_some(Kind::Bool))
    }

    fn name(&self) -> String {
        "Bool".into()
    }

    fn data_type(&self) -> DataType {
        DataType::Boolean
    }

    fn of_arrow(data_type: &DataType) -> Option<Kind> {
        matches!(data_type, DataType::Boolean).then_some(Kind::Bool)
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        Some(0..=1)
    }

    fn push_default(&self, out: &mut Buffers) {
        out.integers.push(0);
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        out.push_integer(truth(given.trimmed(), &SPELLINGS), given)
    }

    fn spell_integer(&self, value: AnyInt, out: &mut Vec<u8>) {
        put(out, value != 0);
    }
}
