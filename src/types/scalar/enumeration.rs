//! Enum8 and Enum16, stored as the numbers of their names.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::definition::{Conversion, Scalar};
use super::digits::{put, put_integer, whole};
use super::integer::Integer;
use crate::error::{Result, bail};
use crate::syntax::{Cursor, Token, quote};
use crate::types::column_type::{Enum, Int, Kind};
use crate::types::integers::{self, AnyInt};

pub(crate) struct Enumeration<'a>(pub &'a Enum);

impl Enumeration<'_> {
    fn stored(&self) -> Integer {
        Integer(Int { signed: true, bits: self.0.bits })
    }
}

impl Scalar for Enumeration<'_> {
    fn parse(name: &str, cursor: &mut Cursor) -> Result<Option<Kind>> {
        let bits = match name {
            "Enum8" => Some(8),
            "Enum16" => Some(16),
            _ if name.eq_ignore_ascii_case("enum") => None,
            _ => return Ok(None),
        };
        entries(cursor, bits).map(Some)
    }

    fn name(&self) -> String {
        let entry = |(number, name): &(i16, String)| format!("{} = {number}", quote::string(name));
        format!("Enum{}({})", self.0.bits, Vec::from_iter(self.0.names.iter().map(entry)).join(", "))
    }

    fn data_type(&self) -> DataType {
        self.stored().data_type()
    }

    /// Its numbers would mean nothing without its names.
    fn is_exported_as_text(&self) -> bool {
        true
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        self.stored().range()
    }

    fn values_to_check(&self, array: &ArrayRef) -> Result<Vec<AnyInt>> {
        let numbers = integers::read(array)?.into_iter().enumerate();
        Ok(numbers.filter(|(row, _)| array.is_valid(*row)).map(|(_, number)| number).collect())
    }

    fn push_default(&self, out: &mut Buffers) {
        out.integers.push(self.0.names[0].0.into());
    }

    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        let by_name = if given.is_quoted() { self.0.number(given.text) } else { None };
        let by_number = || whole(given.trimmed()).filter(|number| self.0.name(*number).is_some());
        out.push_integer(by_name.or_else(by_number), given)
    }

    fn spell_integer(&self, number: AnyInt, out: &mut Vec<u8>) {
        match self.0.name(number) {
            Some(name) => put(out, name),
            None => put_integer(out, number),
        }
    }

    fn conversion(from: &Kind, to: &Kind) -> Option<Conversion> {
        matches!((from, to), (Kind::Enum(_), Kind::Enum(_))).then_some(Conversion::ThroughText)
    }
}

/// Without `bits`, it takes the fewest that hold the numbers.
fn entries(cursor: &mut Cursor, bits: Option<u8>) -> Result<Kind> {
    let mut number = 0_i64;
    let mut names = cursor.bracketed(|cursor| {
        let name = cursor.string()?;
        number = if cursor.eat_token(Token::Eq) { cursor.integer()? } else { number + 1 };
        let bits = bits.unwrap_or(16);
        if !(Int { signed: true, bits }).range().contains(&number.into()) {
            bail!(Invalid, "'{name}' = {number} does not fit an Enum{bits}");
        }
        Ok((number as i16, name))
    })?;
    names.sort();
    let distinct: BTreeSet<_> = names.iter().map(|(_, name)| name).collect();
    if names.is_empty() || distinct.len() < names.len() || names.windows(2).any(|pair| pair[0].0 == pair[1].0)
    {
        bail!(Invalid, "an Enum needs at least one name, and no name or number twice");
    }
    let is_small = names.iter().all(|(number, _)| i8::try_from(*number).is_ok());
    Ok(Kind::Enum(Arc::new(Enum { bits: bits.unwrap_or(if is_small { 8 } else { 16 }), names })))
}
