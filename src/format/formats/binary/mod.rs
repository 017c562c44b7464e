//! What Native and RowBinary share. Both hold values as ClickHouse does in memory, one by columns and one by rows.

mod column;
mod from_arrow;
mod json;
mod source;
mod to_arrow;
mod type_names;
mod values;

pub(super) use column::{Column, JsonForm, NO_MEMBER, Shape, max_types};
pub(super) use from_arrow::written_types;
pub(super) use source::{Source, put_string};
pub(super) use to_arrow::block_of;
pub(super) use values::{Values, read_value};
