//! What Native and RowBinary share. Both hold values as ClickHouse does in memory, one by columns and one by rows.

mod column;
mod source;

pub(super) use column::{Column, NULL_MEMBER, Shape, block_of, written_types};
pub(super) use source::{Source, put_string};
