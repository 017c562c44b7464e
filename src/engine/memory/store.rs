//! A Memory table's state, and each way that it changes.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, UnboundedMemoryPool};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::Mutation;
use super::held::Held;
use super::ring::{Block, Ring};
use crate::engine::{Insert, Snapshot, Storage, batches};
use crate::environment::{Environment, compute};
use crate::error::{Result, bail};
use crate::schema::{Column, Definition, MemorySettings};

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
    pub async fn mutate(self: Arc<Self>, mutations: Vec<Mutation>) -> Result<()> {
        let bind = |mutation: &Mutation| mutation.bind(&self.definition.columns, self.environment.now());
        let mutations = mutations.iter().map(bind).collect::<Result<Vec<_>>>()?;
        let (_turn, store) = (self.mutating.lock().await, Arc::clone(&self));
        let rewrite = move || {
            let change = |held: &Held| {
                let (original, mut changed) = (held.whole()?, None);
                for mutation in &mutations {
                    changed = mutation.apply(changed.as_ref().unwrap_or(&original))?.or(changed);
                }
                Ok(changed)
            };
            let (before, address) = (store.ring(), |block: &Block| Arc::as_ptr(block).addr());
            let rewritten =
                before.blocks.iter().map(|block| Ok((address(block), store.rewritten(block, &change)?)));
            let rewritten = rewritten.collect::<Result<HashMap<_, _>>>()?;
            store.change(|ring| {
                *ring = ring
                    .blocks
                    .iter()
                    .map(|block| Arc::clone(rewritten.get(&address(block)).unwrap_or(block)))
                    .collect()
            })
        };
        compute(rewrite).await
    }

    pub fn redefined(&self, definition: Arc<Definition>, takes_over: bool) -> Result<Self> {
        let new = Self::new(definition, self.environment.clone(), self.pool.clone())?;
        let (columns, now) = (&new.definition.columns, self.environment.now());
        let is_same = |name: &str| {
            columns.find(name).ok().map(|c| c.id) == self.definition.columns.find(name).ok().map(|c| c.id)
        };
        let is_unchanged =
            *columns == self.definition.columns && new.settings.compress == self.settings.compress;
        let change = |held: &Held| {
            if is_unchanged {
                return Ok(None);
            }
            // A name that was dropped and added again must not get its old values.
            let rows = held.whole()?;
            let kept: Vec<_> =
                (0..rows.num_columns()).filter(|at| is_same(rows.schema_ref().field(*at).name())).collect();
            columns.adapt(&rows.project(&kept)?, &new.schema, now).map(Some)
        };
        let old = {
            let mut state = self.ring.lock();
            state.1 |= takes_over;
            state.0.clone()
        };
        let mut ring =
            old.blocks.iter().map(|block| new.rewritten(block, &change)).collect::<Result<Ring>>()?;
        ring.trim(&new.settings, 0);
        Ok(Self { ring: Mutex::new((ring, false)), ..new })
    }
}

#[async_trait]
impl Storage for Store {
    fn definition(&self) -> &Definition {
        &self.definition
    }

    fn environment(&self) -> &Environment {
        &self.environment
    }

    async fn read(self: Arc<Self>) -> Result<Arc<dyn Snapshot>> {
        Ok(Arc::new(Rows { ring: self.ring(), definition: Arc::clone(&self.definition) }))
    }

    async fn write(self: Arc<Self>, insert: Insert) -> Result<u64> {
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
    }
}

#[derive(Debug)]
struct Rows {
    ring: Ring,
    definition: Arc<Definition>,
}

#[async_trait]
impl Snapshot for Rows {
    async fn scan(
        &self,
        state: &dyn Session,
        columns: &[&str],
        filters: Vec<Expr>,
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let chunks = self.ring.blocks.iter().flat_map(|block| block.iter()).map(|held| Arc::clone(held) as _);
        batches::scan(chunks.collect(), &self.definition, state, columns, filters)
    }
}
