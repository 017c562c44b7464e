//! A Memory table's state, and each way that it changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, UnboundedMemoryPool};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::held::Held;
use super::ring::{Block, Ring};
use crate::engine::insert::{Feeders, Insert};
use crate::engine::provider::{Mutation, Pins, QueryId, Request, Snapshot, Storage, batches};
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::functions::evaluate;
use crate::schema::{Column, Definition, MemorySettings};
use crate::tasks::compute;
use crate::types::{batch_of, cast};

#[derive(Debug)]
pub(super) struct Store {
    definition: Arc<Definition>,
    settings: MemorySettings,
    /// The stored columns, as declared.
    schema: SchemaRef,
    environment: Environment,
    pool: Option<Arc<dyn MemoryPool>>,
    /// And whether another store has taken over. It is locked only to swap blocks in or out.
    ring: Mutex<(Ring, bool)>,
    mutating: tokio::sync::Mutex<()>,
    feeders: Feeders,
    pins: Pins<Ring>,
}

impl Store {
    pub fn new(
        definition: Arc<Definition>,
        environment: Environment,
        pool: Option<Arc<dyn MemoryPool>>,
    ) -> Result<Self> {
        let (settings, schema) =
            (MemorySettings::new(&definition.settings)?, definition.columns.schema(Column::is_stored));
        Ok(Self {
            definition,
            settings,
            schema,
            environment,
            pool,
            ring: Mutex::default(),
            mutating: Default::default(),
            feeders: Feeders::default(),
            pins: Pins::default(),
        })
    }

    pub fn ring(&self) -> Ring {
        self.ring.lock().0.clone()
    }

    fn change(&self, change: impl FnOnce(&mut Ring)) -> Result<()> {
        match &mut *self.ring.lock() {
            (ring, false) => change(ring),
            (_, true) => bail!(Aborted, "the table's definition has changed: open it again"),
        }
        Ok(())
    }

    pub fn clear(&self) -> Result<()> {
        // The blocks are freed outside the lock.
        let mut old = Ring::default();
        self.change(|ring| std::mem::swap(ring, &mut old))
    }

    /// `block` with each batch that `change` gives anew.
    fn rewritten(
        &self,
        block: &Block,
        change: &impl Fn(&Held) -> Result<Option<RecordBatch>>,
    ) -> Result<Block> {
        let rewrite = |held: &Arc<Held>| match change(held)? {
            Some(rows) => Held::new(&rows, &self.schema, self.settings.compress, &held.reservation),
            None => Ok(Arc::clone(held)),
        };
        block.iter().map(rewrite).collect()
    }

    /// Changes the rows that are there when it starts, all at once or not at all.
    pub async fn mutate(self: Arc<Self>, mutations: Vec<Mutation>) -> Result<u64> {
        self.feeders.drain().await?;
        let (_turn, store) = (self.mutating.lock().await, Arc::clone(&self));
        let rewrite = move || {
            let matched = std::cell::Cell::new(0);
            let change = |held: &Held| {
                let (original, mut changed) = (held.whole()?, None);
                for mutation in &mutations {
                    if let Some((rows, count)) = mutation.apply(changed.as_ref().unwrap_or(&original))? {
                        changed = Some(rows);
                        matched.set(matched.get() + count as u64);
                    }
                }
                Ok(changed)
            };
            let (before, address) = (store.ring(), |block: &Block| Arc::as_ptr(block).addr());
            let rewritten =
                before.blocks.iter().map(|block| Ok((address(block), store.rewritten(block, &change)?)));
            let rewritten = rewritten.collect::<Result<BTreeMap<_, _>>>()?;
            store.change(|ring| {
                *ring = ring
                    .blocks
                    .iter()
                    .map(|block| Arc::clone(rewritten.get(&address(block)).unwrap_or(block)))
                    .collect()
            })?;
            Ok(matched.get())
        };
        compute(rewrite).await
    }

    pub fn redefined(&self, definition: Arc<Definition>, takes_over: bool) -> Result<Self> {
        let new = Self::new(definition, self.environment.clone(), self.pool.clone())?;
        let (columns, now) = (&new.definition.columns, self.environment.now());
        // A name that was dropped and added again must not get its old values.
        let successor =
            |old: &Column| columns.iter().find(|column| column.id == old.id && column.is_stored());
        let (mut kept, mut values) = (vec![], vec![]);
        for (old, new) in
            self.definition.columns.stored().iter().filter_map(|old| Some((old, successor(old)?)))
        {
            kept.push(new.field());
            values.push(self.definition.columns.conversion(old, new, now)?.expr);
        }
        let kept = Arc::new(Schema::new(kept));
        let is_unchanged =
            *columns == self.definition.columns && new.settings.compress == self.settings.compress;
        let change = |held: &Held| {
            if is_unchanged {
                return Ok(None);
            }
            let rows = held.whole()?;
            let column =
                |(value, field): (&Expr, &FieldRef)| cast(&evaluate(value, &rows)?, field.data_type());
            let carried = batch_of(
                &kept,
                values.iter().zip(kept.fields()).map(column).collect::<Result<_>>()?,
                rows.num_rows(),
            )?;
            columns.adapt(&carried, &new.schema, now).map(Some)
        };
        let old = {
            let mut state = self.ring.lock();
            state.1 |= takes_over;
            state.0.clone()
        };
        let mut ring =
            old.blocks.iter().map(|block| new.rewritten(block, &change)).collect::<Result<Ring>>()?;
        ring.trim(&new.settings, 0);
        Ok(Self { ring: Mutex::new((ring, false)), feeders: self.feeders.clone(), ..new })
    }
}

impl Storage for Store {
    fn definition(&self) -> &Definition {
        &self.definition
    }

    fn environment(&self) -> &Environment {
        &self.environment
    }

    fn feeders(&self) -> Option<&Feeders> {
        Some(&self.feeders)
    }

    fn read(self: Arc<Self>, query: Option<QueryId>) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>> {
        Box::pin(async move {
            let ring = self.pins.first(query, Arc::new(self.ring()));
            Ok(Arc::new(Rows { ring, definition: Arc::clone(&self.definition) }) as _)
        })
    }

    fn write(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move {
            let pool = self
                .pool
                .clone()
                .or(insert.pool.clone())
                .unwrap_or_else(|| Arc::new(UnboundedMemoryPool::default()));
            let (counted, block_rows) = (
                MemoryConsumer::new("Memory table").register(&pool),
                insert.settings.min_insert_block_size_rows.max(1),
            );
            let mut batches = insert.completed(Arc::clone(&self.definition), self.environment.now());
            let (mut blocks, mut rows, mut room) = (Vec::<Vec<Arc<Held>>>::new(), 0, 0_u64);
            while let Some(batch) = batches.try_next().await? {
                let held = Held::new(&batch, &self.schema, self.settings.compress, &counted)?;
                match blocks.last_mut().filter(|_| room > 0) {
                    Some(block) => block.push(held),
                    None => {
                        blocks.push(vec![held]);
                        room = block_rows;
                    }
                }
                (rows, room) = (rows + batch.num_rows() as u64, room.saturating_sub(batch.num_rows() as u64));
            }
            self.change(|ring| {
                let newest = blocks.len().max(1);
                blocks.into_iter().for_each(|block| ring.push(block.into()));
                ring.trim(&self.settings, newest);
            })?;
            Ok(rows)
        })
    }
}

#[derive(Debug)]
struct Rows {
    ring: Arc<Ring>,
    definition: Arc<Definition>,
}

impl Snapshot for Rows {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let chunks =
                self.ring.blocks.iter().flat_map(|block| block.iter()).map(|held| Arc::clone(held) as _);
            let pin = Some(Arc::clone(&self.ring) as _);
            batches::scan_pinned(
                chunks.collect(),
                &self.definition,
                state,
                request.columns,
                request.filters,
                pin,
            )
        })
    }
}
