//! The changes to a table that the catalog has a part in.

use std::sync::Arc;
use std::time::Duration;

use super::database::Database;
use super::name::TableName;
use crate::engine::AnyTable;
use crate::engine::merge_tree::alter::{Edit, alter, settle_move};
use crate::engine::merge_tree::manifest::{Change, Manifest};
use crate::error::{Result, error};
use crate::schema::Definition;
use crate::storage::Durability;

impl Database {
    /// As [`Self::table`], with the latest definition of all.
    pub(crate) async fn latest_table(&self, name: &TableName) -> Result<AnyTable> {
        let id = self.latest_state().await?.attached(name)?;
        self.table_log(id).await?.state_within(Duration::ZERO).await?;
        self.table(name).await
    }

    /// Gives `table`, which is called `name`, the definition `new`, and makes `edits` to its parts.
    pub(crate) async fn redefine(
        &self,
        name: &TableName,
        table: &AnyTable,
        new: Arc<Definition>,
        edits: &[Edit],
    ) -> Result<()> {
        let id = self.state().await?.attached(name)?;
        for (_, open) in self.0.open.list(|open| open == id).await {
            // Rows leave under the columns that they came with.
            for buffer in open.buffers() {
                buffer.flush().await?;
            }
        }
        if let Some(parts) = table.parts() {
            alter(&parts.table, &new, edits).await?;
        } else {
            new.check()?;
            // A definition that its rows cannot take must not be committed.
            if let AnyTable::Memory(memory) = table {
                memory.redefined(Arc::clone(&new), false)?;
            }
            let alter = |state: &Manifest| match *state.current_definition()? == *table.definition() {
                true => Ok(Some(vec![Change::Alter(Arc::clone(&new))])),
                false => Err(error!(Aborted, "another statement has just changed the table")),
            };
            self.table_log(id).await?.commit(Durability::Synced, alter).await?;
        }
        // The change stands, and the next use of the table takes it up if this fails.
        _ = self.table_by_id(id, None).await;
        Ok(())
    }

    /// Ends the moves to other tables that crashed processes began.
    pub(super) async fn settle_moves(&self, table: &AnyTable) -> Result<()> {
        let Some(source) = table.parts().map(|parts| &parts.table) else { return Ok(()) };
        for (write, destination) in
            source.log.state().stalled_moves(source.log.now()).into_iter().filter(|_| !source.is_read_only())
        {
            settle_move(source, write, &self.home(destination, None).await?.log).await?;
        }
        Ok(())
    }
}
