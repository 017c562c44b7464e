//! A Buffer as a table: its columns over its queue and its destination.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};

use super::queue::Queue;
use super::snapshot::BufferSnapshot;
use crate::engine::insert::{Feeders, Insert};
use crate::engine::provider::{Modifiers, QueryId, Snapshot, Storage};
use crate::environment::Environment;
use crate::error::Result;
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
        let destination = self.queue.known_destination().await;
        let destination = destination.filter(|destination| destination.is_stricter_than(&self.definition));
        let mut input = insert.completed_as(
            Arc::clone(&self.definition),
            Arc::clone(&self.plain),
            self.queue.environment.now(),
        );
        let (mut gathered, mut rows, mut bytes, max) = (vec![], 0, 0, self.queue.limits.max);
        while let Some(batch) = input.try_next().await? {
            (rows, bytes) = (rows + batch.num_rows() as u64, bytes + rows_size(&batch) as u64);
            // Once it is acknowledged, nobody is there to be told.
            let checked = destination.iter().try_for_each(|destination| destination.check(&batch));
            checked.map_err(|error| error.at("the Buffer's destination"))?;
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
}

impl Storage for Front {
    fn definition(&self) -> &Definition {
        &self.definition
    }

    fn environment(&self) -> &Environment {
        &self.queue.environment
    }

    fn feeders(&self) -> Option<&Feeders> {
        Some(&self.queue.feeders)
    }

    fn read(self: Arc<Self>, query: Option<QueryId>) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>> {
        let snapshot = BufferSnapshot::new(Arc::clone(&self.queue), Arc::clone(&self.definition), query);
        Box::pin(async move { Ok(Arc::new(snapshot.await?) as _) })
    }

    /// That is for its destination to say.
    fn check(&self, _: &Modifiers) -> Result<()> {
        Ok(())
    }

    fn write(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move { self.add(insert, None).await })
    }
}
