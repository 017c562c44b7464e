//! Reads granules of parts, once it is known which.

mod merged;

mod reading;
mod sizes;
mod source;
mod task;
mod tightened;

pub(crate) use merged::{merge_streams, merge_task_rows, read_merged};

pub(crate) use reading::{Reading, fields_of};
pub(crate) use source::Source;
pub(crate) use task::{PartRanges, Task};
pub(crate) use tightened::Tightened;
