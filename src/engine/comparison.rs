//! An integer column against a constant, with the processor's widest instructions.

use datafusion::arrow::array::{Array, BooleanArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use fearless_simd::{Level, dispatch};

use crate::types::integers;

#[derive(Clone, Copy, Debug)]
pub(super) struct Comparison {
    /// Both belong to the range.
    bounds: [i128; 2],
    is_outside: bool,
}

#[inline(always)]
fn within<T: Copy + Ord>(values: &[T], [low, high]: [T; 2]) -> Vec<u64> {
    let (whole, rest) = values.as_chunks::<64>();
    let mut words = Vec::with_capacity(whole.len() + 1);
    for chunk in whole {
        let mut word = 0;
        for (bit, value) in chunk.iter().enumerate() {
            word |= u64::from((low <= *value) & (*value <= high)) << bit;
        }
        words.push(word);
    }
    words.push(rest.iter().rev().fold(0, |word, value| word << 1 | u64::from((low..=high).contains(value))));
    words
}

impl Comparison {
    /// `None` for any other expression. Both sides have one type.
    pub fn of(filter: &Expr) -> Option<Self> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = filter else { return None };
        let constant = left.try_as_col().and(right.as_literal()).filter(|constant| !constant.is_null())?;
        let value = *integers::read(&constant.to_array().ok()?).ok()?.first()?;
        let (bounds, is_outside) = match op {
            Operator::Eq | Operator::NotEq => ([value, value], *op == Operator::NotEq),
            Operator::LtEq | Operator::Gt => ([i128::MIN, value], *op == Operator::Gt),
            Operator::GtEq | Operator::Lt => ([value, i128::MAX], *op == Operator::Lt),
            _ => return None,
        };
        Some(Self { bounds, is_outside })
    }

    /// `None` for a type that it does not take.
    pub fn test(&self, values: &dyn Array) -> Option<BooleanArray> {
        let data = values.to_data();
        macro_rules! test {
            ($native:ty) => {{
                let bounds = self.bounds.map(|bound| bound.clamp(<$native>::MIN.into(), <$native>::MAX.into()) as $native);
                dispatch!(Level::new(), _ => within(&data.buffer::<$native>(0)[..data.len()], bounds))
            }};
        }
        let words = match values.data_type() {
            DataType::Int8 => test!(i8),
            DataType::Int16 => test!(i16),
            DataType::Int32 | DataType::Date32 => test!(i32),
            DataType::Int64 | DataType::Timestamp(..) => test!(i64),
            DataType::UInt8 => test!(u8),
            DataType::UInt16 => test!(u16),
            DataType::UInt32 => test!(u32),
            DataType::UInt64 => test!(u64),
            _ => return None,
        };
        let words: Vec<u64> =
            words.into_iter().map(|word| if self.is_outside { !word } else { word }.to_le()).collect();
        Some(BooleanArray::new(BooleanBuffer::new(words.into(), 0, values.len()), values.nulls().cloned()))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::{AsArray, Int16Array, RecordBatch};
    use datafusion::logical_expr::{binary_expr, ident, lit};

    use super::*;
    use crate::functions::evaluate;

    #[test]
    fn it_agrees_with_datafusion() -> crate::Result<()> {
        let values: Int16Array =
            (-70..70).chain([i16::MIN, i16::MAX]).map(|value| (value % 7 != 0).then_some(value)).collect();
        let rows = RecordBatch::try_from_iter([("x", Arc::new(values.slice(3, 139)) as _)])?;
        for op in [Operator::Eq, Operator::NotEq, Operator::Lt, Operator::LtEq, Operator::Gt, Operator::GtEq]
        {
            for constant in [i16::MIN, -1, 62, i16::MAX] {
                let filter = binary_expr(ident("x"), op, lit(constant));
                let found = Comparison::of(&filter).and_then(|comparison| comparison.test(rows.column(0)));
                assert_eq!(found.as_ref(), Some(evaluate(&filter, &rows)?.as_boolean()), "{filter}");
            }
        }
        Ok(())
    }
}
