//! Lets the inserts of one process that wait for the same table share a commit.
//!
//! Each joins a queue, and then waits for the table's turn. The first to get it commits all that are in the queue.

use std::sync::Arc;

use parking_lot::Mutex;

use super::commit::StagedParts;
use super::manifest::{Change, Manifest};
use super::table::{Proposal, Table, Verdict};
use crate::engine::insert::Receipt;
use crate::error::{Error, ErrorKind, Result, error};
use crate::storage::{Durability, note_attempt};

/// An edit is copied into the next one, and read whole by every process.
const MAX_INSERTS: usize = 256;

/// Takes a cancelled insert out of the queue, where it would keep its table alive.
struct Queued<'a>(&'a Table);

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.0.proposals.lock().retain(|proposal| !proposal.verdict.is_closed());
    }
}

fn unknown() -> Error {
    error!(CommitUnknown, "the commit that this insert shared with others was cut off")
}

impl StagedParts {
    /// `None` if it has not been committed, and should try alone. It replaces no rows, and has no unique key.
    pub(super) async fn commit_in_company(&self) -> Option<Result<Receipt>> {
        let (table, own) = (&self.write.table, self.only_adding());
        // A retry, or an insert that an ALTER has overtaken, must not count as an attempt.
        own.addition(&table.log.state())?;
        let _queued = Queued(table);
        let (sender, mut verdict) = tokio::sync::oneshot::channel();
        let decide = move |state: &Manifest| own.addition(state);
        note_attempt();
        table.proposals.lock().push(Proposal {
            decide: Box::new(decide),
            durability: self.write.durability(),
            verdict: sender,
        });
        let turn = tokio::select! {
            biased;
            verdict = &mut verdict => return verdict.unwrap_or_else(|_| Some(Err(unknown()))),
            turn = Arc::clone(&table.turn).lock_owned() => turn,
        };
        if let Ok(verdict) = verdict.try_recv() {
            return verdict;
        }
        let mut group = std::mem::take(&mut *table.proposals.lock());
        group.retain(|proposal| !proposal.verdict.is_closed());
        let table = Arc::clone(table);
        if group.len() == 1 {
            commit(&table, group).await;
        } else {
            // In a task, so that the others do not depend on whether this insert's caller keeps waiting.
            let mut tasks = self.write.table.releases.lock();
            tasks.retain(|task| !task.is_finished());
            tasks.push(tokio::spawn(async move {
                commit(&table, group).await;
                drop(turn);
            }));
        }
        verdict.await.unwrap_or_else(|_| Some(Err(unknown())))
    }
}

/// Each is decided on the state that those before it leave. One that adds nothing, or may not, is left out.
fn together(
    proposals: &[Proposal],
    state: &Manifest,
    table: &Table,
) -> Result<(Vec<Change>, Vec<Option<Receipt>>)> {
    let (mut state, mut edit, mut receipts) = (state.clone(), vec![], vec![]);
    for (at, proposal) in proposals.iter().enumerate() {
        let (changes, receipt) = (proposal.decide)(&state).unzip();
        for change in changes.iter().flatten().filter(|_| at + 1 < proposals.len()) {
            state.change(change, table.log.now())?;
        }
        edit.extend(changes.into_iter().flatten());
        receipts.push(receipt);
    }
    Ok((edit, receipts))
}

async fn commit(table: &Table, mut waiting: Vec<Proposal>) {
    while !waiting.is_empty() {
        let group = Vec::from_iter(waiting.drain(..waiting.len().min(MAX_INSERTS)));
        let is_synced = group.iter().any(|proposal| proposal.durability == Durability::Synced);
        let decided = Mutex::new((0, vec![]));
        let decide = |state: &Manifest| {
            let (edit, receipts) = together(&group, state, table)?;
            // If the log has moved on since `state`, this edit loses its race and is decided again.
            *decided.lock() = (table.log.version() + 1, receipts);
            Ok(Some(edit).filter(|edit| !edit.is_empty()))
        };
        let outcome =
            table.log.commit(if is_synced { Durability::Synced } else { Durability::Unsynced }, decide).await;
        let (version, receipts) = decided.into_inner();
        // A commit can fail before it has asked for any decision.
        for (proposal, receipt) in group.into_iter().zip(receipts.into_iter().chain(std::iter::repeat(None)))
        {
            let verdict: Verdict = receipt.and_then(|receipt| match &outcome {
                Ok(_) => Some(Ok(Receipt { version: Some(version), ..receipt })),
                Err(error) if error.kind() == ErrorKind::Aborted => None,
                Err(error) => Some(Err(error.clone())),
            });
            _ = proposal.verdict.send(verdict);
        }
    }
}
