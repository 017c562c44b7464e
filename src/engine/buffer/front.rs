//! A Buffer as a table: its columns over its queue and its destination.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::union::UnionExec;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};

use super::queue::Queue;
use crate::engine::batches::{self, Buffered, filtered, needed, schema_of};
use crate::engine::conform::ConformExec;
use crate::engine::{Insert, Modifiers, Request, Snapshot, Storage};
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::functions::UsesColumns;
use crate::schema::Definition;
use crate::types::{owned, rows_size};

#[derive(Debug)]
pub(super) struct Front {
    queue: Arc<Queue>,
    definition: Arc<Definition>,
    plain: SchemaRef,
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
        let rows = ConformExec::new(
            table.scan(state, Some(&projection), &pushed, None).await?,
            schema_of(&self.definition, &names)?,
        );
        filtered(Arc::new(rows), columns.len(), kept)
    }
}

impl Storage for Front {
    fn definition(&self) -> &Definition {
        &self.definition
    }

    fn environment(&self) -> &Environment {
        &self.queue.environment
    }

    /// Another's provider has no snapshot but its scan, so the rows are fixed when a scan is planned.
    fn read(self: Arc<Self>) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>> {
        Box::pin(async move { Ok(self as _) })
    }

    /// That is for its destination to say.
    fn check(&self, _: &Modifiers) -> Result<()> {
        Ok(())
    }

    fn write(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move { self.add(insert, None).await })
    }
}

impl Snapshot for Front {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let Request { columns, filters, modifiers, pending, .. } = request;
            let destination = self.queue.find_destination().await?;
            // Without marks, only the absence of a flush says which side a row is on.
            let has_marks = destination.as_ref().is_none_or(|destination| destination.keeps_marks());
            let _no_flush = if has_marks { None } else { Some(self.queue.flushes.write().await) };
            // The buffer comes first: a row that leaves it meanwhile is then in both, and the marks tell.
            let (writers, mut layers): (Vec<_>, Vec<_>) = self.queue.contents().await?.into_iter().unzip();
            let (mut inputs, now) = (vec![], self.queue.environment.now());
            if let Some(destination) = destination {
                let (table, marks) = destination.read(&writers).await?;
                layers
                    .iter_mut()
                    .zip(marks)
                    .for_each(|(entries, mark)| entries.retain(|(sequence, _)| Some(*sequence) > mark));
                if !modifiers.is_empty() {
                    let held = layers.into_iter().flatten().map(|(_, rows)| rows);
                    let held = held
                        .chain(pending)
                        .map(|rows| self.definition.columns.adapt(&rows, &self.plain, now));
                    let table = destination.modified(&table, modifiers, held.collect::<Result<_>>()?)?;
                    return self.scan_destination(&table, state, columns, &filters).await;
                }
                inputs.push(self.scan_destination(&*table, state, columns, &filters).await?);
            } else if !modifiers.is_empty() {
                bail!(Invalid, "a Buffer without a destination takes no FINAL or SAMPLE");
            }
            let chunks = layers.into_iter().flatten().map(|(_, rows)| {
                Arc::new(Buffered { rows, definition: Arc::clone(&self.definition), now }) as _
            });
            inputs.push(batches::scan(chunks.collect(), &self.definition, state, columns, filters)?);
            Ok(UnionExec::try_new(inputs)?)
        })
    }
}
