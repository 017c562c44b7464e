//! Int128 to UInt256, and decimals of more than 38 digits. [`wide`] has their forms.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, FixedSizeBinaryArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, i256};

use super::buffers::{Buffers, Given};
use super::definition::{Conversion, Scalar, Style, Values};
use super::digits::put;
use crate::error::Result;
use crate::syntax::Cursor;
use crate::types::column_type::{Kind, WideInt};
use crate::types::overflow::Overflow;
use crate::types::wide;

/// What the two types have alike, given a method `kind`.
macro_rules! values_of_32_bytes {
    () => {
        fn push_default(&self, out: &mut Buffers) {
            out.bytes.extend([0; 32]);
        }

        fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
            push(given, out)
        }

        fn finish(&self, pushed: &mut Buffers, _: usize, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
            let bytes = std::mem::take(&mut pushed.bytes);
            wide::make(&self.kind(), bytes.as_chunks().0.iter().copied().map(i256::from_le_bytes), nulls)
        }

        fn spell(&self, values: &Values, row: usize, _: Style, out: &mut Vec<u8>) {
            let value = wide::to_big(wide::bits_at(&values.array, row, &self.kind()), &self.kind());
            put(out, wide::spelled(&value, self.scale()));
        }
    };
}

fn push(given: Given, out: &mut Buffers) -> Result<()> {
    let read = wide::parse(given.trimmed(), given.kind.scale());
    let read = read.filter(|(_, is_exact)| *is_exact || matches!(given.kind, Kind::WideDecimal { .. }));
    let (value, _) = read.ok_or_else(|| given.unreadable())?;
    if !wide::range(given.kind).contains(&value) {
        return Err(given.out_of_range());
    }
    out.bytes.extend(wide::from_big(&value).to_le_bytes());
    Ok(())
}

impl Kind {
    /// Its sign and its width, if it is an integer of any width.
    pub fn as_any_int(&self) -> Option<WideInt> {
        match self {
            Self::WideInt(int) => Some(*int),
            _ => self.as_int().map(|int| WideInt { signed: int.signed, bits: int.bits.into() }),
        }
    }

    /// The integer type of any width.
    pub fn any_int(signed: bool, bits: u16) -> Self {
        match bits {
            ..=64 if signed => Self::int(bits as u8),
            ..=64 => Self::uint(bits as u8),
            _ => Self::WideInt(WideInt { signed, bits }),
        }
    }

    pub fn is_decimal(&self) -> bool {
        matches!(self, Self::Decimal { .. } | Self::WideDecimal { .. })
    }
}

pub(crate) struct Integer(pub WideInt);

impl Integer {
    fn kind(&self) -> Kind {
        Kind::WideInt(self.0)
    }
}

impl Scalar for Integer {
    values_of_32_bytes!();

    fn parse(name: &str, _: &mut Cursor) -> Result<Option<Kind>> {
        let (signed, name) = name.strip_prefix('U').map_or((true, name), |rest| (false, rest));
        let bits = [("Int128", 128), ("Int256", 256)].into_iter().find(|(known, _)| *known == name);
        Ok(bits.map(|(_, bits)| Kind::WideInt(WideInt { signed, bits })))
    }

    fn name(&self) -> String {
        format!("{}Int{}", if self.0.signed { "" } else { "U" }, self.0.bits)
    }

    fn data_type(&self) -> DataType {
        if self.0.bits == 128 { DataType::Decimal256(39, 0) } else { DataType::FixedSizeBinary(32) }
    }

    /// Other programs would not know the 32 bytes for a number.
    fn is_exported_as_text(&self) -> bool {
        self.0.bits == 256
    }

    fn conversion(from: &Kind, to: &Kind) -> Option<Conversion> {
        let unsigned = Kind::any_int(false, 128);
        match (from, to) {
            (Kind::Ipv6 | Kind::Uuid, _) if *to == unsigned => return Some(Conversion::Checked(of_bytes)),
            (_, Kind::Ipv6) if *from == unsigned => return Some(Conversion::Checked(to_bytes)),
            (Kind::WideInt(_), _) if to.is_time() || to.is_time_of_day() => {
                return Some(Conversion::Wide);
            }
            _ => {}
        }
        let is_counted = from.is_time() || matches!(from, Kind::Enum(_) | Kind::Ipv4);
        ((from.is_wide() && (to.is_wide() || to.is_number()))
            || (to.is_wide() && (from.is_number() || is_counted)))
            .then_some(Conversion::Wide)
    }

    fn is_widening(from: &Kind, to: &Kind) -> bool {
        let (own, all) = (wide::range(from), wide::range(to));
        matches!(to, Kind::WideInt(_))
            && from.as_any_int().is_some()
            && all.contains(own.start())
            && all.contains(own.end())
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        let other = other.as_any_int()?;
        let signed = self.0.signed || other.signed;
        let needed = |int: WideInt| if int.signed == signed { int.bits } else { int.bits * 2 };
        let bits = needed(self.0).max(needed(other));
        (bits <= 256).then_some(Kind::WideInt(WideInt { signed, bits }))
    }
}

/// With its precision and its scale.
pub(crate) struct Decimal(pub u8, pub u8);

impl Decimal {
    fn kind(&self) -> Kind {
        Kind::WideDecimal { precision: self.0, scale: self.1 }
    }
}

impl Scalar for Decimal {
    values_of_32_bytes!();

    fn name(&self) -> String {
        format!("Decimal({}, {})", self.0, self.1)
    }

    fn data_type(&self) -> DataType {
        DataType::Decimal256(self.0, self.1 as i8)
    }

    fn scale(&self) -> u8 {
        self.1
    }

    fn wide_enough_for(&self, text: &str) -> Option<Kind> {
        let written = text.split_once('.').map_or(0, |(_, fraction)| fraction.len().min(76) as u8);
        Some(Kind::WideDecimal { precision: 76, scale: written.max(self.1) })
    }

    fn is_widening(from: &Kind, to: &Kind) -> bool {
        matches!(to, Kind::WideDecimal { .. })
            && (from.is_decimal() || from.as_any_int().is_some())
            && from.scale() <= to.scale()
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        (other.is_decimal() || other.as_any_int().is_some())
            .then(|| Kind::WideDecimal { precision: 76, scale: self.1.max(other.scale()) })
    }
}

/// The 16 bytes of an address or a UUID as a UInt128, with the highest first.
fn of_bytes(array: &ArrayRef, _: &Kind, to: &Kind, _: Overflow) -> Result<ArrayRef> {
    let number =
        |bytes: Option<&[u8]>| bytes.and_then(|bytes| bytes.try_into().ok()).map_or(0, u128::from_be_bytes);
    let numbers = array.as_fixed_size_binary().iter().map(|bytes| i256::from_parts(number(bytes), 0));
    wide::make(to, numbers, array.nulls().cloned())
}

/// The opposite of [`of_bytes`].
fn to_bytes(array: &ArrayRef, from: &Kind, _: &Kind, _: Overflow) -> Result<ArrayRef> {
    let bytes = Vec::from_iter(
        wide::bits(array, from)?.into_iter().flat_map(|value| value.to_parts().0.to_be_bytes()),
    );
    Ok(Arc::new(FixedSizeBinaryArray::try_new(16, bytes.into(), array.nulls().cloned())?))
}
