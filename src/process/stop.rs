//! One run of a statement, and how `KILL QUERY` and `max_execution_time` stop it.
//!
//! To stop work is to drop it. A write that is dropped in its commit may still land, so a write is first given a moment to
//! end by itself: an insert's rows end in an error, and a commit that has begun can finish. Only then is it dropped, and its
//! error says whether it may have taken effect.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::Poll;
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use crate::error::{Error, ErrorKind, Result};
use crate::storage::value::SettingValue;
use crate::storage::{Millis, noting_commits};

/// How long a write that has been stopped may take to end by itself.
const GRACE: Duration = Duration::from_secs(1);

/// What a statement asks for.
#[derive(Debug, Default)]
pub(crate) struct Request {
    /// The `query_id` that its sender has chosen.
    pub id: Option<String>,
    /// `None` unless it came through the server.
    pub user: Option<String>,
    /// Without secrets or an insert's rows.
    pub text: String,
    /// As ClickHouse's `query_kind`. Empty if the statement could not be read.
    pub kind: &'static str,
    pub database: String,
    pub comment: String,
    pub is_logged: bool,
    /// Zero is none.
    pub time_limit: Duration,
}

impl Request {
    pub fn user(&self) -> &str {
        self.user.as_deref().unwrap_or("default")
    }
}

impl SettingValue for Duration {
    const EXPECTED: &str = "a number of seconds that is not negative";

    fn read(text: &str) -> Option<Self> {
        Self::try_from_secs_f64(text.parse().ok()?).ok()
    }
}

#[derive(Debug)]
pub(crate) struct Process {
    pub id: String,
    pub request: Arc<Request>,
    pub started: Millis,
    pub written_rows: AtomicU64,
    pub result_rows: AtomicU64,
    began: Instant,
    killed: CancellationToken,
    is_inserting: AtomicBool,
    may_have_written: Arc<AtomicBool>,
    pub(super) ended: CancellationToken,
}

impl Process {
    pub(super) fn new(id: String, request: Arc<Request>, started: Millis) -> Self {
        Self {
            id,
            request,
            started,
            written_rows: AtomicU64::new(0),
            result_rows: AtomicU64::new(0),
            began: Instant::now(),
            killed: CancellationToken::new(),
            is_inserting: AtomicBool::new(false),
            may_have_written: Arc::default(),
            ended: CancellationToken::new(),
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn kill(&self) {
        self.killed.cancel();
    }

    pub async fn ended(&self) {
        self.ended.cancelled().await;
    }

    fn deadline(&self) -> Option<Instant> {
        self.began.checked_add(Some(self.request.time_limit).filter(|limit| !limit.is_zero())?)
    }

    pub fn is_stopped(&self) -> bool {
        self.killed.is_cancelled() || self.deadline().is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// For a change that may come about without a commit in the statement's own task.
    pub fn may_write(&self) {
        self.may_have_written.store(true, Ordering::SeqCst);
    }

    async fn stopped(&self) {
        let mut wake = pin!(async {
            match self.deadline() {
                Some(deadline) => _ = timeout_at(deadline, self.killed.cancelled()).await,
                None => self.killed.cancelled().await,
            }
        });
        // A timer is late while the statement keeps its runtime busy.
        std::future::poll_fn(
            |context| if self.is_stopped() { Poll::Ready(()) } else { wake.as_mut().poll(context) },
        )
        .await;
    }

    /// Why it was stopped. It `is_in_doubt` unless it is known to have changed nothing.
    pub fn stop_error(&self, is_in_doubt: bool) -> Error {
        let (kind, name, cause) = match self.killed.is_cancelled() {
            true => (ErrorKind::Aborted, "QUERY_WAS_CANCELLED", "the statement was killed".into()),
            false => {
                let limit = self.request.time_limit.as_secs_f64();
                let cause =
                    format!("the statement took longer than max_execution_time, which is {limit} seconds");
                (ErrorKind::Limit, "TIMEOUT_EXCEEDED", cause)
            }
        };
        match is_in_doubt {
            true => Error::new(ErrorKind::CommitUnknown, format!("{cause}, and may have taken effect")),
            false => Error::new(kind, cause),
        }
        .named(name)
    }

    /// Runs `work` until it ends, or the statement is stopped.
    pub async fn until_stopped<T, E: From<Error>>(
        &self,
        work: impl Future<Output = Result<T, E>> + Unpin,
    ) -> Result<T, E> {
        let mut work = pin!(noting_commits(Arc::clone(&self.may_have_written), work));
        tokio::select! {
            biased;
            () = self.stopped() => {}
            outcome = &mut work => return outcome,
        }
        let is_in_doubt = || self.may_have_written.load(Ordering::SeqCst);
        if (is_in_doubt() || self.is_inserting.load(Ordering::SeqCst))
            && let Ok(outcome) = timeout(GRACE, &mut work).await
        {
            return outcome;
        }
        Err(self.stop_error(is_in_doubt()).into())
    }

    /// `items`, which are dropped and end in an error once the statement is stopped.
    pub fn items_until_stopped<T, E: From<Error>>(
        self: &Arc<Self>,
        items: BoxStream<'static, Result<T, E>>,
    ) -> impl Stream<Item = Result<T, E>> + Send + Unpin + use<T, E> {
        let process = Arc::clone(self);
        let stop = async move {
            process.stopped().await;
            process.stop_error(false)
        };
        let mut running = Some((stop.boxed(), items));
        stream::poll_fn(move |context| {
            let Some((stop, items)) = &mut running else { return Poll::Ready(None) };
            let Poll::Ready(error) = stop.poll_unpin(context) else { return items.poll_next_unpin(context) };
            running = None;
            Poll::Ready(Some(Err(error.into())))
        })
    }

    /// The `blocks` of an insert. No engine shows any of their rows before they have ended.
    pub fn inserting<T: Send + 'static>(
        self: &Arc<Self>,
        blocks: BoxStream<'static, Result<T>>,
        rows_of: fn(&T) -> usize,
    ) -> BoxStream<'static, Result<T>> {
        self.is_inserting.store(true, Ordering::SeqCst);
        let (process, mut blocks) = (Arc::clone(self), self.items_until_stopped(blocks));
        Box::pin(stream::poll_fn(move |context| {
            let next = std::task::ready!(blocks.poll_next_unpin(context));
            match &next {
                Some(Ok(block)) => {
                    _ = process.written_rows.fetch_add(rows_of(block) as u64, Ordering::Relaxed)
                }
                Some(Err(_)) => {}
                None => process.may_write(),
            }
            Poll::Ready(next)
        }))
    }
}
