//! A table of parts as a [`Storage`].

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use futures::future::BoxFuture;

use super::alter::{Edit, EditKind, HeldParts, alter_and_warn, evolve};
use super::history;
use super::insert::stage;
use super::manifest::{Change, Manifest};
use super::part::virtual_fields;
use super::scan::PartsSnapshot;
use super::table::Table;
use crate::engine::insert::{Feeders, Hold, Insert, Receipt, Staged, Staging};
use crate::engine::provider::{AsOf, Health, Mutation, QueryId, RowChange, Snapshot, Storage};
use crate::environment::Environment;
use crate::error::Result;
use crate::schema::{Column, Definition};
use crate::storage::Durability;

impl Storage for Table {
    fn definition(&self) -> &Definition {
        &self.schema.definition
    }

    fn environment(&self) -> &Environment {
        &self.environment
    }

    fn virtual_fields(&self) -> Vec<Field> {
        virtual_fields(&self.schema)
    }

    fn read(self: Arc<Self>, query: Option<QueryId>) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>> {
        Box::pin(async move {
            let snapshot = self.snapshot_for(query).await?;
            Ok(Arc::new(PartsSnapshot::new(self.under(&snapshot.current_definition()?)?, snapshot)) as _)
        })
    }

    fn read_as_of(self: Arc<Self>, version: AsOf) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>> {
        Box::pin(async move {
            let (_, state) = history::state_as_of(&self, version).await?;
            let table = self.under(&state.current_definition()?)?;
            Ok(Arc::new(PartsSnapshot::new(table, state)) as _)
        })
    }

    fn write(self: Arc<Self>, rows: Insert) -> BoxFuture<'static, Result<Receipt>> {
        Box::pin(async move { Ok(stage(&self, rows).await?.commit(&[]).await?.0) })
    }

    fn mutate(self: Arc<Self>, change: RowChange) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move {
            let (RowChange { condition, assignments, is_final, text, hold }, definition) =
                (change, &self.schema.definition);
            let kind = match assignments {
                None if is_final => EditKind::MaskKeys(condition),
                None => EditKind::Mask(condition),
                values => EditKind::Mutate(
                    Mutation::new(definition, condition, values, self.environment.now())?
                        .lightweight_if(true),
                ),
            };
            let edit = Edit { kind, partition_id: None, text };
            match hold {
                Some(hold) => Box::pin(HeldParts::of(&hold)?.change(&edit)).await,
                None => alter_and_warn(&self, definition, &[edit]).await,
            }
        })
    }

    fn truncate(self: Arc<Self>) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move {
            self.feeders.drain().await?;
            self.remove_all().await
        })
    }

    fn hold_rows(self: Arc<Self>, _: bool) -> BoxFuture<'static, Result<(Arc<dyn Snapshot>, Hold)>> {
        Box::pin(async move {
            self.feeders.drain().await?;
            let held = HeldParts::take(&self).await?;
            Ok((Arc::new(PartsSnapshot::new(self, Arc::clone(&held.snapshot))) as _, Arc::new(held) as _))
        })
    }

    fn successor(self: Arc<Self>) -> Option<Arc<dyn Storage>> {
        Some(self.current().ok().filter(|current| !Arc::ptr_eq(current, &self))?)
    }

    fn refresh(&self, at_once: bool) -> BoxFuture<'_, Result<()>> {
        let max_age = if at_once { Duration::ZERO } else { self.refresh_interval() };
        Box::pin(async move { self.log.state_within(max_age).await.map(drop) })
    }

    fn evolve(self: Arc<Self>, wanted: Vec<Column>) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move { evolve(&self, &wanted).await })
    }

    fn last_sequence(self: Arc<Self>, writer: String) -> BoxFuture<'static, Result<Option<u64>>> {
        Box::pin(async move {
            let state = self.log.state_within(Duration::ZERO).await?;
            state.current_definition().map(|_| state.writers.get(&writer).copied())
        })
    }

    fn health(&self) -> Health {
        let state = self.log.state();
        Health {
            parts: state.parts.size() as u64,
            max_parts_in_partition: state
                .partitions()
                .iter()
                .map(|parts| parts.len() as u64)
                .max()
                .unwrap_or(0),
            running_merges: self.merges.running().len() as u64,
            last_failure: self.last_failure.get(),
            ..Health::new(&self.environment)
        }
    }

    fn feeders(&self) -> Option<&Feeders> {
        Some(&self.feeders)
    }

    fn check_rows(&self, rows: &RecordBatch) -> Result<()> {
        self.rule.check(rows)
    }

    fn deduplicates(&self) -> bool {
        self.schema.settings.non_replicated_deduplication_window > 0
    }

    fn staging(self: Arc<Self>) -> Option<Arc<dyn Staging>> {
        Some(self)
    }

    fn keeps_marks(&self) -> bool {
        true
    }
}

impl Staging for Table {
    fn stage(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<Box<dyn Staged>>> {
        Box::pin(async move { Ok(Box::new(stage(&self, insert).await?) as _) })
    }
}

impl Table {
    /// `None` for an engine that keeps no parts.
    pub fn behind(storage: &Arc<dyn Storage>) -> Option<Arc<Self>> {
        (Arc::clone(storage) as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    /// Gives the number of rows that it had.
    pub(super) fn remove_all(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async move {
            let rows = AtomicU64::new(0);
            let truncate = |state: &Manifest| {
                state.current_definition()?;
                rows.store(state.parts.iter().map(|part| part.data.live_rows()).sum(), Ordering::Relaxed);
                Ok((!state.parts.is_empty() || self.deduplicates()).then(|| vec![Change::Truncate]))
            };
            self.freeing(|| async { self.log.commit(Durability::Synced, truncate).await.map(drop) }).await?;
            Ok(rows.into_inner())
        })
    }
}
