//! ClickHouse's types: their names, their Arrow form, their text, and conversions between them.
//!
//! `scalar` has what each type knows of itself. The files beside it hold the rules that types share, and
//! those of Array, Tuple and Map.

mod aggregates;
mod aggregation;
mod arrays;
mod arrow;
mod arrow_field;
mod builder;
mod capacity;
mod cast;
mod check;
mod column_type;
mod combinators;
mod common;
mod convert;
mod datum;
mod datum_columns;
mod infer;
pub(crate) mod integers;
mod interval;
pub(crate) mod json;
mod json_parse;
mod json_paths;
mod json_print;
mod json_type;
mod keyed_state;
pub(crate) mod mixed;
mod name;
pub(crate) mod native;
mod numbers;
mod overflow;
mod parse;
mod random;
mod range;
mod scalar;
mod sketch;
mod sliding;
mod state;
mod state_rules;
mod storable;
mod subcolumn;
mod text;
pub(crate) mod time;
mod value;
pub(crate) mod wide;
mod wide_convert;

pub(crate) use aggregation::{Aggregation, Combinator, Combined, Reducer};
pub(crate) use arrays::{
    any_null, batch_of, byte_size, compacted, disassemble, has_runs, in_step, item_of, map_children, owned,
    plain_type, rows_size, sliced,
};
pub(crate) use arrow::stored_field;
pub(crate) use arrow_field::{
    declared_name, default_of_field, has_fixed_list, parse_arrow_field, with_inherited_nulls,
};
pub(crate) use builder::ColumnBuilder;
pub(crate) use capacity::dictionary_capacity;
pub(crate) use cast::cast;
pub(crate) use check::{admitted, check_range};
pub(crate) use column_type::{ColumnType, Element, Int, Kind};
pub(crate) use common::common_type;
pub(crate) use convert::{convert, is_convertible, is_lossless, is_widening};
pub(crate) use datum::{Datum, put_varint, take_varint};
pub(crate) use integers::{AnyInt, with_integer_type};
pub(crate) use overflow::Overflow;
pub(crate) use random::RandomValues;
pub(crate) use scalar::Style;
pub(crate) use sketch::{Digest, DistinctSample};
pub(crate) use sliding::SlidingState;
pub(crate) use state::States;
pub(crate) use storable::{is_unknown_to_first_release, why_unstorable};
pub(crate) use subcolumn::{Accessor, Subcolumn};
pub(crate) use text::{Speller, json_string};
pub(crate) use time::Zone;
pub(crate) use value::Value;
