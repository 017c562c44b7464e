//! The `system` database. Each table is made afresh when a query reads it.

mod derived;
mod disks;
mod listing;
mod parts;
mod provider;
mod tables;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;

use super::{Database, TableName};
use crate::engine::AnyTable;
use crate::engine::merge_tree::MergeTree;
use crate::engine::merge_tree::manifest::Manifest;
use crate::error::{ErrorKind, Result, error};
use crate::schema::TableSchema;

pub(crate) use listing::{Cell, build, listing};
pub(crate) use provider::table;

pub(super) const NAMES: [&str; 15] = [
    "columns",
    "data_skipping_indices",
    "databases",
    "detached_parts",
    "disks",
    "merges",
    "mutations",
    "one",
    "part_log",
    "parts",
    "parts_columns",
    "projection_parts",
    "projections",
    "storage_policies",
    "tables",
];

/// A table of any engine, and its parts if it has any.
struct Named {
    name: TableName,
    table: AnyTable,
    parts: Option<Listed>,
}

/// A table's parts as they are now.
struct Listed {
    name: TableName,
    engine: Arc<MergeTree>,
    state: Arc<Manifest>,
}

impl Listed {
    fn schema(&self) -> &TableSchema {
        &self.engine.table.schema
    }
}

async fn named(
    database: &Database,
    names: Vec<TableName>,
    temporary: Vec<(TableName, AnyTable)>,
) -> Result<Vec<Named>> {
    let mut tables: Vec<_> =
        temporary.into_iter().map(|(name, table)| Named { name, table, parts: None }).collect();
    for name in names {
        let open = async {
            let table = database.table(&name).await?;
            let parts = match table.parts().cloned() {
                Some(engine) => {
                    Some(Listed { name: name.clone(), state: engine.table.snapshot().await?, engine })
                }
                None => None,
            };
            Ok::<_, crate::Error>(Named { name: name.clone(), table, parts })
        };
        match open.await {
            Ok(table) => tables.push(table),
            // Another process has just dropped it.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => {
                return Err(error.at(format_args!("detach {name}, or leave it out with WHERE table != ...")));
            }
        }
    }
    Ok(tables)
}

/// The MergeTree tables.
fn listed(tables: Vec<Named>) -> Vec<Listed> {
    tables
        .into_iter()
        .filter(|named| matches!(named.table, AnyTable::MergeTree(_)))
        .filter_map(|named| named.parts)
        .collect()
}

/// The rows of the system table `name`, as far as they are about the tables `names`.
async fn rows(
    database: &Database,
    name: &str,
    names: Vec<TableName>,
    temporary: Vec<(TableName, AnyTable)>,
) -> Result<RecordBatch> {
    let named = named(database, names, temporary);
    match name {
        "one" => listing!(for dummy in [false]; "dummy" "UInt8" dummy,),
        "databases" => listing!(for name in database.state().await?.database_names(); "name" "String" name,),
        "tables" => tables::tables(&named.await?),
        "columns" => tables::columns(&named.await?).await,
        "parts" => parts::parts(&listed(named.await?)),
        "parts_columns" => parts::parts_columns(&listed(named.await?)).await,
        "detached_parts" => parts::detached_parts(&listed(named.await?)),
        "mutations" => parts::mutations(&listed(named.await?)),
        "data_skipping_indices" => derived::indexes(&listed(named.await?)),
        "projections" => derived::projections(&listed(named.await?)),
        "projection_parts" => derived::projection_parts(&listed(named.await?)),
        "disks" => disks::disks(database),
        "storage_policies" => disks::storage_policies(&database.0.environment.storage),
        "part_log" => parts::part_log(&listed(named.await?)),
        "merges" => parts::merges(&listed(named.await?), database.0.environment.now()),
        _ => Err(error!(NotFound, "there is no table system.{name}").named("UNKNOWN_TABLE")),
    }
}
