//! A column's values in a form that is smaller than Arrow's, and quicker to filter. Only the rows that pass are spelled out.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, downcast_integer};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{FilterPredicate, take};
use datafusion::arrow::datatypes::{ArrowNativeType, DataType, Decimal128Type, Int32Type, Int64Type};

use super::bits::tested;
use crate::error::Result;

#[derive(Clone, Debug)]
pub(crate) enum Encoded {
    Plain(ArrayRef),
    /// Each of `codes` is NULL or a position in `entries`, which have no NULL.
    Dictionary {
        codes: ArrayRef,
        entries: ArrayRef,
    },
    /// Decimals of this type, as integers of 32 or 64 bits.
    Narrow(ArrayRef, DataType),
}

impl Encoded {
    /// The array that has an item for each row.
    pub fn rows(&self) -> &ArrayRef {
        let (Self::Plain(rows) | Self::Dictionary { codes: rows, .. } | Self::Narrow(rows, _)) = self;
        rows
    }

    fn with_rows(&self, rows: ArrayRef) -> Self {
        match self {
            Self::Plain(_) => Self::Plain(rows),
            Self::Dictionary { entries, .. } => {
                Self::Dictionary { codes: rows, entries: Arc::clone(entries) }
            }
            Self::Narrow(_, data_type) => Self::Narrow(rows, data_type.clone()),
        }
    }

    pub fn data_type(&self) -> &DataType {
        match self {
            Self::Plain(values) | Self::Dictionary { entries: values, .. } => values.data_type(),
            Self::Narrow(_, data_type) => data_type,
        }
    }

    pub fn slice(&self, start: usize, rows: usize) -> Self {
        if rows == self.rows().len() { self.clone() } else { self.with_rows(self.rows().slice(start, rows)) }
    }

    pub fn plain(&self) -> Result<ArrayRef> {
        Ok(match self {
            Self::Plain(values) => Arc::clone(values),
            Self::Dictionary { codes, entries } => take(entries, codes, None)?,
            Self::Narrow(values, data_type) => {
                let wide = match values.as_primitive_opt::<Int32Type>() {
                    Some(values) => values.unary::<_, Decimal128Type>(i128::from),
                    None => values.as_primitive::<Int64Type>().unary(i128::from),
                };
                Arc::new(wide.with_data_type(data_type.clone()))
            }
        })
    }

    /// The rows that `filter` passes, or all.
    pub fn selected(&self, filter: Option<&FilterPredicate>) -> Result<ArrayRef> {
        filter.map_or_else(|| self.plain(), |filter| self.with_rows(filter.filter(self.rows())?).plain())
    }
}

/// For each of `codes` that is `wanted`, whether its entry `passes`. The bit of any other row or of a NULL is arbitrary.
pub(super) fn looked_up(
    codes: &dyn Array,
    passes: &[bool],
    wanted: Option<&BooleanBuffer>,
) -> Option<BooleanBuffer> {
    macro_rules! look_up {
        ($arrow:ty) => {
            Some(tested(codes.as_primitive::<$arrow>().values(), wanted, |code| {
                passes.get(code.as_usize()) == Some(&true)
            }))
        };
    }
    downcast_integer!(codes.data_type() => (look_up), _ => None)
}
