//! A Buffer's rows and its destination's at one moment, each row once.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::{Session, TableProvider};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::union::UnionExec;
use futures::future::BoxFuture;

use super::destination::Destination;
use super::queue::{Queue, Rows};
use crate::engine::provider::{Buffered, QueryId, Request, Snapshot, batches, schema_of};
use crate::error::{Result, bail};
use crate::exec::{ConformExec, filtered, needed};
use crate::functions::UsesColumns;
use crate::schema::Definition;

#[derive(Debug)]
pub(super) struct BufferSnapshot {
    pub queue: Arc<Queue>,
    definition: Arc<Definition>,
    /// `None` in front of another's provider, whose rows are fixed only by planning a scan.
    pub rows: Option<Arc<Rows>>,
}

impl Rows {
    /// Unless the destination keeps marks, no flush may be running.
    pub(super) async fn now(queue: &Queue, destination: Option<Destination>) -> Result<Arc<Self>> {
        // The buffer comes first: a row that leaves it meanwhile is then in both, and the marks tell.
        let (writers, layers): (Vec<_>, Vec<_>) = queue.contents().await?.into_iter().unzip();
        let (table, marks) = match &destination {
            Some(destination) => {
                destination.read(&writers).await.map(|(table, marks)| (Some(table), marks))?
            }
            None => (None, vec![None; writers.len()]),
        };
        let held = layers.into_iter().zip(marks).flat_map(|(entries, mark)| {
            entries.into_iter().filter(move |(sequence, _)| Some(*sequence) > mark).map(|(_, rows)| rows)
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
        match &rows.destination {
            Some((destination, table)) if !modifiers.is_empty() => {
                let plain = self.definition.columns.plain_schema();
                let held = rows
                    .held
                    .iter()
                    .chain(&pending)
                    .map(|rows| self.definition.columns.adapt(rows, &plain, now));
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
        let chunk = |rows: &RecordBatch| {
            Arc::new(Buffered { rows: rows.clone(), definition: Arc::clone(&self.definition), now }) as _
        };
        let (chunks, pin) = (rows.held.iter().map(chunk).collect(), Some(Arc::clone(rows) as _));
        inputs.push(batches::scan_pinned(chunks, &self.definition, state, columns, filters, pin)?);
        Ok(UnionExec::try_new(inputs)?)
    }

    /// A filter goes to the destination if its columns are the same there.
    async fn scan_destination(
        &self,
        table: &dyn TableProvider,
        pinned: &Arc<Rows>,
        state: &dyn Session,
        columns: &[&str],
        filters: &[Expr],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (theirs, ours) = (table.schema(), schema_of(&self.definition, &needed(columns, filters))?);
        let is_same = |name: &str| matches!((theirs.field_with_name(name), ours.field_with_name(name)), (Ok(a), Ok(b)) if a == b);
        let (mut pushed, mut kept) = (vec![], vec![]);
        for filter in filters {
            let support = match filter.columns().iter().all(|used| is_same(&used.name)) {
                true => table.supports_filters_pushdown(&[filter])?.pop(),
                false => None,
            };
            pushed.extend(
                matches!(
                    support,
                    Some(TableProviderFilterPushDown::Exact | TableProviderFilterPushDown::Inexact)
                )
                .then(|| filter.clone()),
            );
            kept.extend((support != Some(TableProviderFilterPushDown::Exact)).then(|| filter.clone()));
        }
        let names = needed(columns, &kept);
        let projection: Vec<_> = names.iter().filter_map(|name| theirs.index_of(name).ok()).collect();
        let mut rows = ConformExec::new(
            table.scan(state, Some(&projection), &pushed, None).await?,
            schema_of(&self.definition, &names)?,
        );
        rows.pin = Some(Arc::clone(pinned) as _);
        filtered(Arc::new(rows), columns.len(), kept)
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
