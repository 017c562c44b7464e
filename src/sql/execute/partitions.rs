//! `ALTER TABLE` on partitions and parts.

use std::sync::Arc;

use crate::catalog::TableName;
use crate::engine::AnyTable;
use crate::engine::merge_tree::Table;
use crate::engine::merge_tree::alter::{PartCommand, Selection, change_parts, move_parts};
use crate::engine::merge_tree::part::partition_id;
use crate::error::{Result, bail, error};
use crate::schema::{Columns, Key, TableSchema};
use crate::sql::execution::Execution;
use crate::sql::parse::{PartAction, PartitionName};
use crate::storage::Millis;
use crate::syntax::Expression;
use crate::types::{ColumnType, Overflow};

fn id_of(partition: &Expression, key: &Key, now: Millis) -> Result<String> {
    let values = partition.clone().into_elements();
    if values.len() != key.types.len() {
        bail!(
            Invalid,
            "PARTITION {partition} has {} values, and the partition key has {}",
            values.len(),
            key.types.len()
        );
    }
    let array = |(value, of): (&Expression, &ColumnType)| {
        let value = Columns::default().bind(value, now)?.converted(of, Overflow::Refuse)?;
        Ok(value.value().ok_or_else(|| error!(Invalid, "it is not a constant"))?.to_array()?)
    };
    let arrays = values.iter().zip(&key.types).map(array).collect::<Result<Vec<_>>>();
    partition_id(&arrays.map_err(|error| error.at(format_args!("PARTITION {partition}")))?, &key.types)
}

pub(super) fn selection(name: &PartitionName, schema: &TableSchema, now: Millis) -> Result<Selection> {
    Ok(match name {
        PartitionName::All => Selection::All,
        PartitionName::Part(name) => Selection::Part(name.clone()),
        PartitionName::Id(id) => Selection::Partition(id.clone()),
        PartitionName::Value(value) => Selection::Partition(id_of(value, &schema.partition_key, now)?),
    })
}

/// The id of the partition that a command keeps to, if it keeps to one.
pub(super) fn partition_in(
    name: Option<&PartitionName>,
    schema: &TableSchema,
    now: Millis,
) -> Result<Option<String>> {
    match name.map(|name| selection(name, schema, now)).transpose()? {
        None | Some(Selection::All) => Ok(None),
        Some(Selection::Partition(id)) => Ok(Some(id)),
        Some(Selection::Part(_)) => bail!(Invalid, "this takes a PARTITION, and not a PART"),
    }
}

impl Execution<'_> {
    async fn parts_of(&self, name: &TableName) -> Result<Arc<Table>> {
        match self.rows_of(name).await? {
            AnyTable::MergeTree(table) => table.table.latest().await,
            other => {
                bail!(Invalid, "{name} is a {}, which has no partitions", other.definition().engine_name())
            }
        }
    }

    pub(super) async fn change_parts(
        &self,
        name: &TableName,
        actions: Vec<(PartAction, PartitionName)>,
    ) -> Result<()> {
        let (table, is_alone, mut commands) = (self.parts_of(name).await?, actions.len() == 1, vec![]);
        for (action, partition) in actions {
            let selection = selection(&partition, &table.schema, self.now)?;
            let command = match action {
                PartAction::Own(PartCommand::DropDetached) if !self.settings.sql.allow_drop_detached => {
                    bail!(Invalid, "DROP DETACHED needs allow_drop_detached = 1")
                }
                PartAction::Own(command) => command,
                PartAction::Copy { source, replaces } => {
                    PartCommand::Copy { source: self.parts_of(&source).await?, replaces }
                }
                PartAction::Move(_) if !is_alone => {
                    bail!(Unsupported, "MOVE ... TO TABLE needs an ALTER of its own")
                }
                PartAction::Move(to) => {
                    let (destination, id) =
                        (self.parts_of(&to).await?, self.database.state().await?.attached(&to)?);
                    if Arc::ptr_eq(&destination.log, &table.log)
                        || !matches!(self.table(&to).await?, AnyTable::MergeTree(_))
                    {
                        bail!(Invalid, "parts move to another table, and not to their own or to a view");
                    }
                    return move_parts(&table, &selection, &destination, id).await;
                }
            };
            commands.push((command, selection));
        }
        change_parts(&table, &commands).await
    }
}
