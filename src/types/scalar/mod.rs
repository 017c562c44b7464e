//! The types that have no others inside. Each implements [`Scalar`], and has a line in the list here.

mod buffers;
mod definition;
mod digits;

pub(super) mod arrow;
pub(super) mod bfloat16;
pub(super) mod boolean;
pub(super) mod date;
pub(super) mod date_time;
pub(super) mod decimal;
pub(super) mod enumeration;
pub(super) mod float;
pub(super) mod integer;
pub(super) mod interval;
pub(super) mod ip;
pub(super) mod json;
pub(super) mod mixed;
pub(super) mod nothing;
pub(super) mod state;
pub(super) mod string;
pub(super) mod time_of_day;
pub(super) mod uuid;
pub(super) mod wide;

pub(super) use buffers::{Buffers, Given};
pub(crate) use definition::Style;
pub(super) use definition::{Argument, Conversion, Scalar, Values};
pub(super) use digits::put_integer;

/// Makes the two macros that reach the list. They expand to a `match` and to plain calls, so a loop over
/// values pays for no dynamic call.
macro_rules! scalar_types {
    ($($kind:pat => $module:ident::$type:ident $(($($field:expr),+))?,)+) => {
        /// `with_scalar!(kind, scalar => body, other)` is `body` with `scalar` as the [`Scalar`] of `kind`,
        /// or `other` if that has types inside.
        macro_rules! with_scalar {
            ($of:expr, $scalar:ident => $body:expr, $other:expr) => {
                match $of {
                    $($kind => {
                        let $scalar = $crate::types::scalar::$module::$type $(($($field),+))?;
                        $body
                    })+
                    Kind::Array(_) | Kind::Tuple(_) | Kind::Map(_) => $other,
                }
            };
        }

        /// `find_scalar!(T => body)` is the first `Some` that `body` gives, with `T` as each type in turn.
        macro_rules! find_scalar {
            ($each:ident => $body:expr) => {
                'found: {
                    $({
                        use $crate::types::scalar::$module::$type as $each;
                        if let found @ Some(_) = $body {
                            break 'found found;
                        }
                    })+
                    None
                }
            };
        }

        pub(super) use {find_scalar, with_scalar};
    };
}

scalar_types! {
    Kind::Nothing => nothing::Nothing,
    Kind::Bool => boolean::Bool,
    Kind::Int(int) => integer::Integer(*int),
    Kind::WideInt(int) => wide::Integer(*int),
    Kind::BFloat16 => bfloat16::BFloat16,
    Kind::Float32 => float::Float32,
    Kind::Float64 => float::Float64,
    Kind::Decimal { precision, scale } => decimal::Decimal(*precision, *scale),
    Kind::WideDecimal { precision, scale } => wide::Decimal(*precision, *scale),
    Kind::String => string::Text,
    Kind::Bytes => string::Bytes,
    Kind::FixedString(bytes) => string::FixedString(*bytes),
    Kind::Date => date::Date,
    Kind::Date32 => date::Date32,
    Kind::DateTime(zone) => date_time::DateTime(zone),
    Kind::DateTime64(digits, zone) => date_time::DateTime64(*digits, zone),
    Kind::Time => time_of_day::Time(None),
    Kind::Time64(digits) => time_of_day::Time(Some(*digits)),
    Kind::Interval(unit) => interval::Interval(unit),
    Kind::Uuid => uuid::Uuid,
    Kind::Ipv4 => ip::Ipv4,
    Kind::Ipv6 => ip::Ipv6,
    Kind::Enum(names) => enumeration::Enumeration(names),
    Kind::Json(json) => json::Json(json),
    Kind::Dynamic(max_types) => mixed::Dynamic(*max_types),
    Kind::Variant(types) => mixed::Variant(types),
    Kind::State(aggregation) => state::State(aggregation),
    Kind::Arrow(data_type) => arrow::Arrow(data_type),
}
