//! A connection to a database: its current database and its settings.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use parking_lot::Mutex;

use super::settings::AllSettings;
use crate::catalog::{DEFAULT_DATABASE, Database};
use crate::engine::memory::Memory;
use crate::engine::merge_tree::MergeTree;
use crate::format::read::Warnings;

/// Runs ClickHouse SQL on a [`Database`]. `USE` and `SET` last for the session.
#[derive(Debug)]
pub struct Session {
    pub(super) database: Database,
    pub(super) current_database: Mutex<String>,
    pub(super) settings: Mutex<AllSettings>,
    pub(super) temporary: Mutex<Temporary>,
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

impl Database {
    /// A new session, in the `default` database and with default settings.
    pub fn session(&self) -> Session {
        Session {
            database: self.clone(),
            current_database: Mutex::new(DEFAULT_DATABASE.into()),
            settings: Mutex::default(),
            temporary: Mutex::default(),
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
        let builder = settings.state(runtime);
        #[cfg(feature = "distributed")]
        let builder = self.cluster.iter().fold(builder, |builder, cluster| cluster.configure(builder));
        builder.build()
    }

    /// What statements have done since the last call that their user may not expect, such as skipping a
    /// file's column.
    pub fn take_warnings(&self) -> Vec<String> {
        self.warnings.take()
    }

    /// For another task to show while a statement runs. `None` for statements of other kinds.
    pub fn progress(&self) -> Option<Progress> {
        match self.activity.lock().clone() {
            Activity::Other => None,
            Activity::Insert(rows) => Some(Progress { rows: rows.load(Ordering::Relaxed), total_rows: None }),
            Activity::Optimize(table) => {
                let merges = table.upgrade()?.table.merges.running();
                let rows = merges.iter().map(|merge| merge.rows_written.load(Ordering::Relaxed)).sum();
                Some(Progress { rows, total_rows: Some(merges.iter().map(|merge| merge.total_rows()).sum()) })
            }
        }
    }
}
