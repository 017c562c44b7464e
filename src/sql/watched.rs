//! A `DataFrame` runs after its statement has returned, and perhaps many times. Each run is a process of its own.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;

use datafusion::catalog::Session;
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tracing::Instrument;

use crate::error::Error;
use crate::exec::{Batches, standing_in};
use crate::process::{Processes, Request, Running};
use crate::storage::Machine;

type Plan = Arc<dyn ExecutionPlan>;

tokio::task_local! {
    /// A scan can plan a query of its own, which is part of the same run.
    static IS_PLANNING: ();
}

/// Begins each run of one statement.
#[derive(Clone, Debug)]
pub(super) struct Watcher {
    pub processes: Arc<Processes>,
    pub machine: Machine,
    pub request: Arc<Request>,
}

impl Watcher {
    fn begin(&self) -> Running {
        self.processes.begin(Arc::clone(&self.request), self.machine.now())
    }

    /// `state`, with every plan that it makes watched.
    pub fn watching(self, state: &SessionState) -> SessionState {
        let planner = Planner { inner: Arc::clone(state.query_planner()), watcher: self };
        SessionStateBuilder::new_from_existing(state.clone())
            .with_session_id(state.session_id().into())
            .with_query_planner(Arc::new(planner))
            .build()
    }
}

#[derive(Debug)]
struct Planner {
    inner: Arc<dyn QueryPlanner + Send + Sync>,
    watcher: Watcher,
}

impl Planner {
    /// The run begins here, since to plan a scan is to read its indexes.
    async fn plan(&self, logical: &LogicalPlan, session: &dyn Session) -> DataFusionResult<Plan> {
        if IS_PLANNING.try_with(|()| ()).is_ok() {
            return self.inner.create_physical_plan(logical, session).await;
        }
        let running = self.watcher.begin();
        let plan = Box::pin(IS_PLANNING.scope((), self.inner.create_physical_plan(logical, session)));
        let plan = running.process.until_stopped(plan).instrument(running.span()).await;
        Ok(watched(plan.map_err(|error| noted(error, &running))?, running, self.watcher.clone()))
    }
}

impl QueryPlanner for Planner {
    fn create_physical_plan<'a, 'b, 'c, 'f>(
        &'a self,
        logical: &'b LogicalPlan,
        session: &'c dyn Session,
    ) -> BoxFuture<'f, DataFusionResult<Plan>>
    where
        'a: 'f,
        'b: 'f,
        'c: 'f,
        Self: 'f,
    {
        Box::pin(self.plan(logical, session))
    }
}

/// One for each of the `partitions`. The run ends with the last of them.
fn shares(running: Running, partitions: usize) -> Vec<Arc<Running>> {
    std::iter::repeat_n(Arc::new(running.divided(partitions)), partitions).collect()
}

/// `root`, whose first run is `running`.
fn watched(root: Plan, running: Running, watcher: Watcher) -> Plan {
    let partitions = root.output_partitioning().partition_count();
    let unstarted = Mutex::new(shares(running, partitions));
    standing_in(root, move |batches| {
        let mut unstarted = unstarted.lock();
        if unstarted.is_empty() {
            *unstarted = shares(watcher.begin(), partitions.max(1));
        }
        let running = unstarted.remove(0);
        let batches = batches.map_err(|error| noted(error, &running))?;
        Ok(until_stopped(batches, running))
    })
}

/// The batches of one partition. It lets go of `running` as soon as they end.
fn until_stopped(batches: Batches, running: Arc<Running>) -> Batches {
    let mut live = Some((running.process.items_until_stopped(batches), running));
    Box::pin(stream::poll_fn(move |context| {
        let Some((batches, running)) = &mut live else { return Poll::Ready(None) };
        let next = std::task::ready!(running.span().in_scope(|| batches.poll_next_unpin(context)));
        match &next {
            Some(Ok(rows)) => {
                _ = running.process.result_rows.fetch_add(rows.num_rows() as u64, Ordering::Relaxed)
            }
            Some(Err(_)) => {}
            None => running.note(Ok(())),
        }
        let next = next.map(|batch| batch.map_err(|error| noted(error, running)));
        if !matches!(next, Some(Ok(_))) {
            live = None;
        }
        Poll::Ready(next)
    }))
}

/// `error` as it was, once it is the outcome of `running`. DataFusion's errors cannot be cloned.
fn noted(error: DataFusionError, running: &Running) -> DataFusionError {
    let shared = Arc::new(error);
    let copy = match Error::from(DataFusionError::Shared(Arc::clone(&shared))) {
        named if named.clickhouse_name().is_some() => named,
        other => Error::new(other.kind(), other.to_string()),
    };
    running.note(Err(&copy));
    Arc::try_unwrap(shared).unwrap_or_else(DataFusionError::Shared)
}
