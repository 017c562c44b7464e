//! `ALTER TABLE` and `DELETE FROM`.

use std::sync::Arc;

use super::Execution;
use crate::catalog::TableName;
use crate::engine::AnyTable;
use crate::engine::memory::Mutation;
use crate::error::{Result, bail};
use crate::schema::{Columns, Definition, EngineKind};
use crate::sql::parse::Alteration;

fn altered(old: &Definition, alterations: &[Alteration]) -> Result<Definition> {
    let (mut new, mut columns, engine) = (old.clone(), old.columns.to_vec(), old.engine.name());
    let has_parts = old.engine == EngineKind::MergeTree || old.engine.is_log();
    for alteration in alterations {
        let exists = |name: &str| columns.iter().any(|column| column.name == name);
        match alteration {
            Alteration::AddColumn { column, is_lenient: true } if exists(&column.name) => {}
            Alteration::AddColumn { column, .. } => {
                new.last_column_id =
                    old.columns.iter().map(|column| column.id).fold(new.last_column_id, u32::max) + 1;
                columns.push(column.with_id(new.last_column_id));
            }
            Alteration::DropColumn { .. } if has_parts => {
                bail!(Unsupported, "DROP COLUMN is not supported on a {engine} table")
            }
            Alteration::DropColumn { name, is_lenient: false } if !exists(name) => {
                bail!(Invalid, "there is no column {name}")
            }
            Alteration::DropColumn { name, .. } => {
                new.last_column_id =
                    old.columns.iter().map(|column| column.id).fold(new.last_column_id, u32::max);
                columns.retain(|column| column.name != *name);
            }
            Alteration::ModifySettings(changes) if old.engine == EngineKind::Memory => {
                new.set(changes.iter().cloned())
            }
            Alteration::ModifySettings(_) => {
                bail!(Unsupported, "MODIFY SETTING is not supported on a {engine} table")
            }
        }
    }
    new.columns = Columns::new(columns)?;
    // Old parts are not rewritten, so one value has to stand for all their rows.
    for added in new
        .columns
        .iter()
        .filter(|column| has_parts && column.is_stored() && old.columns.find(&column.name).is_err())
    {
        if new.columns.constant_default(added)?.is_none() || added.name.contains('.') {
            bail!(
                Unsupported,
                "a {engine} table can add a column only with a constant default, and outside a Nested"
            );
        }
    }
    Ok(new)
}

impl Execution<'_> {
    pub(super) async fn alter(&self, name: &TableName, alterations: &[Alteration]) -> Result<()> {
        if !name.is_temporary() {
            return self.database.redefine(name, |old| altered(old, alterations)).await;
        }
        let table = self.table(name).await?;
        if let (AnyTable::Memory(memory), new) = (&table, Arc::new(altered(table.definition(), alterations)?))
        {
            memory.redefined(Arc::clone(&new), false)?;
            self.session.temporary.lock().insert(name.table.clone(), memory.redefined(new, true)?);
        }
        Ok(())
    }

    pub(super) async fn mutate(&self, name: &TableName, mutations: Vec<Mutation>) -> Result<()> {
        match self.table(name).await? {
            AnyTable::Memory(memory) => memory.mutate(mutations).await,
            other => bail!(
                Unsupported,
                "ALTER ... UPDATE and DELETE are not supported on a {} table",
                other.definition().engine.name()
            ),
        }
    }
}
