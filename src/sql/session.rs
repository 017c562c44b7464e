//! A connection to a database: its current database and its settings.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use datafusion::catalog::TableProvider;
use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, WindowUDF};
use datafusion::physical_plan::metrics::Count;
use parking_lot::Mutex;

use super::registered::Registered;
use super::settings::AllSettings;
use crate::catalog::{DEFAULT_DATABASE, Database};
use crate::engine::memory::Memory;
use crate::engine::merge_tree::MergeTree;
use crate::error::Result;
use crate::exec::YieldInJoins;
use crate::format::read::Warnings;
use crate::functions::RegisteredFunction;
use crate::process::Process;

/// Runs ClickHouse SQL on a [`Database`]. `USE` and `SET` last for the session.
#[derive(Debug)]
pub struct Session {
    pub(super) database: Database,
    pub(super) current_database: Mutex<String>,
    pub(super) settings: Mutex<AllSettings>,
    pub(super) temporary: Mutex<Temporary>,
    pub(super) registered: Mutex<Registered>,
    pub(super) warnings: Warnings,
    pub(super) activity: Mutex<Activity>,
    #[cfg(feature = "distributed")]
    cluster: Option<crate::distributed::Cluster>,
}

pub(super) type Temporary = BTreeMap<String, Arc<Memory>>;

#[derive(Clone, Debug, Default)]
pub(super) enum Activity {
    #[default]
    Other,
    Insert(Arc<AtomicU64>),
    Optimize(Weak<MergeTree>),
    /// With the [`row_counts`](crate::engine::merge_tree::scan::row_counts) of its plan.
    Query(Arc<Process>, Vec<(Count, usize)>),
}

/// How far a session's latest `INSERT` or `OPTIMIZE` has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The rows that have been read for the insert, or merged.
    pub rows: u64,
    /// The rows of the merges that are running.
    pub total_rows: Option<u64>,
}

/// How far the latest statement has come whose rows [`Session::run`] writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueryProgress {
    /// The rows that it has read from MergeTree and Log tables, without those that `FINAL` merges or workers read.
    pub read_rows: u64,
    /// How many it will read there, unless it ends early.
    pub total_rows: u64,
    /// The rows that it has given.
    pub result_rows: u64,
}

impl Database {
    /// A new session, in the `default` database and with default settings.
    pub fn session(&self) -> Session {
        Session {
            database: self.clone(),
            current_database: Mutex::new(DEFAULT_DATABASE.into()),
            settings: Mutex::default(),
            temporary: Mutex::default(),
            registered: Mutex::default(),
            warnings: Warnings::default(),
            activity: Mutex::default(),
            #[cfg(feature = "distributed")]
            cluster: None,
        }
    }
}

impl Session {
    /// Runs its large scans on the workers of `cluster`, which have this database open.
    #[cfg(feature = "distributed")]
    #[must_use]
    pub fn with_cluster(self, cluster: crate::distributed::Cluster) -> Self {
        // One thread would keep every scan here.
        if crate::tasks::cores() == 1 && self.settings.lock().sql.max_threads == 0 {
            self.settings.lock().sql.max_threads = 2;
        }
        Self { cluster: Some(cluster), ..self }
    }

    pub(super) fn state(&self, settings: &AllSettings, runtime: &Arc<RuntimeEnv>) -> SessionState {
        #[cfg(feature = "distributed")]
        if let Some(cluster) = &self.cluster {
            return cluster.configure(settings.state(runtime, false)).build();
        }
        settings.state(runtime, true).with_physical_optimizer_rule(Arc::new(YieldInJoins)).build()
    }

    /// Lets this session's queries call `function`, by its name or an alias, in upper or lower case.
    ///
    /// Its arguments are converted by DataFusion's rules. It replaces an earlier function of its name, but the name of one of
    /// ClickHouse's is an error. Nothing that is stored can call it, such as a key, a default or a view.
    pub fn register_udf(&self, function: ScalarUDF) -> Result<()> {
        self.registered.lock().add_function(&RegisteredFunction::Scalar(Arc::new(function)))
    }

    /// As [`Self::register_udf`], for an aggregate. It takes `DISTINCT`, `FILTER` and `OVER`, and no combinator.
    pub fn register_udaf(&self, function: AggregateUDF) -> Result<()> {
        self.registered.lock().add_function(&RegisteredFunction::Aggregate(Arc::new(function)))
    }

    /// As [`Self::register_udf`], for a window function.
    pub fn register_udwf(&self, function: WindowUDF) -> Result<()> {
        self.registered.lock().add_function(&RegisteredFunction::Window(Arc::new(function)))
    }

    /// Lets this session `SELECT` from `table` and `INSERT` into it, and gives the table that it replaces.
    ///
    /// Like a temporary table it belongs to no database, and it hides a table that `name` would mean otherwise. No view can
    /// use it. A table of this crate also takes `FINAL` and `SAMPLE`.
    pub fn register_table(
        &self,
        name: &str,
        table: Arc<dyn TableProvider>,
    ) -> Option<Arc<dyn TableProvider>> {
        self.registered.lock().tables.insert(name.into(), table)
    }

    /// Takes back what [`Self::register_table`] was given.
    pub fn deregister_table(&self, name: &str) -> Option<Arc<dyn TableProvider>> {
        self.registered.lock().tables.remove(name)
    }

    pub(super) fn has_registered(&self, table: &str) -> bool {
        self.registered.lock().tables.contains_key(table)
    }

    /// What statements have done since the last call that their user may not expect, such as skipping a
    /// file's column.
    pub fn take_warnings(&self) -> Vec<String> {
        self.warnings.take()
    }

    /// As [`Self::progress`], for a statement that gives rows.
    pub fn query_progress(&self) -> Option<QueryProgress> {
        let Activity::Query(process, scans) = &*self.activity.lock() else { return None };
        Some(QueryProgress {
            read_rows: scans.iter().map(|(read, _)| read.value() as u64).sum(),
            total_rows: scans.iter().map(|(_, all)| *all as u64).sum(),
            result_rows: process.result_rows.load(Ordering::Relaxed),
        })
    }

    /// For another task to show while a statement runs. `None` for statements of other kinds.
    pub fn progress(&self) -> Option<Progress> {
        match self.activity.lock().clone() {
            Activity::Other | Activity::Query(..) => None,
            Activity::Insert(rows) => Some(Progress { rows: rows.load(Ordering::Relaxed), total_rows: None }),
            Activity::Optimize(table) => {
                let merges = table.upgrade()?.table.merges.running();
                let rows = merges.iter().map(|merge| merge.rows_written.load(Ordering::Relaxed)).sum();
                Some(Progress { rows, total_rows: Some(merges.iter().map(|merge| merge.total_rows()).sum()) })
            }
        }
    }
}
