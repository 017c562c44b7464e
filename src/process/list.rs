//! What a database remembers of its statements. It is all in memory, and bounded.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tracing::Span;
use uuid::Uuid;

use super::codes::name_of;
use super::stop::{Process, Request};
use crate::error::{Error, error};
use crate::storage::Millis;
use crate::telemetry::{Observation, Work};

const LOGGED_STATEMENTS: usize = 1000;

#[derive(Clone, Debug)]
pub(crate) struct Ended {
    pub process: Arc<Process>,
    pub duration: Duration,
    pub error: Option<Error>,
}

impl Ended {
    pub fn time(&self) -> Millis {
        self.process.started + self.duration
    }
}

#[derive(Debug, Default)]
struct State {
    running: BTreeMap<u64, Arc<Process>>,
    log: VecDeque<Ended>,
    /// By the error's name: how many statements have failed with it, and the last of them.
    errors: BTreeMap<String, (u64, Ended)>,
}

#[derive(Debug)]
pub(crate) struct Processes {
    /// The id of each statement is this with its number in the low bits, so no statement has to draw random ones.
    first_id: Uuid,
    count: AtomicU64,
    state: Mutex<State>,
}

impl Default for Processes {
    fn default() -> Self {
        Self { first_id: Uuid::new_v4(), count: AtomicU64::new(0), state: Mutex::default() }
    }
}

impl Processes {
    pub fn begin(self: &Arc<Self>, request: Arc<Request>, now: Millis) -> Running {
        let number = self.count.fetch_add(1, Ordering::Relaxed);
        let id = request
            .id
            .clone()
            .unwrap_or_else(|| Uuid::from_u128(self.first_id.as_u128() ^ u128::from(number)).to_string());
        let observation = Work::Query.begin(&id);
        let process = Arc::new(Process::new(id, request, now));
        self.state.lock().running.insert(number, Arc::clone(&process));
        Running {
            list: Arc::clone(self),
            number,
            process,
            observation,
            outcome: Mutex::new(Outcome::Unfinished(1)),
        }
    }

    /// The oldest first.
    pub fn running(&self) -> Vec<Arc<Process>> {
        self.state.lock().running.values().cloned().collect()
    }

    pub fn log(&self) -> Vec<Ended> {
        self.state.lock().log.iter().cloned().collect()
    }

    pub fn errors(&self) -> Vec<(String, u64, Ended)> {
        self.state
            .lock()
            .errors
            .iter()
            .map(|(name, (count, last))| (name.clone(), *count, last.clone()))
            .collect()
    }
}

#[derive(Debug)]
enum Outcome {
    /// So many streams of its rows have not reached their end. With none, it has succeeded.
    Unfinished(usize),
    Failed(Error),
    /// It was only planned, and each run of the plan is listed by itself.
    Planned,
}

/// Keeps a statement in the list. When it is dropped, the statement has ended.
#[derive(Debug)]
pub(crate) struct Running {
    list: Arc<Processes>,
    number: u64,
    pub process: Arc<Process>,
    observation: Observation,
    outcome: Mutex<Outcome>,
}

impl Running {
    pub fn span(&self) -> Span {
        self.observation.span.clone()
    }

    /// It succeeds once each of its `streams` has.
    pub fn divided(self, streams: usize) -> Self {
        *self.outcome.lock() = Outcome::Unfinished(streams);
        self
    }

    /// Notes how it, or one of its streams, has ended.
    pub fn note(&self, result: Result<(), &Error>) {
        match (&mut *self.outcome.lock(), result) {
            (Outcome::Unfinished(streams), Ok(())) => *streams = streams.saturating_sub(1),
            (outcome @ Outcome::Unfinished(_), Err(error)) => *outcome = Outcome::Failed(error.clone()),
            _ => {}
        }
    }

    pub fn end_planned(self) {
        *self.outcome.lock() = Outcome::Planned;
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let ended = |error| {
            Some(Ended { process: Arc::clone(&self.process), duration: self.process.elapsed(), error })
        };
        let ended = match std::mem::replace(self.outcome.get_mut(), Outcome::Planned) {
            Outcome::Planned => None,
            Outcome::Unfinished(0) => ended(None),
            Outcome::Unfinished(_) => ended(Some(
                error!(Aborted, "the statement was dropped before its end").named("QUERY_WAS_CANCELLED"),
            )),
            Outcome::Failed(error) => ended(Some(error)),
        };
        match &ended {
            Some(Ended { error: Some(error), .. }) => self.observation.note(Err(error)),
            Some(_) => self.observation.note(Ok(self.process.result_rows.load(Ordering::Relaxed))),
            None => self.observation.leave_uncounted(),
        }
        let mut state = self.list.state.lock();
        state.running.remove(&self.number);
        ended.into_iter().for_each(|ended| state.record(ended));
        drop(state);
        self.process.ended.cancel();
    }
}

impl State {
    fn record(&mut self, ended: Ended) {
        if let Some(name) = ended.error.as_ref().map(name_of) {
            let count = self.errors.get(name).map_or(0, |(count, _)| *count);
            self.errors.insert(name.into(), (count + 1, ended.clone()));
        }
        if ended.process.request.is_logged {
            if self.log.len() == LOGGED_STATEMENTS {
                self.log.pop_front();
            }
            self.log.push_back(ended);
        }
    }
}
