//! A Buffer as a table: its columns over its queue and its destination.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::union::UnionExec;
use futures::{StreamExt, TryStreamExt, stream};

use super::conform::ConformExec;
use super::queue::Queue;
use crate::engine::batches::{self, Chunk, filtered, needed, schema_of};
use crate::engine::{Insert, Snapshot, Storage};
use crate::environment::Environment;
use crate::error::Result;
use crate::schema::Definition;
use crate::storage::Millis;
use crate::types::{owned, rows_size};

#[derive(Debug)]
pub(super) struct Front {
    queue: Arc<Queue>,
    definition: Arc<Definition>,
    plain: SchemaRef,
}

/// Rows as they were inserted, which may have been under other columns.
#[derive(Debug)]
struct Buffered {
    rows: RecordBatch,
    definition: Arc<Definition>,
    now: Millis,
}

impl Chunk for Buffered {
    fn rows(&self) -> usize {
        self.rows.num_rows()
    }

    fn read(&self, schema: &SchemaRef) -> Result<RecordBatch> {
        self.definition.columns.adapt(&self.rows, schema, self.now)
    }
}

impl Front {
    pub fn new(queue: Arc<Queue>, definition: Arc<Definition>) -> Self {
        Self { queue, plain: definition.columns.plain_schema(), definition }
    }

    /// With `patience`, it waits for the rows to be flushed.
    pub async fn add(&self, insert: Insert, patience: Option<Duration>) -> Result<u64> {
        let mut input = insert.completed_as(
            Arc::clone(&self.definition),
            Arc::clone(&self.plain),
            self.queue.environment.now(),
        );
        let (mut gathered, mut rows, mut bytes, max) = (vec![], 0, 0, self.queue.limits.max);
        while let Some(batch) = input.try_next().await? {
            (rows, bytes) = (rows + batch.num_rows() as u64, bytes + rows_size(&batch) as u64);
            gathered.push(batch);
            if rows > max.rows || bytes > max.bytes {
                return self.queue.pass_through(stream::iter(gathered).map(Ok).chain(input)).await;
            }
        }
        if rows > 0 {
            // A small slice must not keep its large buffers alive.
            let whole = concat_batches(&self.plain, &gathered)?;
            let whole = RecordBatch::try_new(
                Arc::clone(&self.plain),
                whole.columns().iter().map(owned).collect::<Result<_>>()?,
            )?;
            self.queue.add(whole, bytes, patience).await?;
        }
        Ok(rows)
    }

    /// A filter goes to the destination if its columns are the same there.
    async fn scan_destination(
        &self,
        table: &dyn TableProvider,
        state: &dyn Session,
        columns: &[&str],
        filters: &[Expr],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (theirs, ours) = (table.schema(), schema_of(&self.definition, &needed(columns, filters))?);
        let is_same = |name: &str| matches!((theirs.field_with_name(name), ours.field_with_name(name)), (Ok(a), Ok(b)) if a == b);
        let (mut pushed, mut kept) = (vec![], vec![]);
        for filter in filters {
            let support = match filter.column_refs().iter().all(|used| is_same(&used.name)) {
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
        let rows = ConformExec::new(
            table.scan(state, Some(&projection), &pushed, None).await?,
            schema_of(&self.definition, &names)?,
        );
        filtered(Arc::new(rows), columns.len(), kept)
    }
}

#[async_trait]
impl Storage for Front {
    fn definition(&self) -> &Definition {
        &self.definition
    }

    fn environment(&self) -> &Environment {
        &self.queue.environment
    }

    /// Another's provider has no snapshot but its scan, so the rows are fixed when a scan is planned.
    async fn read(self: Arc<Self>) -> Result<Arc<dyn Snapshot>> {
        Ok(self)
    }

    async fn write(self: Arc<Self>, insert: Insert) -> Result<u64> {
        self.add(insert, None).await
    }
}

#[async_trait]
impl Snapshot for Front {
    async fn scan(
        &self,
        state: &dyn Session,
        columns: &[&str],
        filters: Vec<Expr>,
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let destination = self.queue.find_destination().await?;
        // Without marks, only the absence of a flush says which side a row is on.
        let has_marks = destination.as_ref().is_none_or(|destination| destination.keeps_marks());
        let _no_flush = if has_marks { None } else { Some(self.queue.flushes.write().await) };
        // The buffer comes first: a row that leaves it meanwhile is then in both, and the marks tell.
        let (writers, mut layers): (Vec<_>, Vec<_>) = self.queue.contents().await?.into_iter().unzip();
        let mut inputs = vec![];
        if let Some(destination) = destination {
            let (table, marks) = destination.read(&writers).await?;
            layers
                .iter_mut()
                .zip(marks)
                .for_each(|(entries, mark)| entries.retain(|(sequence, _)| Some(*sequence) > mark));
            inputs.push(self.scan_destination(&*table, state, columns, &filters).await?);
        }
        let now = self.queue.environment.now();
        let chunks = layers
            .into_iter()
            .flatten()
            .map(|(_, rows)| Arc::new(Buffered { rows, definition: Arc::clone(&self.definition), now }) as _);
        inputs.push(batches::scan(chunks.collect(), &self.definition, state, columns, filters)?);
        Ok(UnionExec::try_new(inputs)?)
    }
}
