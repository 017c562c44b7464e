//! Runs a statement.

mod alter;
mod create;
mod engine;
mod insert;
mod optimize;
mod partitions;
mod repair;
mod show;
mod views;

use std::io::Read;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use datafusion::dataframe::DataFrame;
use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::LogicalPlan;
use parking_lot::Mutex;

use super::parse::{Assignments, CatalogChange, Statement};
use super::query::structure_of;
use super::session::{Session, Temporary};
use super::settings::AllSettings;
use crate::catalog::{Catalog, Change, Database, TableName};
use crate::engine::merge_tree::merge::Optimize;
use crate::engine::{AnyTable, View};
use crate::error::{ErrorKind, Result, bail, error};
use crate::format::Format;
use crate::format::read::{Reader, Structure};
use crate::format::write::Answer;
use crate::stack::polled_with_stack;
use crate::storage::Millis;

/// The cache takes one in so many bytes of a memory limit.
const CACHE_SHARE: u64 = 8;

/// What one statement runs with.
#[derive(Clone)]
pub(super) struct Execution<'a> {
    session: &'a Session,
    pub database: &'a Database,
    pub current_database: String,
    pub settings: AllSettings,
    /// The session's, and those that come with the statement.
    pub temporary: Temporary,
    runtime: Arc<RuntimeEnv>,
    /// An insert of literals never needs one.
    state: OnceLock<Arc<SessionState>>,
    pub now: Millis,
    /// In a materialized view's query: its source, and the rows that stand for that.
    pub inserted: Option<(TableName, AnyTable)>,
    /// How many views it is inside.
    pub view_depth: usize,
    pub selects_in_views: Arc<AtomicUsize>,
    /// Whether the text of its query is to be kept.
    pub is_stored: bool,
    /// The tables that it has read so far. `None` if it plans for a plain session, whose query fixes their rows.
    snapshots: Option<Arc<Mutex<Vec<View>>>>,
}

/// `outcome`, unless it is the very failure that `IF [NOT] EXISTS` excuses.
fn excusing<T: Default>(outcome: Result<T>, is_lenient: bool, kind: ErrorKind) -> Result<T> {
    outcome.or_else(|error| if is_lenient && error.kind() == kind { Ok(T::default()) } else { Err(error) })
}

impl<'a> Execution<'a> {
    pub fn new(session: &'a Session, changes: &Assignments, temporary: Temporary) -> Result<Self> {
        let (settings, environment) =
            (session.settings.lock().with(changes)?, &session.database.0.environment);

        environment.cache.limit(Some(settings.sql.max_memory_usage / CACHE_SHARE).filter(|bytes| *bytes > 0));
        Ok(Self {
            database: &session.database,
            current_database: session.current_database.lock().clone(),
            runtime: session.runtime(settings.sql.max_memory_usage)?,
            state: OnceLock::new(),
            inserted: None,
            view_depth: 0,
            selects_in_views: Arc::default(),
            is_stored: false,
            snapshots: Some(Arc::default()),
            temporary,
            now: environment.now(),
            settings,
            session,
        })
    }

    pub fn state(&self) -> &Arc<SessionState> {
        self.state.get_or_init(|| Arc::new(self.session.state(&self.settings, &self.runtime)))
    }

    pub async fn table(&self, name: &TableName) -> Result<AnyTable> {
        if let Some((_, rows)) = self.inserted.as_ref().filter(|(source, _)| source == name) {
            return Ok(rows.clone());
        }
        if !name.is_temporary() {
            return self.database.table(name).await;
        }
        let missing = || error!(NotFound, "there is no temporary table {name}").named("UNKNOWN_TABLE");
        self.temporary.get(&name.table).cloned().map(AnyTable::Memory).ok_or_else(missing)
    }

    /// As [`Self::table`], but for a materialized view the table after its `TO`.
    pub async fn rows_of(&self, name: &TableName) -> Result<AnyTable> {
        if name.is_temporary() { self.table(name).await } else { self.database.rows_of(name).await }
    }

    /// `table` with the rows that the whole statement sees, in its subqueries and views too.
    pub async fn pinned(&self, table: View) -> Result<View> {
        let Some(snapshots) = &self.snapshots else { return Ok(table) };
        let earlier =
            snapshots.lock().iter().find(|earlier| Arc::ptr_eq(&earlier.storage, &table.storage)).cloned();
        if let Some(earlier) = earlier {
            return Ok(table.pinned_to(earlier.snapshot(None).await?));
        }
        table.pinned().await.inspect(|table| snapshots.lock().push(table.clone()))
    }

    pub fn temporary_tables(&self) -> Vec<(TableName, AnyTable)> {
        self.temporary
            .iter()
            .map(|(name, table)| (TableName::temporary(name), AnyTable::Memory(Arc::clone(table))))
            .collect()
    }

    pub fn frame(&self, plan: LogicalPlan) -> DataFrame {
        DataFrame::new(self.state().as_ref().clone(), plan)
    }

    pub async fn answer(frame: DataFrame) -> Result<Answer> {
        Ok(Answer {
            structure: structure_of(frame.logical_plan()),
            batches: polled_with_stack(frame.execute_stream()).await?,
        })
    }

    pub fn reader(&self, format: Format, structure: Structure) -> Reader {
        Reader {
            format,
            structure,
            is_projection: false,
            settings: self.settings.format.clone(),
            block_rows: self.settings.block_rows(),
            threads: self.settings.threads(),
            now: self.now,
            warnings: self.session.warnings.clone(),
        }
    }

    /// Gives the plan of the statement's rows, if it is of a kind that has any.
    pub async fn run(
        &self,
        statement: Statement<'_>,
        input: Option<Box<dyn Read + Send>>,
    ) -> Result<Option<LogicalPlan>> {
        match statement {
            Statement::Select(query) => return self.plan(*query).await.map(Some),
            Statement::Explain { query, runs } => return self.explain(*query, runs).await.map(Some),
            Statement::Show(show) => return self.show(show).await.map(Some),
            Statement::Repair(table) => return self.repair(table).await.map(Some),
            Statement::Insert { table, columns, rows } => self.insert(&table, columns, rows, input).await?,
            Statement::CreateTable(table) => {
                Self { is_stored: table.view.is_some(), ..self.clone() }.create_table(*table).await?
            }
            Statement::Alter { table, alter } => self.alter(&table, alter).await?,
            Statement::ModifyQuery { view, query, sql } => {
                Self { is_stored: true, ..self.clone() }.modify_query(&view, *query, sql).await?
            }
            Statement::Parts { table, commands } => self.change_parts(&table, commands).await?,
            Statement::Catalog { change: CatalogChange::DropTable(name), is_lenient, .. }
                if name.is_temporary() =>
            {
                excusing(self.table(&name).await.map(drop), is_lenient, ErrorKind::NotFound)?;
                self.session.temporary.lock().remove(&name.table);
            }
            Statement::Catalog { change, is_lenient, is_sync } => {
                if let CatalogChange::DropView(name) = &change
                    && self.table(name).await.is_ok_and(|table| table.definition().view.is_none())
                {
                    bail!(Invalid, "{name} is not a view: use DROP TABLE");
                }
                self.database.alter(is_sync, |catalog| changes(catalog, &change, is_lenient)).await?;
            }
            Statement::Truncate { table, is_lenient } => {
                let truncate = async { self.rows_of(&table).await?.delete_all().await };
                excusing(truncate.await, is_lenient, ErrorKind::NotFound)?;
            }
            Statement::Optimize { table, partition, is_final, cleans_up, deduplicate } => {
                self.optimize(
                    &table,
                    partition,
                    Optimize { rewrites_lone_parts: is_final, cleans_up, ..Optimize::default() },
                    deduplicate,
                )
                .await?
            }
            Statement::Switch { table, switch, is_on } => self.switch(table, switch, is_on).await?,
            Statement::Sync(table) => _ = self.database.latest_table(&table).await?,
            Statement::Use(database) => {
                self.database.latest_state().await?.table_names(&database)?;
                *self.session.current_database.lock() = database;
            }
            Statement::Set(changes) => {
                let mut settings = self.session.settings.lock();
                *settings = settings.with(&changes)?;
            }
        }
        Ok(None)
    }
}

fn changes(catalog: &Catalog, change: &CatalogChange, is_lenient: bool) -> Result<Vec<Change>> {
    let (changes, excused) = match change {
        CatalogChange::CreateDatabase(name) => (catalog.create_database(name), ErrorKind::AlreadyExists),
        CatalogChange::Attach(name) => (catalog.attach(name), ErrorKind::AlreadyExists),
        CatalogChange::DropDatabase(name) => (catalog.drop_database(name), ErrorKind::NotFound),
        CatalogChange::DropTable(name) | CatalogChange::DropView(name) => {
            (catalog.drop_table(name), ErrorKind::NotFound)
        }
        CatalogChange::Detach(name) => (catalog.detach(name), ErrorKind::NotFound),
        CatalogChange::CreateFunction { name, function, replaces } => {
            (catalog.create_function(name, function, *replaces), ErrorKind::AlreadyExists)
        }
        CatalogChange::DropFunction(name) => (catalog.drop_function(name), ErrorKind::NotFound),
        CatalogChange::Exchange(names) => (catalog.exchange(names), ErrorKind::NotFound),
        CatalogChange::Rename(renames) => (catalog.rename(renames), ErrorKind::NotFound),
    };
    excusing(changes, is_lenient, excused)
}
