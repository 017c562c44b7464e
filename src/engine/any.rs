//! A table of whichever engine.

use std::sync::Arc;
use std::time::Duration;

use datafusion::catalog::TableProvider;
use datafusion::logical_expr::Expr;

use super::buffer::Buffer;
use super::insert::Insert;
use super::memory::Memory;
use super::merge_tree::MergeTree;
use super::merge_tree::alter::{Edit, EditKind, alter_and_warn};
use super::provider::{Mutation, View};
use super::{Log, Null};
use crate::error::{Result, bail};
use crate::functions::Operand;
use crate::schema::Definition;
use crate::schema::settings::SettingsChange;

#[derive(Clone, Debug)]
pub(crate) enum AnyTable {
    MergeTree(Arc<MergeTree>),
    Log(Arc<Log>),
    Memory(Arc<Memory>),
    Null(Arc<Null>),
    Buffer(Arc<Buffer>),
}

impl AnyTable {
    /// `None` for a provider that is not one of ours.
    pub fn of(provider: &Arc<dyn TableProvider>) -> Option<Self> {
        let any = || Arc::clone(provider) as Arc<dyn std::any::Any + Send + Sync>;
        let found = any().downcast().map(Self::MergeTree).or_else(|_| any().downcast().map(Self::Log));
        let found = found
            .or_else(|_| any().downcast().map(Self::Memory))
            .or_else(|_| any().downcast().map(Self::Null));
        found.or_else(|_| any().downcast().map(Self::Buffer)).ok()
    }

    /// With the settings that are this catalog's own.
    pub fn shown_definition(&self) -> Definition {
        let mut definition = self.definition().clone();
        self.parts().into_iter().for_each(|parts| {
            SettingsChange::Modify(parts.table.link.clone()).apply(&mut definition.settings)
        });
        definition
    }

    pub fn provider(self) -> Arc<dyn TableProvider> {
        match self {
            Self::MergeTree(table) => table,
            Self::Log(table) => table,
            Self::Memory(table) => table,
            Self::Null(table) => table,
            Self::Buffer(table) => table,
        }
    }

    pub fn view(&self) -> &View {
        match self {
            Self::MergeTree(table) => &table.view,
            Self::Log(table) => &table.view,
            Self::Memory(table) => &table.view,
            Self::Null(table) => &table.view,
            Self::Buffer(table) => &table.view,
        }
    }

    pub fn definition(&self) -> &Definition {
        self.view().storage.definition()
    }

    /// What keeps its rows, if they are in parts.
    pub fn parts(&self) -> Option<&Arc<MergeTree>> {
        match self {
            Self::MergeTree(table) => Some(table),
            Self::Log(table) => Some(&table.parts),
            _ => None,
        }
    }

    pub async fn insert(&self, insert: Insert) -> Result<u64> {
        self.view().insert(insert).await
    }

    /// Gives the number of rows that matched. A delete only masks the rows of parts.
    pub async fn mutate(
        &self,
        condition: Expr,
        assignments: Option<Vec<(String, Operand)>>,
        text: String,
    ) -> Result<u64> {
        let now = self.view().storage.environment().now();
        match self {
            Self::MergeTree(handle) => {
                handle.table.snapshot_within(Duration::ZERO).await?;
                let table = handle.table.current()?;
                let definition = &table.schema.definition;
                let kind = if assignments.is_none() {
                    EditKind::Mask(condition)
                } else {
                    EditKind::Mutate(Mutation::new(definition, condition, assignments, now)?)
                };
                alter_and_warn(&table, definition, &[Edit { kind, partition_id: None, text }]).await
            }
            Self::Memory(table) => {
                table.mutate(vec![Mutation::new(self.definition(), condition, assignments, now)?]).await
            }
            _ => bail!(Unsupported, "a {} table takes no UPDATE or DELETE", self.definition().engine_name()),
        }
    }

    /// A Buffer loses only the rows that it holds.
    pub async fn delete_all(&self) -> Result<()> {
        match self {
            Self::MergeTree(table) => table.delete_all().await,
            Self::Log(table) => table.delete_all().await,
            Self::Memory(table) => table.delete_all().await,
            Self::Null(_) => Ok(()),
            Self::Buffer(table) => table.discard().await,
        }
    }
}
