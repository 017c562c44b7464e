//! The table behind a Buffer.

use std::any::Any;
use std::fmt::{self, Debug};
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use futures::future::BoxFuture;
use futures::{Stream, StreamExt, TryStreamExt};

use super::columns::shared;
use crate::engine::insert::{Feeders, Insert, Mark, Receipt, Replace, RetryKey, RetryKeys};
use crate::engine::merge_tree::Table;
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::scan::PartsSnapshot;
use crate::engine::provider::{Modifiers, Storage, View};
use crate::error::{ErrorKind, Result, bail};
use crate::exec::conform;
use crate::schema::Definition;
use crate::storage::Durability;
use crate::tasks::compute;

type Found = BoxFuture<'static, Result<Destination>>;

/// Finds the destination at each use, since its name may have come to mean another table.
#[derive(Clone)]
pub(crate) struct Lookup(Arc<dyn Fn() -> Found + Send + Sync>);

impl Debug for Lookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Lookup")
    }
}

impl Lookup {
    pub fn new(find: impl Fn() -> Found + Send + Sync + 'static) -> Self {
        Self(Arc::new(find))
    }

    pub(super) async fn find(&self) -> Result<Destination> {
        const MAX_CHAIN: usize = 32;
        let mut destination = (self.0)().await?;
        let (mut next, mut length) = (destination.next.clone(), 0);
        while let Some(lookup) = next {
            length += 1;
            if length > MAX_CHAIN {
                bail!(Invalid, "its Buffer tables feed each other in a circle");
            }
            // A broken link further on is that buffer's to report.
            let further = (lookup.0)().await.ok();
            destination.has_unique_key |= further.as_ref().is_some_and(|further| further.has_unique_key);
            next = further.and_then(|further| further.next);
        }
        Ok(destination)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Destination {
    pub(super) provider: Arc<dyn TableProvider>,
    /// `None` for another's provider.
    pub(super) ours: Option<Arc<View>>,
    /// If it is a Buffer too, its own destination.
    pub(super) next: Option<Lookup>,
    /// Whether the table at the end of the chain has one.
    pub(super) has_unique_key: bool,
}

/// What a write to the destination says besides its rows. See [`Insert`].
#[derive(Default)]
pub(super) struct Terms {
    pub mark: Option<Mark>,
    pub token: String,
    pub joined: RetryKeys,
    pub replaces: Option<Replace>,
    pub is_synced: bool,
}

impl Destination {
    fn parts(&self) -> Option<Arc<Table>> {
        Table::behind(&self.ours.as_ref()?.storage)
    }

    pub fn keeps_marks(&self) -> bool {
        self.ours.as_ref().is_some_and(|table| table.storage.keeps_marks())
    }

    /// Whether its rows can be fixed before a scan is planned. Those of another's provider cannot.
    pub fn has_snapshots(&self) -> bool {
        self.ours.is_some()
    }

    pub fn feeders(&self) -> Option<&Feeders> {
        self.ours.as_ref()?.storage.feeders()
    }

    pub fn takes_marks(&self) -> bool {
        self.ours.as_ref().is_some_and(|table| table.storage.takes_marks())
    }

    pub fn deduplicates(&self) -> bool {
        self.ours.as_ref().is_some_and(|table| table.storage.deduplicates())
    }

    pub async fn latest_mark(&self, writer: &str) -> Result<Option<u64>> {
        let Some(parts) = self.parts() else { return Ok(None) };
        parts.last_sequence(writer.into()).await
    }

    /// Whether it has had an insert with `key`, as far as this process knows.
    pub fn has_key(&self, key: &RetryKey) -> bool {
        self.parts().is_some_and(|parts| parts.log.state().has_key(key))
    }

    /// The keys of these inserts. A token gets its partitions, so that dropping those lets its rows in again.
    pub async fn joined(&self, keyed: Vec<(RetryKey, RecordBatch)>) -> Result<RetryKeys> {
        let mut keys = RetryKeys::default();
        keyed.iter().for_each(|(key, _)| keys.add(key));
        let Some((parts, table)) = self.parts().zip(self.ours.clone()) else { return Ok(keys) };
        if keys.tokens.is_empty() || parts.schema.partition_key.is_empty() {
            return Ok(keys);
        }
        compute(move || {
            let (schema, now) = (&parts.schema, parts.environment.now());
            let ids = |rows| {
                parts.partition_ids(&schema.columns().complete(&shared(rows, &table)?, &schema.plain, now)?)
            };
            for (key, rows) in &keyed {
                if let RetryKey::Token(identity) = key {
                    // Rows that fail here fail the flush too, which then sets them aside.
                    keys.tokens.insert(identity.clone(), ids(rows).ok());
                }
            }
            Ok(keys)
        })
        .await
    }

    /// Its rows as they are now, and if it has parts their state.
    pub async fn read(&self) -> Result<(Arc<dyn TableProvider>, Option<Arc<Manifest>>)> {
        let Some(table) = &self.ours else { return Ok((Arc::clone(&self.provider), None)) };
        let view = table.pinned_as_stored().await?.showing_all();
        let snapshot = view.snapshot(None).await?;
        let parts = (&*snapshot as &dyn Any).downcast_ref::<PartsSnapshot>();
        Ok((Arc::new(view), parts.map(|parts| Arc::clone(&parts.manifest))))
    }

    /// `table`, from [`Self::read`], as if it also had `held`.
    pub fn modified(
        &self,
        table: &Arc<dyn TableProvider>,
        modifiers: Modifiers,
        held: Vec<RecordBatch>,
    ) -> Result<View> {
        let Some(view) = table.downcast_ref::<View>().filter(|_| self.ours.is_some()) else {
            bail!(Unsupported, "the Buffer's destination takes no FINAL or SAMPLE");
        };
        let (columns, now) = (&view.storage.definition().columns, view.storage.environment().now());
        let plain = columns.plain_schema();
        let pending = held.iter().map(|rows| columns.complete(&shared(rows, view)?, &plain, now));
        Ok(view.clone().modified(modifiers)?.with_pending(pending.collect::<Result<_>>()?))
    }

    /// Writes the columns that both have, in one insert.
    pub(super) async fn write(
        &self,
        batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
        terms: Terms,
    ) -> Result<Receipt> {
        let schema = self.provider.schema();
        let Some(table) = &self.ours else {
            let batches: Vec<_> = batches.map(|batch| conform(&batch?, &schema, false)).try_collect().await?;
            let (rows, state) =
                (batches.iter().map(|batch| batch.num_rows() as u64).sum(), SessionContext::new().state());
            let input = MemorySourceConfig::try_new_exec(&[batches], schema, None)?;
            collect(self.provider.insert_into(&state, input, InsertOp::Append).await?, state.task_ctx())
                .await?;
            return Ok(Receipt::of_rows(rows));
        };
        let Terms { mark, token, joined, replaces, is_synced } = terms;
        let mut insert = Insert { mark, joined, is_synced, ..insert_of(table, batches) };
        (insert.settings.insert_deduplicate, insert.settings.insert_deduplication_token) =
            (!token.is_empty(), token);
        let insert = replaces.into_iter().fold(insert, Insert::replacing);
        match table.insert(insert).await {
            // The rows have arrived, and must not be sent again.
            Err(error) if error.kind() == ErrorKind::ViewFailed => {
                tracing::error!(%error, "a Buffer's flush did not reach a view");
                Ok(Receipt::default())
            }
            outcome => outcome,
        }
    }

    /// Whether [`Self::check`] can fail on rows that a Buffer of `own` has taken.
    pub fn is_stricter_than(&self, own: &Definition) -> bool {
        self.ours.as_ref().map(|table| table.storage.definition()).is_none_or(|theirs| {
            theirs.columns != own.columns
                || theirs.constraints.iter().any(|constraint| !own.constraints.contains(constraint))
                || theirs.merging.marker().is_some()
                || theirs.has_unique_key()
                || theirs
                    .merging
                    .version()
                    .is_some_and(|name| theirs.columns.find(name).is_ok_and(|column| column.of().nullable))
        })
    }

    /// Fails if its types, constraints or engine refuse one of `rows`. It reads and writes nothing.
    pub fn check(&self, rows: &RecordBatch) -> Result<()> {
        let Some(table) = &self.ours else { return conform(rows, &self.provider.schema(), false).map(drop) };
        let (storage, Definition { columns, constraints, .. }) = (&table.storage, table.storage.definition());
        let now = storage.environment().now();
        let rows = columns.complete(&shared(rows, table)?, &columns.plain_schema(), now)?;
        constraints.iter().try_for_each(|constraint| constraint.check(&rows, columns, now))?;
        storage.check_rows(&rows)
    }

    /// As [`Self::check`], with all that an insert does before its commit, such as keys and materialized views.
    pub async fn rehearse(&self, batches: Vec<RecordBatch>) -> Result<()> {
        let Some(table) = &self.ours else { return Ok(()) };
        table.target().rehearse(insert_of(table, futures::stream::iter(batches).map(Ok))).await
    }

    /// Lets the mark of `writer` go after `lifetime`.
    pub async fn retire(&self, writer: &str, lifetime: Duration) -> Result<()> {
        let Some(parts) = self.parts() else { return Ok(()) };
        let retire = |state: &Manifest| {
            let mark = |sequence: &u64| Mark {
                writer: writer.into(),
                sequence: *sequence,
                lifetime: Some(lifetime),
            };
            Ok(state.writers.get(writer).map(|sequence| vec![mark(sequence).into()]))
        };
        parts.log.commit(Durability::Synced, retire).await.map(drop)
    }

    pub fn provider(&self) -> Arc<dyn TableProvider> {
        Arc::clone(&self.provider)
    }
}

fn insert_of(table: &Arc<View>, batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static) -> Insert {
    let table = Arc::clone(table);
    let mut insert = Insert::from_blocks(batches.map(move |batch| shared(&batch?, &table)).boxed());
    // Inserts that each kept to the limit must not jam the buffer together.
    insert.settings.max_partitions_per_insert_block = 0;
    // Two flushes can be alike, and neither is a retry of the other.
    insert.settings.insert_deduplicate = false;
    insert
}
