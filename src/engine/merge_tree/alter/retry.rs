//! How a statement gets its parts from other writers.

use std::time::Duration;

use crate::engine::merge_tree::part::Part;
use crate::engine::merge_tree::table::{Registered, Table, Wait, WorkKind};
use crate::error::{ErrorKind, Result, error};

/// Runs `attempt` until it does not lose a race, or the definition of `table` changes.
pub(crate) async fn retrying<T, F: Future<Output = Result<T>>>(
    table: &Table,
    attempt: impl Fn() -> F,
) -> Result<T> {
    let (mut pause, mut wait) = (Duration::from_millis(2), Wait::new(table));
    loop {
        table.check_unchanged(&*table.log.state_within(Duration::ZERO).await?)?;
        table.log.prepare().await?;
        match attempt().await {
            Err(error) if error.kind() == ErrorKind::Aborted => wait.note(error),
            outcome => return outcome,
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(500));
    }
}

/// Keeps this process's merges from `parts`, and cancels those in the background.
pub(super) fn register(table: &Table, parts: &[Part]) -> Result<Option<Registered>> {
    let add = || {
        table
            .merges
            .add(&Vec::from_iter(parts), table.environment.now(), WorkKind::Mutation, None)
            .ok_or_else(|| error!(Aborted, "another statement has the parts"))
    };
    (!parts.is_empty()).then(add).transpose()
}
