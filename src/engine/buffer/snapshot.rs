//! A Buffer's rows and its destination's at one moment, each row once.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::union::UnionExec;
use futures::future::BoxFuture;

use super::columns::{as_own, counterpart};
use super::destination::Destination;
use super::queue::{Queue, Rows};
use crate::engine::provider::{Adapted, QueryId, Request, Snapshot, View, batches, schema_of};
use crate::error::{Result, bail};
use crate::exec::needed;
use crate::schema::Definition;

#[derive(Debug)]
pub(super) struct BufferSnapshot {
    pub queue: Arc<Queue>,
    pub definition: Arc<Definition>,
    /// `None` in front of another's provider, whose rows are fixed only by planning a scan.
    pub rows: Option<Arc<Rows>>,
}

impl Rows {
    /// Unless the destination keeps marks, no flush may be running.
    pub(super) async fn now(queue: &Queue, destination: Option<Destination>) -> Result<Arc<Self>> {
        // The buffer comes first: a row that leaves it meanwhile is then in both, and the marks tell.
        let layers = queue.contents().await?;
        let (table, state) = match &destination {
            Some(destination) => destination.read().await.map(|(table, state)| (Some(table), state))?,
            None => (None, None),
        };
        let state = state.as_deref();
        let held = layers.into_iter().flat_map(|(writer, entries)| {
            let mark = state.and_then(|state| state.writers.get(&*writer)).copied();
            entries.into_iter().filter_map(move |(sequence, key, rows)| {
                let is_repeat = key.zip(state).is_some_and(|(key, state)| state.has_key(&key));
                (Some(sequence) > mark && !is_repeat).then_some(rows)
            })
        });
        Ok(Arc::new(Self { held: held.collect(), destination: destination.zip(table) }))
    }
}

impl BufferSnapshot {
    pub async fn new(queue: Arc<Queue>, definition: Arc<Definition>, query: Option<QueryId>) -> Result<Self> {
        let rows = match queue.find_destination().await? {
            Some(destination) if !destination.has_snapshots() => None,
            Some(destination) if !destination.keeps_marks() => {
                let _no_flush = queue.flushes.write().await;
                Some(Rows::now(&queue, Some(destination)).await?)
            }
            destination => Some(Rows::now(&queue, destination).await?),
        };
        Ok(Self { rows: rows.map(|rows| queue.pins.first(query, rows)), queue, definition })
    }

    async fn plan(
        &self,
        rows: &Arc<Rows>,
        state: &dyn Session,
        request: Request<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Request { columns, filters, modifiers, pending, .. } = request;
        let (mut inputs, now) = (vec![], self.queue.environment.now());
        let held = match rows.destination.as_ref().and_then(|(_, table)| table.downcast_ref::<View>()) {
            Some(table) => as_own(&rows.held, &self.definition, table)?,
            None => rows.held.clone(),
        };
        match &rows.destination {
            Some((destination, table)) if !modifiers.is_empty() || destination.has_unique_key => {
                let plain = self.definition.columns.plain_schema();
                let held =
                    held.iter().chain(&pending).map(|rows| self.definition.columns.adapt(rows, &plain, now));
                let table = destination.modified(table, modifiers, held.collect::<Result<_>>()?)?;
                return self.scan_destination(&table, rows, state, columns, &filters).await;
            }
            Some((_, table)) => {
                inputs.push(self.scan_destination(&**table, rows, state, columns, &filters).await?)
            }
            None if !modifiers.is_empty() => {
                bail!(Invalid, "a Buffer without a destination takes no FINAL or SAMPLE")
            }
            None => {}
        }
        let (chunks, pin) = (batches::buffered(held, &self.definition, now), Some(Arc::clone(rows) as _));
        inputs.push(batches::scan_pinned(chunks, &self.definition, state, columns, filters, pin)?);
        Ok(UnionExec::try_new(inputs)?)
    }

    async fn scan_destination(
        &self,
        table: &dyn TableProvider,
        pinned: &Arc<Rows>,
        state: &dyn Session,
        columns: &[&str],
        filters: &[Expr],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (theirs, schema) = (table.schema(), schema_of(&self.definition, &needed(columns, filters))?);
        let (ours, is_own) =
            (table.downcast_ref::<View>(), |name: &str| self.definition.columns.find(name).is_ok());
        let source = |name: &String| {
            let column = ours.and_then(|table| counterpart(name, is_own, table.storage.definition()));
            theirs.index_of(column.map_or(name, |column| &column.name)).ok()
        };
        let sources = schema.fields().iter().map(|field| source(field.name())).collect();
        Adapted { table, schema, sources, pin: Some(Arc::clone(pinned) as _) }
            .scan(state, columns, filters)
            .await
    }
}

impl Snapshot for BufferSnapshot {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            if let Some(rows) = &self.rows {
                return self.plan(rows, state, request).await;
            }
            let destination = self.queue.find_destination().await?;
            let _no_flush = self.queue.flushes.write().await;
            self.plan(&Rows::now(&self.queue, destination).await?, state, request).await
        })
    }
}
