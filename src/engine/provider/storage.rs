//! What an engine has to do.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use datafusion::catalog::Session;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

use super::health::Health;
use super::mutation::RowChange;
use super::options::AsOf;
use super::pins::QueryId;
use super::request::{Modifiers, Request};
use crate::engine::insert::{Feeders, Hold, Insert, Receipt, Staging};
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::schema::{Column, Definition, Merging};

/// What an engine does, under one definition. A [`View`](super::View) makes a `TableProvider` of it.
pub(crate) trait Storage: Any + Debug + Send + Sync {
    fn definition(&self) -> &Definition;

    fn environment(&self) -> &Environment;

    fn virtual_fields(&self) -> Vec<Field> {
        vec![]
    }

    /// Its rows now, or as `query` has seen them before.
    fn read(self: Arc<Self>, query: Option<QueryId>) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>>;

    /// Its rows at an earlier version.
    fn read_as_of(self: Arc<Self>, _: AsOf) -> BoxFuture<'static, Result<Arc<dyn Snapshot>>> {
        Box::pin(async move { bail!(Invalid, "a {} table has no history", self.definition().engine_name()) })
    }

    /// Adds all of the rows or none, and with them takes out those that the insert replaces.
    fn write(self: Arc<Self>, insert: Insert) -> BoxFuture<'static, Result<Receipt>>;

    /// Gives the number of rows that matched.
    fn mutate(self: Arc<Self>, change: RowChange) -> BoxFuture<'static, Result<u64>>;

    /// Removes every row, those that Buffers hold for it too, and gives their number.
    fn truncate(self: Arc<Self>) -> BoxFuture<'static, Result<u64>>;

    /// Its rows now, which no other statement changes while the [`Hold`] lasts. Inserts go on.
    ///
    /// If the statement `rewrites` rows, reading one and inserting it again must lose nothing.
    fn hold_rows(self: Arc<Self>, rewrites: bool) -> BoxFuture<'static, Result<(Arc<dyn Snapshot>, Hold)>>;

    /// The same table under a later definition, if this process has seen one.
    fn successor(self: Arc<Self>) -> Option<Arc<dyn Storage>> {
        None
    }

    /// Looks for other processes' commits, if it is `at_once` or the refresh interval has passed.
    fn refresh(&self, _at_once: bool) -> BoxFuture<'_, Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }

    /// See [`Definition::evolved`].
    fn evolve(self: Arc<Self>, _wanted: Vec<Column>) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            bail!(
                Unsupported,
                "an insert cannot change the columns of a {} table",
                self.definition().engine_name()
            )
        })
    }

    /// The highest sequence number of `writer` that it has taken, from any process.
    fn last_sequence(self: Arc<Self>, _writer: String) -> BoxFuture<'static, Result<Option<u64>>> {
        Box::pin(std::future::ready(Ok(None)))
    }

    fn health(&self) -> Health {
        Health::new(self.environment())
    }

    fn check(&self, modifiers: &Modifiers) -> Result<()> {
        if modifiers.sample.is_some() && self.definition().sample_by.is_none() {
            bail!(Invalid, "SAMPLE needs a table with SAMPLE BY");
        }
        if modifiers.is_final
            && self.definition().merging == Merging::Ordinary
            && !self.definition().has_unique_key()
        {
            bail!(
                Invalid,
                "a {} table keeps every row, so it takes no FINAL",
                self.definition().engine_name()
            );
        }
        Ok(())
    }

    fn staging(self: Arc<Self>) -> Option<Arc<dyn Staging>> {
        None
    }

    /// Whether the engine takes `rows`, which have all the stored columns.
    fn check_rows(&self, _rows: &RecordBatch) -> Result<()> {
        Ok(())
    }

    fn feeders(&self) -> Option<&Feeders> {
        None
    }

    /// Whether an insert replaces the rows whose keys it has, as far as this process knows.
    fn has_unique_key(&self) -> bool {
        self.definition().has_unique_key()
    }

    /// Whether it drops an insert that it has seen before.
    fn deduplicates(&self) -> bool {
        false
    }

    /// Whether it honours [`Insert::with_mark`].
    fn takes_marks(&self) -> bool {
        self.keeps_marks()
    }

    /// Whether it commits a mark with its rows.
    fn keeps_marks(&self) -> bool {
        false
    }
}

pub(crate) trait Snapshot: Any + Debug + Send + Sync {
    fn scan<'a>(
        &'a self,
        state: &'a dyn Session,
        request: Request<'a>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>>;

    /// The table under the definition that these rows have, if that can be later than the one that was asked for them.
    fn storage(&self) -> Option<Arc<dyn Storage>> {
        None
    }
}
