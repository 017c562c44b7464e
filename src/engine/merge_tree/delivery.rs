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
use std::time::Duration;

use futures::future::BoxFuture;

use super::manifest::{CLAIM_AGE, Change, Delivery, Manifest, TableLog};
use super::table::{Peer, Peers, Table};
use crate::error::Result;
use crate::storage::{Durability, UniqueId};

/// Takes in the parts of `write` if they `are_sent`, and otherwise lets them go.
pub(super) async fn conclude(
    target: &TableLog,
    write: UniqueId,
    are_sent: bool,
    durability: Durability,
) -> Result<()> {
    let step = if are_sent { Delivery::Arrive(write) } else { Delivery::Abandon(write) };
    let conclude = |state: &Manifest| {
        let is_open = state.definition.is_some() && state.deliveries.expected.contains_key(&write);
        Ok(is_open.then(|| vec![Change::Deliver(step.clone())]))
    };
    target.commit(durability, conclude).await.map(drop)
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
            conclude(&target.log, *write, are_sent, Durability::Synced).await?;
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
                for (write, expected) in &target.state_within(Duration::ZERO).await?.deliveries.expected {
                    if sent.contains_key(&expected.insert) {
                        conclude(&target, *write, true, Durability::Synced).await?;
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
