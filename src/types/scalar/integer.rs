//! Int8 to UInt64.

use std::ops::RangeInclusive;

use datafusion::arrow::datatypes::DataType;

use super::boolean::keyword;
use super::buffers::{Buffers, Given};
use super::definition::{Argument, Scalar};
use super::digits::whole;
use crate::error::Result;
use crate::syntax::Cursor;
use crate::types::column_type::{Int, Kind};
use crate::types::integers::AnyInt;

pub(crate) struct Integer(pub Int);

impl Scalar for Integer {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        let bits = match name {
            "tinyint" | "int1" | "byte" => 8,
            "smallint" => 16,
            "int" | "integer" | "mediumint" => 32,
            "bigint" => 64,
            _ => return Ok(None),
        };
        // The number is MySQL's width for display.
        Ok(matches!(arguments, [] | [Argument::Number(_)]).then_some(Kind::int(bits)))
    }

    /// Case matters, since `INT8` has eight bytes in other databases.
    fn parse(name: &str, _: &mut Cursor) -> Result<Option<Kind>> {
        let sized =
            |prefix| name.strip_prefix(prefix)?.parse().ok().filter(|bits| [8, 16, 32, 64].contains(bits));
        Ok(sized("UInt").map(Kind::uint).or(sized("Int").map(Kind::int)))
    }

    fn name(&self) -> String {
        format!("{}Int{}", if self.0.signed { "" } else { "U" }, self.0.bits)
    }

    fn data_type(&self) -> DataType {
        match (self.0.signed, self.0.bits) {
            (true, 8) => DataType::Int8,
            (true, 16) => DataType::Int16,
            (true, 32) => DataType::Int32,
            (true, _) => DataType::Int64,
            (false, 8) => DataType::UInt8,
            (false, 16) => DataType::UInt16,
            (false, 32) => DataType::UInt32,
            (false, _) => DataType::UInt64,
        }
    }

    fn of_arrow(data_type: &DataType) -> Option<Kind> {
        let bytes = data_type.primitive_width().filter(|_| data_type.is_integer())?;
        Some(Kind::Int(Int { signed: data_type.is_signed_integer(), bits: 8 * bytes as u8 }))
    }

    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        Some(self.0.range())
    }

    fn push_default(&self, out: &mut Buffers) {
        out.integers.push(0);
    }

    #[inline]
    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        let text = given.trimmed();
        out.push_integer(whole(text).or_else(|| keyword(text).filter(|_| !given.is_quoted())), given)
    }

    fn is_lossless(from: &Kind, to: &Kind) -> bool {
        let (Kind::Int(from), Kind::Int(to)) = (from, to) else { return false };
        to.range().contains(from.range().start()) && to.range().contains(from.range().end())
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        let other = other.as_int()?;
        let signed = self.0.signed || other.signed;
        let needed = |int: Int| if int.signed == signed { int.bits } else { int.bits * 2 };
        let bits = needed(self.0).max(needed(other));
        (bits <= 64).then_some(Kind::Int(Int { signed, bits }))
    }
}
