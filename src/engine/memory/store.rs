//! A Memory table's state, and each way that it changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::TryStreamExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::held::Held;
use super::ring::{Block, Ring};
use crate::engine::insert::{Feeders, Hold, Insert, Receipt, Removal, Replace};
use crate::engine::provider::{Mutation, Pins, QueryId, Request, RowChange, Snapshot, Storage, batches};
use crate::environment::Environment;
use crate::error::{Result, bail, error};
use crate::functions::evaluate;
use crate::schema::{Column, Definition, MemorySettings};
use crate::storage::{Owner, StatementPool};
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
    mutating: Arc<tokio::sync::Mutex<()>>,
    feeders: Feeders,
    pins: Pins<Ring>,
}

/// The rows of one moment, which no other statement changes meanwhile.
struct HeldRows {
    ring: Arc<Ring>,
    _turn: tokio::sync::OwnedMutexGuard<()>,
}

impl HeldRows {
    fn of(hold: &Hold) -> Result<&Self> {
        hold.downcast_ref().ok_or_else(|| error!(Aborted, "the table has just been replaced by another"))
    }
}

/// New blocks, by the addresses of those that they replace.
type Rewritten = BTreeMap<usize, Block>;

fn address(block: &Block) -> usize {
    Arc::as_ptr(block).addr()
}

fn with_blocks(ring: &Ring, rewritten: &Rewritten) -> Ring {
    ring.blocks.iter().map(|block| Arc::clone(rewritten.get(&address(block)).unwrap_or(block))).collect()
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
            (_, true) => bail!(Aborted, "an ALTER is changing the table's columns"),
        }
        Ok(())
    }

    /// Gives the number of rows that it had.
    pub fn clear(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async move {
            // The blocks are freed outside the lock.
            let (_turn, mut old) = (self.mutating.lock().await, Ring::default());
            self.change(|ring| std::mem::swap(ring, &mut old)).map(|()| old.rows)
        })
    }

    async fn held_rows(&self) -> HeldRows {
        let turn = Arc::clone(&self.mutating).lock_owned().await;
        HeldRows { ring: Arc::new(self.ring()), _turn: turn }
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
    pub async fn apply(self: Arc<Self>, mutations: Vec<Mutation>) -> Result<u64> {
        self.feeders.drain().await?;
        let held = self.held_rows().await;
        self.apply_to(&held, mutations).await
    }

    async fn apply_to(self: Arc<Self>, held: &HeldRows, mutations: Vec<Mutation>) -> Result<u64> {
        let (rewritten, matched) = Arc::clone(&self).mutated(Arc::clone(&held.ring), mutations).await?;
        self.change(|ring| *ring = with_blocks(ring, &rewritten)).map(|()| matched)
    }

    /// What becomes of the blocks of `before`, and how many rows matched.
    async fn mutated(
        self: Arc<Self>,
        before: Arc<Ring>,
        mutations: Vec<Mutation>,
    ) -> Result<(Rewritten, u64)> {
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
            let rewritten =
                before.blocks.iter().map(|block| Ok((address(block), self.rewritten(block, &change)?)));
            Ok((rewritten.collect::<Result<_>>()?, matched.get()))
        };
        compute(rewrite).await
    }

    /// Adds `blocks`, in place of the rows that `replaces` says.
    async fn add(self: Arc<Self>, blocks: Vec<Block>, replaces: Option<Replace>) -> Result<()> {
        let given = match &replaces {
            Some(Replace::Rows(Removal { hold: Some(hold), .. })) => Some(Arc::clone(hold)),
            Some(_) => Some(Arc::new(self.held_rows().await) as Hold),
            None => None,
        };
        let rewritten = match (&replaces, given.as_ref().map(HeldRows::of).transpose()?) {
            (Some(Replace::Rows(removal)), Some(held)) => {
                let delete =
                    Mutation::new(&self.definition, (removal.condition)()?, None, self.environment.now())?;
                Some(Arc::clone(&self).mutated(Arc::clone(&held.ring), vec![delete]).await?.0)
            }
            _ => None,
        };
        self.change(|ring| {
            match (replaces, rewritten) {
                (_, Some(rewritten)) => *ring = with_blocks(ring, &rewritten),
                // It is all one partition.
                (Some(Replace::Partitions), _) if blocks.is_empty() => {}
                (Some(_), _) => *ring = Ring::default(),
                (None, _) => {}
            }
            let newest = blocks.len().max(1);
            blocks.into_iter().for_each(|block| ring.push(block));
            ring.trim(&self.settings, newest);
        })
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

    fn mutate(self: Arc<Self>, change: RowChange) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move {
            let mutation = Mutation::new(
                &self.definition,
                change.condition,
                change.assignments,
                self.environment.now(),
            )?;
            match &change.hold {
                Some(hold) => self.apply_to(HeldRows::of(hold)?, vec![mutation]).await,
                None => self.apply(vec![mutation]).await,
            }
        })
    }

    fn truncate(self: Arc<Self>) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move {
            self.feeders.drain().await?;
            self.clear().await
        })
    }

    fn hold_rows(self: Arc<Self>, _: bool) -> BoxFuture<'static, Result<(Arc<dyn Snapshot>, Hold)>> {
        Box::pin(async move {
            self.feeders.drain().await?;
            let held = self.held_rows().await;
            let rows = Rows { ring: Arc::clone(&held.ring), definition: Arc::clone(&self.definition) };
            Ok((Arc::new(rows) as _, Arc::new(held) as _))
        })
    }

    fn write(self: Arc<Self>, mut insert: Insert) -> BoxFuture<'static, Result<Receipt>> {
        Box::pin(async move {
            let replaces = insert.replaces.take();
            if replaces.as_ref().is_some_and(Replace::needs_drain) {
                self.feeders.drain().await?;
            }
            // A statement of our own sessions has a pool only for as long as it runs.
            let pool = self.pool.clone().or(insert.pool.clone().filter(|pool| !pool.is::<StatementPool>()));
            let counted = match pool {
                Some(pool) => MemoryConsumer::new("Memory table").register(&pool),
                None => self.environment.budget.reservation(Owner::MemoryTables),
            };
            let block_rows = insert.settings.min_insert_block_size_rows.max(1);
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
            self.add(blocks.into_iter().map(Block::from).collect(), replaces)
                .await
                .map(|()| Receipt::of_rows(rows))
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
