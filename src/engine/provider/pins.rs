//! Lets all the scans of a table in one query read the same rows.
//!
//! DataFusion plans each scan by itself. The first leaves its rows here, and its plan keeps them for the others.

use std::sync::{Arc, Weak};

use chrono::{DateTime, Utc};
use datafusion::catalog::Session;
use parking_lot::Mutex;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct QueryId {
    session: String,
    started: DateTime<Utc>,
    /// One task plans a query. This tells apart the queries that share a `SessionState`, and so its time.
    task: Option<tokio::task::Id>,
}

impl QueryId {
    pub fn of(session: &dyn Session) -> Option<Self> {
        let started = session.execution_props().query_execution_start_time?;
        Some(Self { session: session.session_id().into(), started, task: tokio::task::try_id() })
    }
}

#[derive(Debug)]
pub(crate) struct Pins<T>(Mutex<Vec<(QueryId, Weak<T>)>>);

impl<T> Default for Pins<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Pins<T> {
    /// What `query` has been given before, or else `latest`, which nothing but its plans may keep.
    pub fn first(&self, query: Option<QueryId>, latest: Arc<T>) -> Arc<T> {
        let Some(query) = query else { return latest };
        let mut pins = self.0.lock();
        pins.retain(|(_, rows)| rows.strong_count() > 0);
        pins.iter().filter(|(known, _)| *known == query).find_map(|(_, rows)| rows.upgrade()).unwrap_or_else(
            || {
                pins.push((query, Arc::downgrade(&latest)));
                latest
            },
        )
    }
}
