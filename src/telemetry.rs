//! What the crate reports of its work, through `metrics` and `tracing`. The names are listed in `docs/monitoring.md`.

use std::fmt::Display;

use futures::FutureExt;
use tokio::time::Instant;
use tracing::{Instrument, Span, info_span};

use crate::error::{Error, ErrorKind, Result};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Work {
    /// One try at adding an edit to a log.
    Commit,
    Insert,
    Merge,
    Mutation,
    Flush,
    Collection,
    Query,
}

impl Work {
    /// The counter of its runs, the histogram of their times, and the counter of what they have done.
    fn metrics(self) -> [&'static str; 3] {
        match self {
            Self::Commit => {
                ["mergetree_commit_attempts_total", "mergetree_commit_seconds", "mergetree_commits_total"]
            }
            Self::Insert => {
                ["mergetree_inserts_total", "mergetree_insert_seconds", "mergetree_inserted_rows_total"]
            }
            Self::Merge => {
                ["mergetree_merges_total", "mergetree_merge_seconds", "mergetree_merged_rows_total"]
            }
            Self::Mutation => {
                ["mergetree_mutations_total", "mergetree_mutation_seconds", "mergetree_mutated_rows_total"]
            }
            Self::Flush => {
                ["mergetree_flushes_total", "mergetree_flush_seconds", "mergetree_flushed_rows_total"]
            }
            Self::Collection => [
                "mergetree_collections_total",
                "mergetree_collection_seconds",
                "mergetree_collected_objects_total",
            ],
            Self::Query => {
                ["mergetree_queries_total", "mergetree_query_seconds", "mergetree_result_rows_total"]
            }
        }
    }

    fn span(self, subject: &dyn Display) -> Span {
        match self {
            Self::Commit => info_span!("commit", log = %subject),
            Self::Insert => info_span!("insert", engine = %subject),
            Self::Merge => info_span!("merge", table = %subject),
            Self::Mutation => info_span!("mutation", table = %subject),
            Self::Flush => info_span!("flush", writer = %subject),
            Self::Collection => info_span!("collection", table = %subject),
            Self::Query => info_span!("query", query_id = %subject),
        }
    }

    pub fn begin(self, subject: &dyn Display) -> Observation {
        Observation { work: self, span: self.span(subject), began: Instant::now(), outcome: Some("dropped") }
    }

    /// Runs `future` in a span and counts it. Its result is how much it has done, which for most work is rows.
    pub fn observe<T, F>(
        self,
        subject: &dyn Display,
        future: F,
    ) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Copy + Into<u64>,
        F: Future<Output = Result<T>>,
    {
        let mut observation = self.begin(subject);
        future
            .instrument(observation.span.clone())
            .inspect(move |outcome| observation.note(outcome.as_ref().map(|amount| (*amount).into())))
    }
}

/// One run, which is counted when this is dropped.
#[derive(Debug)]
pub(crate) struct Observation {
    work: Work,
    pub span: Span,
    began: Instant,
    outcome: Option<&'static str>,
}

impl Observation {
    pub fn note(&mut self, outcome: Result<u64, &Error>) {
        self.outcome = Some(match outcome {
            Ok(amount) => {
                metrics::counter!(self.work.metrics()[2]).increment(amount);
                "ok"
            }
            Err(error) if error.kind() == ErrorKind::Aborted => "aborted",
            Err(_) => "error",
        });
    }

    pub fn leave_uncounted(&mut self) {
        self.outcome = None;
    }
}

impl Drop for Observation {
    fn drop(&mut self) {
        let (Some(outcome), [runs, seconds, _]) = (self.outcome, self.work.metrics()) else { return };
        metrics::counter!(runs, "outcome" => outcome).increment(1);
        metrics::histogram!(seconds).record(self.began.elapsed());
    }
}
