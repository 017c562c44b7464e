//! ClickHouse's types: their names, their Arrow form, their text, and conversions between them.

mod aggregation;
mod arrow;
mod builder;
mod column_type;
mod common;
mod convert;
mod datum;
pub(crate) mod integers;
mod parse;
mod scalar;
mod sketch;
mod spread;
mod state;
mod text;
pub(crate) mod time;
mod value;

pub(crate) use aggregation::{Aggregation, Reducer};
pub(crate) use arrow::{batch_of, byte_size, compacted, owned, plain_type, rows_size, sliced, stored_field};
pub(crate) use builder::ColumnBuilder;
pub(crate) use column_type::{ColumnType, Element, Enum, Int, Kind};
pub(crate) use common::common_type;
pub(crate) use convert::{
    Overflow, cast, check_range, convert, disassemble, is_convertible, is_lossless, is_widening,
};
pub(crate) use datum::{Datum, put_varint, take_varint};
pub(crate) use integers::AnyInt;
pub(crate) use sketch::{Digest, DistinctSample};
pub(crate) use state::States;
pub(crate) use text::{Speller, Style, json_string};
pub(crate) use value::Value;
