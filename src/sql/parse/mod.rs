//! From text to a [`Statement`]. The grammar of queries and expressions is in `syntax`.

mod alter;
mod backup;
mod create;
mod dispatch;
mod parser;
mod statement;
mod whole;

pub(super) use statement::{
    Alter, CatalogChange, CreateTable, Deduplicate, Derived, Engine, KillMode, NameFilter, Parsed,
    PartAction, PartitionName, RowAction, RowCommand, Rows, Show, Statement,
};
pub(super) use whole::{Context, alter_commands};
