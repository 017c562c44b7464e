//! Reads granules of parts, once it is known which.

mod merged;

mod ranges;
mod reading;
mod rejected;
mod sizes;
mod slot;
mod source;
mod task;
mod tightened;

pub(crate) use merged::{merge_streams, merge_task_rows, read_merged};

pub(crate) use ranges::PartRanges;
pub(crate) use reading::{Reading, fields_of};
pub(crate) use rejected::Repeatable;
pub(crate) use slot::batches;
pub(crate) use source::{Source, readable_subcolumns};
pub(crate) use task::Task;
pub(crate) use tightened::{JoinFilter, Tightened};
