//! A Buffer as a table: its columns over its queue and its destination.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::columns::{first_lost, in_destination, stored_for, under_latest_names, with_ids};
use super::destination::{Destination, Terms};
use super::queue::{Queue, Rows};
use super::snapshot::BufferSnapshot;
use crate::engine::insert::{Feeders, Hold, Insert, Receipt, Removal, Replace, RetryKey};
use crate::engine::provider::{Health, Latest, Modifiers, QueryId, RowChange, Snapshot, Storage, View};
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::schema::{Column, Definition};
use crate::types::{owned, rows_size};

#[derive(Debug)]
pub(super) struct Front {
    queue: Arc<Queue>,
    definition: Arc<Definition>,
    plain: SchemaRef,
    /// The schema of the rows that it holds, and the destination that it was made for.
    held: Mutex<Option<(SchemaRef, Arc<dyn Storage>)>>,
    following: Option<Following>,
}

/// A Buffer that is in no database cannot be altered itself, so its columns follow its destination's.
#[derive(Clone, Debug)]
pub(super) struct Following {
    destination: Arc<Latest>,
    /// The Buffer's definition as it was built, and the destination's then.
    first: Arc<(Definition, Definition)>,
    /// The destination as the Buffer's present definition has it.
    seen: Arc<View>,
}

impl Following {
    pub fn new(own: &Definition, destination: Arc<Latest>) -> Self {
        let seen = destination.view();
        Self { first: Arc::new((own.clone(), seen.storage.definition().clone())), destination, seen }
    }
}

impl Front {
    pub fn new(queue: Arc<Queue>, definition: Arc<Definition>, following: Option<Following>) -> Self {
        Self {
            queue,
            plain: definition.columns.plain_schema(),
            held: Mutex::default(),
            definition,
            following,
        }
    }

    fn held_schema(&self, destination: Option<&Destination>) -> SchemaRef {
        let seen = self.following.as_ref().map(|following| &following.seen);
        let Some(table) = seen.or(destination.and_then(|destination| destination.ours.as_ref())) else {
            return Arc::clone(&self.plain);
        };
        let mut held = self.held.lock();
        held.take_if(|(_, storage)| !Arc::ptr_eq(storage, &table.storage));
        Arc::clone(&held.get_or_insert_with(|| (with_ids(&self.plain, table), Arc::clone(&table.storage))).0)
    }

    /// The table that a statement which changes rows acts on. It flushes this Buffer first.
    async fn changed(&self, statement: &str) -> Result<(Destination, Arc<View>)> {
        self.queue.log().await?;
        self.refresh(true).await?;
        match self.queue.find_destination().await?.and_then(|found| Some((found.clone(), found.ours?))) {
            Some(found) => Ok(found),
            None => bail!(
                Unsupported,
                "{statement} on a Buffer needs a destination that is one of this crate's tables"
            ),
        }
    }

    /// What the destination is to do with the rows of `insert`, if they go straight there.
    async fn terms(&self, insert: &mut Insert) -> Result<Terms> {
        let replaces = match insert.replaces.take() {
            None => None,
            Some(replaces) => {
                let (own, (_, theirs)) =
                    (Arc::clone(&self.definition), self.changed("replacing rows").await?);
                Some(match replaces {
                    Replace::Rows(Removal { condition, is_final, text, hold }) => {
                        let condition =
                            Arc::new(move || in_destination(condition()?, &own, theirs.storage.definition()));
                        Replace::Rows(Removal { condition, is_final, text, hold })
                    }
                    whole => whole,
                })
            }
        };
        let token =
            Some(&insert.settings.insert_deduplication_token).filter(|_| insert.settings.insert_deduplicate);
        Ok(Terms {
            mark: insert.mark.clone(),
            token: token.cloned().unwrap_or_default(),
            replaces,
            ..Terms::default()
        })
    }

    /// With `patience`, it waits for the rows to be flushed.
    pub async fn add(&self, mut insert: Insert, patience: Option<Duration>) -> Result<Receipt> {
        let (terms, mut key) = (self.terms(&mut insert).await?, insert.retry_key());
        let destination = match key {
            Some(RetryKey::Mark { .. }) => match self.queue.find_destination().await? {
                Some(destination) if destination.takes_marks() => Some(destination),
                _ => {
                    bail!(Unsupported, "a Buffer keeps writers' marks only in front of a MergeTree or a Log")
                }
            },
            _ => self.queue.known_destination().await,
        };
        // Only the last Buffer of a chain can tell what the table has seen.
        let is_relayed = key.is_some() && destination.as_ref().is_some_and(|found| found.next.is_some());
        key.take_if(|key| {
            matches!(key, RetryKey::Token(_))
                && destination.as_ref().is_some_and(|found| !found.deduplicates())
        });
        if let Some(Following { first, .. }) =
            self.following.as_ref().filter(|following| following.first.0 != *self.definition)
        {
            let (first, own) = (Arc::clone(first), Arc::clone(&self.definition));
            insert.blocks =
                insert.blocks.map(move |block| under_latest_names(block?, &first.0, &own)).boxed();
        }
        let schema = self.held_schema(destination.as_ref());
        let input = insert.completed_as(
            Arc::clone(&self.definition),
            Arc::clone(&schema),
            self.queue.environment.now(),
        );
        if is_relayed || terms.replaces.is_some() {
            return self.queue.pass_through(input, terms).await;
        }
        let stricter =
            destination.as_ref().filter(|destination| destination.is_stricter_than(&self.definition));
        let (mut input, mut gathered, mut rows, mut bytes, max) =
            (input.fuse(), vec![], 0, 0, self.queue.limits.max);
        while let Some(batch) = input.try_next().await? {
            (rows, bytes) = (rows + batch.num_rows() as u64, bytes + rows_size(&batch) as u64);
            // Once it is acknowledged, nobody is there to be told.
            let checked = stricter.iter().try_for_each(|destination| destination.check(&batch));
            checked.map_err(|error| error.at("the Buffer's destination"))?;
            gathered.push(batch);
            if rows > max.rows || bytes > max.bytes {
                return self.queue.pass_through(stream::iter(gathered).map(Ok).chain(input), terms).await;
            }
        }
        if rows == 0 {
            // A mark counts even without rows.
            return if terms.mark.is_some() {
                self.queue.pass_through(input, terms).await
            } else {
                Ok(Receipt::default())
            };
        }
        // A small slice must not keep its large buffers alive.
        let whole = concat_batches(&schema, &gathered)?;
        let whole = RecordBatch::try_new(schema, whole.columns().iter().map(owned).collect::<Result<_>>()?)?;
        let is_new = self.queue.add(whole, bytes, patience, key, destination.as_ref()).await?;
        Ok(if is_new { Receipt::of_rows(rows) } else { Receipt::of_duplicate() })
    }
}

impl Storage for Front {
    fn has_unique_key(&self) -> bool {
        self.queue.keeps_order.load(std::sync::atomic::Ordering::Relaxed)
    }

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

    /// So is this.
    fn takes_marks(&self) -> bool {
        true
    }

    fn write(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<Receipt>> {
        Box::pin(async move { self.add(insert, None).await })
    }

    fn mutate(self: Arc<Self>, change: RowChange) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move {
            let (_, table) = self.changed("DELETE or UPDATE").await?;
            let (own, theirs) = (&*self.definition, table.storage.definition());
            table.storage.check(&Modifiers { is_final: change.is_final, ..Modifiers::default() })?;
            let mut assignments = change.assignments;
            for (name, value) in assignments.iter_mut().flatten() {
                *name = stored_for(name, own, theirs)?.name.clone();
                value.expr = in_destination(value.expr.clone(), own, theirs)?;
            }
            let condition = in_destination(change.condition, own, theirs)?;
            Arc::clone(&table.storage).mutate(RowChange { condition, assignments, ..change }).await
        })
    }

    fn truncate(self: Arc<Self>) -> BoxFuture<'static, Result<u64>> {
        Box::pin(async move {
            if self.queue.destination.is_none() {
                return self.queue.discard().await;
            }
            Arc::clone(&self.changed("TRUNCATE").await?.1.storage).truncate().await
        })
    }

    fn hold_rows(self: Arc<Self>, rewrites: bool) -> BoxFuture<'static, Result<(Arc<dyn Snapshot>, Hold)>> {
        Box::pin(async move {
            let (destination, table) =
                self.changed(if rewrites { "MERGE INTO" } else { "DELETE or UPDATE" }).await?;
            if let Some(lost) = first_lost(&self.definition, table.storage.definition()).filter(|_| rewrites)
            {
                bail!(
                    Unsupported,
                    "MERGE INTO writes rows anew, and the Buffer does not show column {} as its destination has it",
                    lost.name
                );
            }
            let (snapshot, hold) = Arc::clone(&table.storage).hold_rows(rewrites).await?;
            let rows = Rows {
                held: vec![],
                destination: Some((destination, Arc::new(table.showing_all().pinned_to(snapshot)))),
            };
            let (queue, definition) = (Arc::clone(&self.queue), Arc::clone(&self.definition));
            Ok((Arc::new(BufferSnapshot { queue, definition, rows: Some(Arc::new(rows)) }) as _, hold))
        })
    }

    fn successor(self: Arc<Self>) -> Option<Arc<dyn Storage>> {
        let following = self.following.as_ref()?;
        let seen =
            Some(following.destination.view()).filter(|latest| !Arc::ptr_eq(latest, &following.seen))?;
        let (own, first) = &*following.first;
        // It cannot let go of a column that one of its own defaults needs. Its rows still find their columns.
        let definition = own.following(first, seen.storage.definition()).unwrap_or_else(|_| own.clone());
        let following = Following { seen, ..following.clone() };
        Some(Arc::new(Self::new(Arc::clone(&self.queue), Arc::new(definition), Some(following))))
    }

    /// An insert goes on while the destination's store is down.
    fn refresh(&self, at_once: bool) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            match self.following.as_ref().filter(|_| at_once) {
                Some(following) => following.destination.refreshed().await.map(drop),
                None => Ok(()),
            }
        })
    }

    fn evolve(self: Arc<Self>, wanted: Vec<Column>) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            let Some(following) = &self.following else {
                bail!(
                    Unsupported,
                    "an insert cannot change the columns of this Buffer: alter it and its destination"
                );
            };
            let is_given_up = |column: &Column| {
                following.first.0.columns.find(&column.name).is_ok()
                    && self.definition.columns.find(&column.name).is_err()
            };
            let wanted = wanted.into_iter().filter(|column| !is_given_up(column)).collect();
            Arc::clone(&following.destination.view().storage).evolve(wanted).await
        })
    }

    fn last_sequence(self: Arc<Self>, writer: String) -> BoxFuture<'static, Result<Option<u64>>> {
        Box::pin(async move {
            // The Buffer comes first: a mark that leaves it meanwhile is then in the destination.
            let held = self.queue.last_held(&writer).await?;
            let Some(table) = self.queue.find_destination().await?.and_then(|found| found.ours) else {
                return Ok(held);
            };
            Ok(held.max(Arc::clone(&table.storage).last_sequence(writer).await?))
        })
    }

    fn health(&self) -> Health {
        self.queue.health()
    }
}
