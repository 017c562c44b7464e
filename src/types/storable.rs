//! Which Arrow types a table can hold.

use datafusion::arrow::datatypes::{
    DataType, Decimal32Type, Decimal64Type, Decimal128Type, Decimal256Type, Field, TimeUnit,
    validate_decimal_precision_and_scale as check_decimal,
};

use super::arrays::{holds_any, item_of};

/// A definition holds the type as an Arrow IPC stream, whose reader refuses one that is much deeper.
const MAX_DEPTH: usize = 48;

/// Why a column cannot be of `data_type`. `None` if it can.
pub(crate) fn why_unstorable(data_type: &DataType) -> Option<&'static str> {
    fault(data_type, 0)
}

fn fault(data_type: &DataType, depth: usize) -> Option<&'static str> {
    let inside = |inner: &DataType| fault(inner, depth + 1);
    let unless = |is_valid: bool| (!is_valid).then_some("it is not a valid Arrow type");
    let is_in_runs = |values: &DataType| matches!(values, DataType::RunEndEncoded(..));
    match data_type {
        _ if depth > MAX_DEPTH => Some("it nests too deep"),
        DataType::Union(..) => Some("Parquet has no unions"),
        DataType::FixedSizeBinary(..1) | DataType::FixedSizeList(_, ..1) => {
            Some("a fixed size must be 1 or more")
        }
        DataType::Struct(fields) if fields.is_empty() => Some("Parquet has no struct without fields"),
        DataType::Decimal32(_, ..0)
        | DataType::Decimal64(_, ..0)
        | DataType::Decimal128(_, ..0)
        | DataType::Decimal256(_, ..0) => Some("Parquet has no decimal with a negative scale"),
        DataType::Decimal32(digits, scale) => unless(check_decimal::<Decimal32Type>(*digits, *scale).is_ok()),
        DataType::Decimal64(digits, scale) => unless(check_decimal::<Decimal64Type>(*digits, *scale).is_ok()),
        DataType::Decimal128(digits, scale) => {
            unless(check_decimal::<Decimal128Type>(*digits, *scale).is_ok())
        }
        DataType::Decimal256(digits, scale) => {
            unless(check_decimal::<Decimal256Type>(*digits, *scale).is_ok())
        }
        DataType::Time32(unit) => unless(*unit <= TimeUnit::Millisecond),
        DataType::Time64(unit) => unless(*unit >= TimeUnit::Microsecond),
        DataType::Struct(fields) => fields.iter().find_map(|field| inside(field.data_type())),
        DataType::Map(entries, _) => {
            let is_pair = matches!(entries.data_type(), DataType::Struct(sides) if sides.len() == 2);
            unless(is_pair && !entries.is_nullable()).or_else(|| inside(entries.data_type()))
        }
        DataType::Dictionary(key, values) => {
            unless(key.is_dictionary_key_type() && !is_in_runs(values)).or_else(|| inside(values))
        }
        DataType::RunEndEncoded(ends, values) => {
            let has_usual_fields = **ends == Field::new("run_ends", ends.data_type().clone(), false)
                && **values == Field::new("values", values.data_type().clone(), true);
            let renamed =
                "Arrow's kernels keep a run-end type only if its fields are run_ends and a nullable values";
            unless(ends.data_type().is_run_ends_type() && !is_in_runs(values.data_type()))
                .or((!has_usual_fields).then_some(renamed))
                .or_else(|| inside(values.data_type()))
        }
        other => inside(item_of(other)?.data_type()),
    }
}

/// Whether release 0.1 would misread the parts of such a column, or write them in another way.
pub(crate) fn is_unknown_to_first_release(data_type: &DataType) -> bool {
    holds_any(data_type, &|inner| match inner {
        DataType::Interval(_)
        | DataType::ListView(_)
        | DataType::LargeListView(_)
        | DataType::RunEndEncoded(..) => true,
        DataType::Dictionary(_, values) => values.is_nested(),
        _ => false,
    })
}
