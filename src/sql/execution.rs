//! What one statement runs with.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use datafusion::dataframe::DataFrame;
use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::LogicalPlan;
use parking_lot::Mutex;

use super::access::Access;
use super::plan::structure_of;
use super::registered::table_out_of_reach;
use super::session::{Session, Temporary};
use super::settings::AllSettings;
use crate::catalog::{Database, TableName};
use crate::engine::merge_tree::MergeTree;
use crate::engine::{AnyTable, Modifiers, View};
use crate::error::{Result, bail, error};
use crate::exec::batch_rows;
use crate::format::Format;
use crate::format::read::{Reader, Structure};
use crate::format::write::Answer;
use crate::process::Process;
use crate::schema::Merging;
use crate::stack::polled_with_stack;
use crate::storage::{Millis, StatementPool, limit_of};
use crate::syntax::Literal;

#[derive(Clone)]
pub(super) struct Execution<'a> {
    pub session: &'a Session,
    pub database: &'a Database,
    pub current_database: String,
    pub settings: AllSettings,
    pub access: Access,
    /// The session's, and those that come with the statement.
    pub temporary: Temporary,
    pub runtime: Arc<RuntimeEnv>,
    /// That of the runtime.
    pub pool: Arc<StatementPool>,
    /// An insert of literals never needs one.
    state: OnceLock<Arc<SessionState>>,
    pub now: Millis,
    /// `None` for the query of a view that no statement of this session runs.
    pub process: Option<Arc<Process>>,
    /// In a materialized view's query: its source, and the rows that stand for that.
    pub inserted: Option<(TableName, AnyTable)>,
    /// How many views it is inside.
    pub view_depth: usize,
    pub selects_in_views: Arc<AtomicUsize>,
    /// Whether it has inferred a tuple for a file's column, which may be a JSON object.
    pub has_inferred_tuples: Arc<AtomicBool>,
    /// Whether the text of its query is to be kept.
    pub is_stored: bool,
    /// Whether it checks the query of a new materialized view.
    pub is_materialized: bool,
    /// The tables that it has read so far. `None` if it plans for a plain session, whose query fixes their rows.
    snapshots: Option<Arc<Mutex<Vec<View>>>>,
}

impl<'a> Execution<'a> {
    pub fn new(session: &'a Session, changes: &[(String, Literal)], temporary: Temporary) -> Result<Self> {
        let (settings, environment) =
            (session.settings.lock().with(changes)?, &session.database.0.environment);
        let pool = StatementPool::new(&environment.budget, settings.memory_limits());
        Ok(Self {
            database: &session.database,
            current_database: session.current_database.lock().clone(),
            runtime: pool.runtime().build_arc()?,
            pool,
            state: OnceLock::new(),
            process: None,
            access: Access::default(),
            inserted: None,
            view_depth: 0,
            selects_in_views: Arc::default(),
            has_inferred_tuples: Arc::default(),
            is_stored: false,
            is_materialized: false,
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
        if let Some(table) = self.registered_table(name) {
            return AnyTable::of(&table).ok_or_else(|| table_out_of_reach(&name.table));
        }
        let missing = || error!(NotFound, "there is no temporary table {name}").named("UNKNOWN_TABLE");
        self.temporary.get(&name.table).cloned().map(AnyTable::Memory).ok_or_else(missing)
    }

    /// As [`Self::table`], but for a materialized view the table after its `TO`.
    pub async fn rows_of(&self, name: &TableName) -> Result<AnyTable> {
        if name.is_temporary() { self.table(name).await } else { self.database.rows_of(name).await }
    }

    /// What keeps the rows of `name`, if that has versions.
    pub async fn with_history(&self, name: &TableName) -> Result<Arc<MergeTree>> {
        if self.is_materialized || self.inserted.is_some() {
            bail!(
                Invalid,
                "a materialized view cannot read history: every insert would fail once that had gone"
            );
        }
        if name.is_system() || self.foreign_table(name).is_some() {
            bail!(Invalid, "{name} has no history");
        }
        let table = self.rows_of(name).await?;
        let without = || {
            error!(
                Invalid,
                "a {} table has no history: only a MergeTree and a Log do",
                table.definition().engine_name()
            )
        };
        table.parts().cloned().ok_or_else(without)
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
        let (mut state, settings) = (self.state().as_ref().clone(), &self.settings);
        let rows = batch_rows(&plan, limit_of(&self.runtime.memory_pool), settings.threads());
        if rows < settings.block_rows() {
            *state.config_mut() = state.config().clone().with_batch_size(rows);
        }
        DataFrame::new(state, plan)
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
            placeholders: self.settings.parameters.placeholders(),
            has_session_zone: self.session_zone().is_some(),
            warnings: self.session.warnings.clone(),
        }
    }

    /// With FINAL if the query says so, or if the setting does and the table takes it.
    pub fn modified(&self, table: View, modifiers: Modifiers) -> Result<View> {
        let has_rule = table.storage.definition().merging != Merging::Ordinary;
        table.modified(Modifiers {
            is_final: modifiers.is_final || (self.settings.sql.r#final && has_rule),
            ..modifiers
        })
    }

    /// For a plan that a plain session runs, whose query then fixes the rows of its tables.
    pub fn without_snapshots(self) -> Self {
        Self { snapshots: None, ..self }
    }

    /// For a query whose text is to be kept. It `is_materialized` if it will run on each insert.
    pub fn storing(&self, is_stored: bool, is_materialized: bool) -> Self {
        Self { is_stored, is_materialized, ..self.clone() }
    }

    /// For a second try at a query that takes a file's objects for maps. `None` if that would change nothing.
    pub fn inferring_maps(&self) -> Option<Box<Self>> {
        let infers_tuples = self.settings.format.input_format_json_try_infer_named_tuples_from_objects;
        (infers_tuples && self.has_inferred_tuples.load(Ordering::Relaxed)).then(|| {
            let mut execution = Box::new(self.clone());
            execution.settings.format.input_format_json_try_infer_named_tuples_from_objects = false;
            execution
        })
    }

    /// For a materialized view's query, where `rows` stand for its `source`.
    pub fn inserting(self, source: Option<TableName>, rows: AnyTable) -> Self {
        Self { inserted: source.map(|source| (source, rows)), ..self }
    }

    /// For the query of a view that was made in `database`.
    pub fn inside(&self, database: &str) -> Self {
        Self {
            current_database: database.into(),
            temporary: Temporary::default(),
            view_depth: self.view_depth + 1,
            ..self.clone()
        }
    }
}
