//! The tables that a system table describes.

use std::sync::Arc;

use crate::catalog::database::Database;
use crate::catalog::name::TableName;
use crate::engine::AnyTable;
use crate::engine::merge_tree::MergeTree;
use crate::engine::merge_tree::manifest::Manifest;
use crate::error::{ErrorKind, Result};
use crate::schema::TableSchema;

/// A table of any engine, and its parts if it has any.
pub(super) struct Named {
    pub name: TableName,
    pub table: AnyTable,
    pub parts: Option<Listed>,
}

/// A table's parts as they are now.
pub(super) struct Listed {
    pub name: TableName,
    pub engine: Arc<MergeTree>,
    pub state: Arc<Manifest>,
}

impl Listed {
    pub fn schema(&self) -> &TableSchema {
        &self.engine.table.schema
    }
}

pub(super) async fn named(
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
pub(super) fn listed(tables: Vec<Named>) -> Vec<Listed> {
    tables
        .into_iter()
        .filter(|named| matches!(named.table, AnyTable::MergeTree(_)))
        .filter_map(|named| named.parts)
        .collect()
}
