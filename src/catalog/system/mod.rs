//! The `system` database. Each table is made afresh when a query names it.

mod listing;
mod parts;
mod tables;

use std::sync::Arc;

use datafusion::catalog::{MemTable, TableProvider};
pub(crate) use listing::{Cell, build, listing};

use super::{Database, TableName};
use crate::engine::merge_tree::MergeTree;
use crate::engine::merge_tree::manifest::Manifest;
use crate::error::{ErrorKind, Result, error};
use crate::schema::TableSchema;

pub(super) const NAMES: [&str; 8] =
    ["columns", "databases", "merges", "one", "part_log", "parts", "parts_columns", "tables"];

/// A table as it is now.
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

async fn list(database: &Database) -> Result<Vec<Listed>> {
    let mut tables = vec![];
    for name in database.state().await?.all_tables() {
        let open = async {
            let engine = database.table(&name).await?;
            Ok::<_, crate::Error>((engine.table.snapshot().await?, engine))
        };
        match open.await {
            Ok((state, engine)) => tables.push(Listed { name, engine, state }),
            // Another process has just dropped it.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    Ok(tables)
}

pub(crate) async fn table(database: &Database, name: &str) -> Result<Arc<dyn TableProvider>> {
    let root = &database.0.root;
    let rows = match name {
        "one" => listing!(for dummy in [false]; "dummy" "UInt8" dummy,),
        "databases" => listing!(for name in database.state().await?.database_names(); "name" "String" name,),
        "tables" => tables::tables(&list(database).await?, root),
        "columns" => tables::columns(&list(database).await?).await,
        "parts" => parts::parts(&list(database).await?, root),
        "parts_columns" => parts::parts_columns(&list(database).await?).await,
        "part_log" => parts::part_log(&list(database).await?),
        "merges" => parts::merges(&list(database).await?, database.0.environment.now()),
        _ => Err(error!(NotFound, "there is no table system.{name}").named("UNKNOWN_TABLE")),
    }?;
    Ok(Arc::new(MemTable::try_new(rows.schema(), vec![vec![rows]])?))
}
