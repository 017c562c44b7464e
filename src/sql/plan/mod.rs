//! Builds DataFusion's plan of a query whose names have been resolved. Nothing here reads a table or knows the syntax.

mod arrange;
mod columns;
mod correlated;
mod derived;
mod empty_groups;
mod fill;
mod filled;
mod filler;
mod matching;
mod result;
mod select;
mod sets;
mod source;
mod steps;

pub(super) use arrange::{Arrangement, Output, Slice};

pub(super) use correlated::is_plain;
pub(super) use derived::{Computation, Derived, Stage};
pub(super) use fill::{Fill, FilledKey};
pub(super) use matching::{Matching, Nearest};
pub(super) use result::{columns_of, structure_of};
pub(super) use select::{Located, Select};
pub(super) use sets::{common_structure, conformed, set_operation, union_all};
pub(super) use source::{Join, Source, has_empty_gaps, scanned_field};
pub(super) use steps::{elements_type, project, sort_keys};
