//! A column against a few constants, with the processor's widest instructions.

use datafusion::arrow::array::{Array, AsArray, BooleanArray, MAX_INLINE_VIEW_LEN, make_view};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use fearless_simd::{Level, dispatch};

use crate::types::{AnyInt, integers, with_integer_type};

/// Each range takes a pass over the values. Beyond this many, a hash set is faster.
const MAX_RANGES: usize = 8;

/// A short string counts as the integer that is its view.
#[derive(Clone, Debug)]
pub(crate) struct Comparison {
    /// Both ends belong to each.
    ranges: Vec<[AnyInt; 2]>,
    is_outside: bool,
}

/// Sets the bit of each value that is in the range.
#[inline(always)]
fn set_in_range<T: Copy + Ord>(values: &[T], [low, high]: [T; 2], words: &mut [u64]) {
    let (whole, rest) = values.as_chunks::<64>();
    for (chunk, bits) in whole.iter().zip(&mut *words) {
        let mut word = 0;
        for (bit, value) in chunk.iter().enumerate() {
            word |= u64::from((low <= *value) & (*value <= high)) << bit;
        }
        *bits |= word;
    }
    words[whole.len()] |=
        rest.iter().rev().fold(0, |word, value| word << 1 | u64::from((low..=high).contains(value)));
}

/// As [`set_in_range`], for one wide value.
#[inline(always)]
fn set_equal(values: &[i128], wanted: i128, words: &mut [u64]) {
    for (chunk, bits) in values.chunks(64).zip(words) {
        *bits |=
            chunk.iter().enumerate().fold(0, |word, (bit, value)| word | u64::from(*value == wanted) << bit);
    }
}

#[inline(always)]
fn less<T: Copy + Ord>(left: &[T], right: &[T]) -> Vec<u64> {
    let word = |left: &[T], right: &[T]| {
        left.iter()
            .zip(right)
            .enumerate()
            .fold(0_u64, |word, (bit, (left, right))| word | u64::from(left < right) << bit)
            .to_le()
    };
    let ((left, left_rest), (right, right_rest)) = (left.as_chunks::<64>(), right.as_chunks::<64>());
    let mut words = vec![word(left_rest, right_rest); left.len() + 1];
    for (bits, (left, right)) in words.iter_mut().zip(left.iter().zip(right)) {
        *bits = word(left, right);
    }
    words
}

/// `left op right`, for two columns of one type. `None` for what it does not take.
pub(super) fn compare_columns(left: &dyn Array, op: Operator, right: &dyn Array) -> Option<BooleanArray> {
    let (lesser, greater, is_negated) = match op {
        _ if left.data_type() != right.data_type() => return None,
        Operator::Lt | Operator::GtEq => (left, right, op == Operator::GtEq),
        Operator::Gt | Operator::LtEq => (right, left, op == Operator::LtEq),
        _ => return None,
    };
    let words = with_integer_type!(left.data_type(), T => {
        let [lesser, greater] = [lesser, greater].map(|side| &side.as_primitive::<T>().values()[..]);
        dispatch!(Level::new(), _ => less(lesser, greater))
    }, return None);
    let is_less = BooleanBuffer::new(words.into(), 0, left.len());
    Some(BooleanArray::new(
        if is_negated { !&is_less } else { is_less },
        NullBuffer::union(left.nulls(), right.nulls()),
    ))
}

fn integer(constant: &Expr, is_equality: bool) -> Option<AnyInt> {
    match constant.as_literal().filter(|constant| !constant.is_null())? {
        ScalarValue::Utf8View(Some(text)) => (is_equality && text.len() <= MAX_INLINE_VIEW_LEN as usize)
            .then(|| make_view(text.as_bytes(), 0, 0) as AnyInt),
        other => integers::read(&other.to_array().ok()?).ok()?.pop(),
    }
}

impl Comparison {
    /// `None` for any other expression. The column and its constants have one type.
    pub fn of(filter: &Expr) -> Option<Self> {
        Some(Self::with_column(filter)?.0).filter(|comparison| comparison.ranges.len() <= MAX_RANGES)
    }

    /// The positions at which `flags` are set. `None` if they are in too many runs.
    pub(super) fn of_flags(flags: &BooleanBuffer) -> Option<Self> {
        let runs = |flags: &BooleanBuffer| {
            Vec::from_iter(
                flags.set_slices().take(MAX_RANGES).map(|(start, end)| [start as AnyInt, end as AnyInt - 1]),
            )
        };
        let (set, unset) = (runs(flags), runs(&!flags));
        let is_outside = unset.len() < set.len();
        Some(Self { ranges: if is_outside { unset } else { set }, is_outside })
            .filter(|own| own.ranges.len() <= MAX_RANGES / 2)
    }

    fn with_column(filter: &Expr) -> Option<(Self, &Column)> {
        let (column, ranges, is_outside) = match filter {
            Expr::InList(list) if list.list.len() <= MAX_RANGES => {
                let ranges = list.list.iter().map(|constant| Some([integer(constant, true)?; 2]));
                (list.expr.try_as_col()?, ranges.collect::<Option<_>>()?, list.negated)
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
                let ((left, column), (right, other)) = (Self::with_column(left)?, Self::with_column(right)?);
                let are_alike = column == other && !left.is_outside && !right.is_outside;
                (column, are_alike.then(|| [left.ranges, right.ranges].concat())?, false)
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                let value = integer(right, matches!(op, Operator::Eq | Operator::NotEq))?;
                let range = match op {
                    Operator::Eq | Operator::NotEq => [value, value],
                    Operator::Lt => [AnyInt::MIN, value.checked_sub(1)?],
                    Operator::LtEq => [AnyInt::MIN, value],
                    Operator::Gt => [value.checked_add(1)?, AnyInt::MAX],
                    Operator::GtEq => [value, AnyInt::MAX],
                    _ => return None,
                };
                (left.try_as_col()?, vec![range], *op == Operator::NotEq)
            }
            _ => return None,
        };
        Some((Self { ranges, is_outside }, column))
    }

    /// Whether every integer from `least` to `greatest` is sure to pass.
    pub fn holds_throughout(&self, [least, greatest]: [AnyInt; 2]) -> bool {
        match self.is_outside {
            false => self.ranges.iter().any(|[low, high]| *low <= least && greatest <= *high),
            true => self.ranges.iter().all(|[low, high]| greatest < *low || *high < least),
        }
    }

    /// Whether no integer from `least` to `greatest` can pass.
    pub fn fails_throughout(&self, bounds: [AnyInt; 2]) -> bool {
        Self { ranges: self.ranges.clone(), is_outside: !self.is_outside }.holds_throughout(bounds)
    }

    /// The share of the integers from `least` to `greatest` that pass all of `comparisons`.
    pub fn share<'a>(comparisons: impl Iterator<Item = &'a Self>, [least, greatest]: [AnyInt; 2]) -> f64 {
        let width = |[low, high]: [AnyInt; 2]| (high as f64 - low as f64 + 1.0).max(0.0);
        let within =
            |[low, high]: [AnyInt; 2], bounds: [AnyInt; 2]| [low.max(bounds[0]), high.min(bounds[1])];
        let (spans, others): (Vec<_>, Vec<_>) =
            comparisons.partition(|own| !own.is_outside && own.ranges.len() == 1);
        let span = spans.iter().fold([least, greatest], |span, own| within(own.ranges[0], span));
        let of_span = |own: &&Self| {
            let inside = (own.ranges.iter().map(|range| width(within(*range, span))).sum::<f64>()
                / width(span).max(1.0))
            .min(1.0);
            if own.is_outside { 1.0 - inside } else { inside }
        };
        width(span) / width([least, greatest]).max(1.0) * others.iter().map(of_span).product::<f64>()
    }

    /// `None` for a type that it does not take.
    pub fn test(&self, values: &dyn Array) -> Option<BooleanArray> {
        let (data, mut words) = (values.to_data(), vec![0; values.len() / 64 + 1]);
        for &[low, high] in &self.ranges {
            macro_rules! test {
                ($native:ty) => {{
                    let bounds = [low.max(<$native>::MIN.into()), high.min(<$native>::MAX.into())];
                    if bounds[0] <= bounds[1] {
                        let (values, bounds) = (&data.buffer::<$native>(0)[..data.len()], bounds.map(|bound| bound as $native));
                        dispatch!(Level::new(), _ => set_in_range(values, bounds, &mut words))
                    }
                }};
            }
            match values.data_type() {
                DataType::Int8 => test!(i8),
                DataType::Int16 => test!(i16),
                DataType::Int32 | DataType::Date32 => test!(i32),
                DataType::Int64 | DataType::Timestamp(..) => test!(i64),
                DataType::UInt8 => test!(u8),
                DataType::UInt16 => test!(u16),
                DataType::UInt32 => test!(u32),
                DataType::UInt64 => test!(u64),
                DataType::Decimal128(..) => test!(i128),
                DataType::Utf8View => {
                    dispatch!(Level::new(), _ => set_equal(&data.buffer(0)[..data.len()], low, &mut words))
                }
                _ => return None,
            }
        }
        words.iter_mut().for_each(|word| *word = if self.is_outside { !*word } else { *word }.to_le());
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
