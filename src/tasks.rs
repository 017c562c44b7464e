//! Runs CPU work off the threads that wait for I/O, and tasks that end with their futures.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use tokio::sync::Semaphore;

use crate::error::{Result, error};

pub(crate) fn cores() -> usize {
    datafusion::common::utils::get_available_parallelism()
}

/// Starts CPU work at once, off the threads that wait for I/O.
pub(crate) fn compute<T, F>(work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> Result<T> + Send + 'static,
{
    joined(SpawnedTask::spawn_blocking(work))
}

/// Starts a task at once. It is cancelled if the returned future is dropped.
pub(crate) fn spawn<T, F>(work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    joined(SpawnedTask::spawn(work))
}

async fn joined<T: 'static>(task: SpawnedTask<Result<T>>) -> Result<T> {
    let stopped = |_| error!(Aborted, "the runtime is shutting down");
    task.join_unwind().await.map_err(stopped)?
}

/// Bounds how much work one insert or merge does at once.
#[derive(Clone, Debug)]
pub(crate) struct Workers {
    pub count: usize,
    /// The memory limit of the statement that they work for.
    pub memory_limit: Option<usize>,
    free: Arc<Semaphore>,
}

impl Workers {
    /// 0 is one for each core.
    pub fn new(count: u64) -> Self {
        let count = if count == 0 { cores() } else { count.min(1024) as usize };
        Self { count, memory_limit: None, free: Arc::new(Semaphore::new(count)) }
    }

    /// As [`compute`], once a worker is free.
    pub fn run<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let free = Arc::clone(&self.free);
        spawn(async move {
            let _worker = free.acquire().await;
            compute(work).await
        })
    }
}
