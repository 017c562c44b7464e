//! Gets the rows of a materialized view into its target exactly once, whenever the writer dies.
//!
//! 1. The target's parts are written, and its log records that it expects them.
//! 2. The source commits the insert, and in that edit that it has sent them. This decides the outcome.
//! 3. The parts arrive: an edit of the target gives them their block numbers.
//! 4. Later the source forgets the inserts whose parts have all arrived.
//!
//! Whoever finds parts that are expected asks the source, and takes step 3 if it has taken step 2. After a minute they
//! make the source refuse the insert instead, and abandon the parts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;

use super::manifest::{CLAIM_AGE, Change, Delivery, Manifest, TableLog};
use super::table::{Peer, Peers, Table};
use super::write::Write;
use crate::error::Result;
use crate::storage::{Durability, UniqueId};

fn concluding(write: UniqueId, are_sent: bool) -> impl Fn(&Manifest) -> Result<Option<Vec<Change>>> {
    let step = if are_sent { Delivery::Arrive(write) } else { Delivery::Abandon(write) };
    move |state| {
        let is_open = state.definition.is_some() && state.deliveries.expected.contains_key(&write);
        Ok(is_open.then(|| vec![Change::Deliver(step.clone())]))
    }
}

/// Takes in the parts of `write` if they `are_sent`, and otherwise lets them go.
pub(super) async fn conclude_in(
    target: &Table,
    write: UniqueId,
    are_sent: bool,
    durability: Durability,
) -> Result<()> {
    let edit = concluding(write, are_sent);
    if target.unique_key.is_none() || !are_sent || target.log.state().definition.is_none() {
        return target.log.commit(durability, edit).await.map(drop);
    }
    target.log.prepare().await?;
    let masks = Write::synced(&Arc::new(target.clone()).latest().await?);
    masks.end(masks.upsert(vec![], false, &edit).await).await.map(drop)
}

/// Concludes the deliveries to `target` whose outcome is decided, or overdue.
pub(crate) fn settle_expected(target: &Table) -> BoxFuture<'_, Result<()>> {
    Box::pin(async move {
        let Some(peers) = target.peers.as_ref().filter(|_| !target.is_read_only()) else { return Ok(()) };
        for (write, expected) in &target.log.state().deliveries.expected {
            let is_sent = |state: &Manifest| state.deliveries.sent.contains_key(&expected.insert);
            let are_sent = match peers.find(expected.source).await? {
                Peer::Log(source) if is_sent(&*source.state_within(Duration::ZERO).await?) => true,
                Peer::Log(_) if target.log.now().distance(expected.since) < CLAIM_AGE => continue,
                Peer::Log(source) => {
                    let refuse = |state: &Manifest| {
                        let may_commit = state.definition.is_some()
                            && state.is_live(expected.insert)
                            && !state.deliveries.refused.contains(&expected.insert);
                        Ok((may_commit && !is_sent(state))
                            .then(|| vec![Change::Deliver(Delivery::Refuse(expected.insert))]))
                    };
                    source.commit(Durability::Synced, refuse).await?;
                    is_sent(&source.state())
                }
                // A table on a shared disk can be in other databases, with sources of their own.
                Peer::Unknown if target.link.is_empty() => false,
                Peer::Unknown | Peer::OutOfReach => continue,
            };
            conclude_in(target, *write, are_sent, Durability::Synced).await?;
            target.merges.wake();
        }
        Ok(())
    })
}

/// Sees that all which the table with this log has sent has arrived, and then forgets it.
pub(crate) async fn settle_sent(source: &TableLog, peers: &dyn Peers, is_shared: bool) -> Result<()> {
    let mut sent = source.state().deliveries.sent.clone();
    for id in sent.values().flatten().copied().collect::<BTreeSet<_>>() {
        match peers.find(id).await? {
            Peer::Log(target) => {
                let state = target.state_within(Duration::ZERO).await?;
                for (write, _) in Vec::from_iter(
                    state
                        .deliveries
                        .expected
                        .iter()
                        .filter(|(_, expected)| sent.contains_key(&expected.insert)),
                ) {
                    // Rows can replace others only with the table open. Other tables need no disk of theirs to be in reach.
                    if state.definition.as_ref().is_some_and(|table| table.has_unique_key()) {
                        conclude_in(&peers.open(id).await?, *write, true, Durability::Synced).await?;
                    } else {
                        target.commit(Durability::Synced, concluding(*write, true)).await?;
                    }
                }
            }
            Peer::Unknown if !is_shared => {}
            _ => {
                sent = sent
                    .iter()
                    .filter(|(_, targets)| !targets.contains(&id))
                    .map(|(insert, targets)| (*insert, targets.clone()))
                    .collect()
            }
        }
    }
    if sent.is_empty() {
        return Ok(());
    }
    let forget = |state: &Manifest| {
        let done: Vec<_> =
            sent.keys().copied().filter(|insert| state.deliveries.sent.contains_key(insert)).collect();
        Ok((!done.is_empty()).then(|| vec![Change::Deliver(Delivery::Done(done))]))
    };
    source.commit(Durability::Synced, forget).await.map(drop)
}
