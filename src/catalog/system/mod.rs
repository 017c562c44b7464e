//! The `system` database. Each table is made afresh when a query names it.

mod derived;
mod disks;
mod listing;
mod parts;
mod tables;

use std::sync::Arc;

use datafusion::catalog::{MemTable, TableProvider};
pub(crate) use listing::{Cell, build, listing};

use super::{Database, TableName};
use crate::engine::AnyTable;
use crate::engine::merge_tree::MergeTree;
use crate::engine::merge_tree::manifest::Manifest;
use crate::error::{ErrorKind, Result, error};
use crate::schema::TableSchema;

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

async fn named(database: &Database, temporary: Vec<(TableName, AnyTable)>) -> Result<Vec<Named>> {
    let mut tables: Vec<_> =
        temporary.into_iter().map(|(name, table)| Named { name, table, parts: None }).collect();
    for name in database.state().await?.all_tables() {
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
            Err(error) => return Err(error),
        }
    }
    Ok(tables)
}

/// The MergeTree tables.
async fn list(database: &Database) -> Result<Vec<Listed>> {
    let tables = named(database, vec![]).await?.into_iter();
    Ok(tables
        .filter(|named| matches!(named.table, AnyTable::MergeTree(_)))
        .filter_map(|named| named.parts)
        .collect())
}

pub(crate) async fn table(
    database: &Database,
    name: &str,
    temporary: Vec<(TableName, AnyTable)>,
) -> Result<Arc<dyn TableProvider>> {
    let rows = match name {
        "one" => listing!(for dummy in [false]; "dummy" "UInt8" dummy,),
        "databases" => listing!(for name in database.state().await?.database_names(); "name" "String" name,),
        "tables" => tables::tables(&named(database, temporary).await?),
        "columns" => tables::columns(&named(database, temporary).await?).await,
        "parts" => parts::parts(&list(database).await?),
        "parts_columns" => parts::parts_columns(&list(database).await?).await,
        "detached_parts" => parts::detached_parts(&list(database).await?),
        "mutations" => parts::mutations(&list(database).await?),
        "data_skipping_indices" => derived::indexes(&list(database).await?),
        "projections" => derived::projections(&list(database).await?),
        "projection_parts" => derived::projection_parts(&list(database).await?),
        "disks" => disks::disks(database),
        "storage_policies" => disks::storage_policies(&database.0.environment.storage),
        "part_log" => parts::part_log(&list(database).await?),
        "merges" => parts::merges(&list(database).await?, database.0.environment.now()),
        _ => Err(error!(NotFound, "there is no table system.{name}").named("UNKNOWN_TABLE")),
    }?;
    Ok(Arc::new(MemTable::try_new(rows.schema(), vec![vec![rows]])?))
}
