//! All that the rest of `types` asks of a scalar type.

use std::ops::RangeInclusive;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::DataType;

use super::buffers::{Buffers, Given};
use super::digits::put_integer;
use crate::error::Result;
use crate::syntax::Cursor;
use crate::types::column_type::Kind;
use crate::types::integers::AnyInt;
use crate::types::overflow::Overflow;

/// What stands in the brackets after a type's name.
pub(crate) enum Argument {
    Number(i64),
    Text(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Style {
    /// As `toString` gives it.
    Plain,
    /// As a SQL literal, which is also how it stands inside an Array, Tuple or Map.
    Literal,
    Json,
}

/// A column to spell.
pub(crate) struct Values {
    /// In the type's own Arrow form.
    pub array: ArrayRef,
    /// The same values, if the type has a [range](Scalar::range).
    pub integers: Vec<AnyInt>,
}

/// How a column of one type becomes one of another. NULLs pass through.
pub(crate) enum Conversion {
    /// The two have the same values in the same Arrow form.
    Unchanged,
    /// Each value is spelled, and read as the new type.
    ThroughText,
    /// As between two numbers.
    Numbers,
    /// As that, where one is wide.
    Wide,
    With(Box<ConvertArray>),
    /// It gets the two types.
    Checked(fn(&ArrayRef, &Kind, &Kind, Overflow) -> Result<ArrayRef>),
}

type ConvertArray = dyn Fn(&ArrayRef) -> Result<ArrayRef>;

/// A type with its arguments. The functions without `self` are asked of every type, until one has an answer.
pub(crate) trait Scalar {
    // Its name.

    /// The type that a name in lower case and its arguments stand for.
    fn named(_name: &str, _arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(None)
    }

    /// Comes before [`Self::named`], for a name whose case matters or whose brackets have a grammar of their
    /// own. `cursor` is after the name, and must stay there unless the name is this type's.
    fn parse(_name: &str, _cursor: &mut Cursor) -> Result<Option<Kind>> {
        Ok(None)
    }

    /// As ClickHouse prints it. Definitions are stored with it, so it must never change.
    fn name(&self) -> String;

    // Its Arrow and Parquet forms.

    /// The form of its columns, from which Parquet's follows.
    fn data_type(&self) -> DataType;

    /// The type of a field that has only its Arrow type to tell. Of the types with one form, the widest
    /// answers.
    fn of_arrow(_data_type: &DataType) -> Option<Kind> {
        None
    }

    /// The Arrow extension that marks its fields, and gives them their logical type in Parquet.
    fn extension(&self) -> Option<&'static str> {
        None
    }

    /// The type of a field with that extension.
    fn of_extension(_extension: &str, _data_type: &DataType) -> Option<Kind> {
        None
    }

    /// Whether a file for other programs gets a String in its place.
    fn is_exported_as_text(&self) -> bool {
        false
    }

    // Its integers, if it is stored as them.

    /// With a range, it converts to and from every number.
    fn range(&self) -> Option<RangeInclusive<AnyInt>> {
        None
    }

    /// The decimal digits after the point in its stored integers.
    fn scale(&self) -> u8 {
        0
    }

    /// Drops the digits that its Arrow form has and the type does not.
    fn round_down(&self, value: AnyInt) -> AnyInt {
        value
    }

    /// Where its Arrow form holds more than the type: those integers of `array` that show whether all fit.
    fn values_to_check(&self, _array: &ArrayRef) -> Result<Vec<AnyInt>> {
        Ok(vec![])
    }

    // Reading its text.

    /// Appends its default, which also lies under a NULL.
    fn push_default(&self, out: &mut Buffers);

    /// Appends the value that `given` spells, or fails and appends nothing.
    fn push(&self, given: Given, out: &mut Buffers) -> Result<()>;

    /// Takes what has been pushed.
    fn finish(&self, pushed: &mut Buffers, rows: usize, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
        pushed.finish(&self.data_type(), rows, nulls)
    }

    /// A type that holds `text` whole where this one may not, to compare it with a value of this one.
    fn wide_enough_for(&self, _text: &str) -> Option<Kind> {
        None
    }

    // Writing its text.

    /// Writes a value that is not NULL, without quotes or escapes. A type without a range has to give its
    /// own.
    #[inline]
    fn spell(&self, values: &Values, row: usize, _style: Style, out: &mut Vec<u8>) {
        self.spell_integer(values.integers[row], out);
    }

    /// `value` may be out of range, for an error to show it.
    #[inline]
    fn spell_integer(&self, value: AnyInt, out: &mut Vec<u8>) {
        put_integer(out, value);
    }

    // Its relations to other types, to it or from it.

    /// A conversion that the general rules lack: those go to and from text, and between numbers and times.
    fn conversion(_from: &Kind, _to: &Kind) -> Option<Conversion> {
        None
    }

    /// Whether Arrow's own cast gives every value unchanged.
    fn is_lossless(_from: &Kind, _to: &Kind) -> bool {
        false
    }

    /// Whether a conversion that is not lossless still keeps distinct values apart and in their order.
    fn is_widening(_from: &Kind, _to: &Kind) -> bool {
        false
    }

    /// The least type that holds its values and those of a different one. One of the two answers.
    fn common(&self, _other: &Kind) -> Option<Kind> {
        None
    }
}
