//! A table of whichever engine.

use std::sync::Arc;

use datafusion::catalog::TableProvider;

use super::buffer::Buffer;
use super::insert::Insert;
use super::memory::Memory;
use super::merge_tree::MergeTree;
use super::provider::{Latest, View};
use super::{Log, Null};
use crate::error::Result;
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
    /// The table that `provider` is, as it is defined now. `None` for a provider that is not one of ours.
    pub fn of(provider: &Arc<dyn TableProvider>) -> Option<Self> {
        (provider.downcast_ref::<MergeTree>().map(|table| Self::MergeTree(table.successor())))
            .or_else(|| {
                provider.downcast_ref::<Log>().map(|table| Self::Log(Log::of(table.parts.successor())))
            })
            .or_else(|| provider.downcast_ref::<Memory>().map(|table| Self::Memory(table.successor())))
            .or_else(|| provider.downcast_ref::<Null>().map(|table| Self::Null(table.successor())))
            .or_else(|| provider.downcast_ref::<Buffer>().map(|table| Self::Buffer(table.successor())))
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

    pub fn latest(&self) -> &Arc<Latest> {
        match self {
            Self::MergeTree(table) => &table.live.latest,
            Self::Log(table) => &table.live.latest,
            Self::Memory(table) => &table.live.latest,
            Self::Null(table) => &table.live.latest,
            Self::Buffer(table) => &table.live.latest,
        }
    }

    /// Under the definition that it had when it was looked up, which one statement keeps to.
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
        Ok(self.view().insert(insert).await?.rows)
    }

    /// A Buffer loses only the rows that it holds.
    pub async fn delete_all(&self) -> Result<()> {
        match self {
            Self::MergeTree(table) => table.delete_all().await,
            Self::Log(table) => table.delete_all().await,
            Self::Memory(table) => table.delete_all().await,
            Self::Null(_) => Ok(()),
            Self::Buffer(table) => table.discard().await.map(drop),
        }
    }
}
