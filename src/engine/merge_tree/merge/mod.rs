//! Merges: which to run, in the background and for `OPTIMIZE`.

mod expire;
mod request;
mod run;
mod select;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::OptionFuture;
use futures::{StreamExt, stream};
use tokio_util::sync::CancellationToken;

use super::part::{Part, PartData};
use super::table::{Table, Wait};
use super::ttl;
use super::write::WriteSizes;
use crate::error::{ErrorKind, Result};
use crate::storage::StoragePolicy;
use crate::tasks::cores;
use select::{Candidate, Limits, select};

pub(crate) use super::table::Switch;
pub(crate) use request::Optimize;
pub(crate) use run::{Merge, rewrite};

/// The background merge that is most worth running, of at most `max_bytes`.
pub(super) fn next(table: &Arc<Table>, max_bytes: u64, stop: &CancellationToken) -> Option<Merge> {
    let (state, now, settings) = (table.log.state(), table.log.now(), &table.schema.settings);
    let (running, broken) = (table.merges.running(), table.merges.broken());
    let mut busy: BTreeSet<_> = state.claimed(None, now);
    busy.extend(&broken);
    busy.extend(running.iter().flat_map(|merge| &merge.sources).map(|part| &part.name));
    let (policy, schema) = (table.policy().ok().filter(|_| state.definition.is_some())?, &table.schema);
    let ttl_time = table.ttl_time().filter(|_| !schema.ttls.is_empty());
    let idle = || state.parts.iter().filter(|part| !busy.contains(&part.name));
    if let Some(part) = ttl_time.and_then(|now| idle().find(|part| ttl::is_expired(schema, &part.data, now)))
    {
        return Merge::start(table, &[part], Some(stop)).map(Merge::for_ttl);
    }
    // A Log has no order to gain, and merges only so that small inserts do not slow its reads.
    let max_bytes = if table.schema.definition.engine.is_log() { max_bytes.min(64 << 20) } else { max_bytes };
    let limits = Limits {
        bytes: settings.max_bytes_to_merge_at_max_space_in_pool.min(max_bytes),
        parts: settings.max_parts_to_merge_at_once.checked_sub(1).map_or(1000, |less| less as usize + 1),
    };
    let candidate = |part: &&Part| Candidate {
        bytes: part.data.bytes_on_disk,
        age: now.since(part.committed),
        is_busy: busy.contains(&part.name) || !policy.merges_on(&part.data.disk),
    };
    let (partitions, sizes) = (state.partitions(), WriteSizes::new(table, None));
    let choices = partitions.iter().filter_map(|parts| {
        let limits = Limits { parts: limits.parts.min(max_width(parts, sizes)), ..limits };
        select(&parts.iter().map(candidate).collect::<Vec<_>>(), limits)
            .map(|(run, cost)| (&parts[run], cost))
    });
    // These come first, or steady inserts would keep them waiting. Each part has its turn once in a timeout.
    let ripe =
        |now| idle().find(|part| part.data.bytes_on_disk <= max_bytes && ttl::is_ripe(schema, part, now));
    if let Some(part) = ttl_time.and_then(ripe) {
        return Merge::start(table, &[part], Some(stop)).map(Merge::for_ttl);
    }
    // These come last, so that one which finds no room holds up no other merge.
    let lifetime = Duration::from_secs(settings.deleted_rows_lifetime);
    let is_overdue = |part: &&Part| {
        part.data.bytes_on_disk <= max_bytes
            && (part.data.masked_since().is_some_and(|since| now.distance(since) >= lifetime)
                || is_mostly_replaced(&part.data))
    };
    match choices.min_by(|a, b| a.1.total_cmp(&b.1)) {
        Some((sources, _)) => {
            debug_assert!(state.are_neighbours(sources), "a merge that skips a part reorders equal keys");
            Merge::start(table, sources, Some(stop))
        }
        None => Merge::start(table, &[idle().find(is_overdue)?], Some(stop)),
    }
}

/// Upserts into a table that does not grow would otherwise leave its large parts as they are, and ever emptier.
fn is_mostly_replaced(part: &PartData) -> bool {
    part.keys.is_some() && part.masked_rows() * 2 >= part.rows
}

/// Leaves one part of each partition, not counting those inserted meanwhile. Says whether it merged any.
pub(super) async fn optimize(table: &Arc<Table>, request: &Optimize) -> Result<bool> {
    let table = &table.latest().await?;
    request.check(&table.schema)?;
    let state = table.snapshot_within(Duration::ZERO).await?;
    table.check_ttl_time().await?;
    let policy = table.policy()?;
    let is_wanted = |parts: &&[&Part]| {
        let is_untidy = table.ttl_time().is_some_and(|now| ttl::needs_rewrite(&table.schema, parts[0], now))
            || parts[0].data.masked_rows() > 0
            || !(parts[0].data.is_folded || table.rule.keeps_all());
        let rewrites = request.drops_more()
            || is_untidy
            || request.rewrites_lone_parts && !(request.skips_merged_parts && parts[0].name.level > 0);
        (parts.len() > 1 || rewrites)
            && request.partition_id.as_ref().is_none_or(|id| **id == *parts[0].name.partition_id)
    };
    let newest: Vec<Part> = state
        .partitions()
        .iter()
        .map(|parts| mergeable(parts, &policy))
        .filter(|parts| !parts.is_empty())
        .filter(is_wanted)
        .map(|parts| parts[parts.len() - 1].clone())
        .collect();
    let (is_noop, merges) =
        (newest.is_empty(), stream::iter(newest).map(|newest| merge_up_to(table, newest, request)));
    drop(state);
    // Each runs to its end even if another fails, so that it cleans up after itself.
    let outcomes: Vec<Result<()>> =
        merges.buffer_unordered(if request.memory_limit.is_some() { 1 } else { cores() }).collect().await;
    outcomes.into_iter().collect::<Result<()>>().map(|()| !is_noop)
}

/// Those of a partition's `parts` that come after the last on a volume with `prefer_not_to_merge`.
fn mergeable<'a>(parts: &'a [&'a Part], policy: &StoragePolicy) -> &'a [&'a Part] {
    parts.rsplit(|part| !policy.merges_on(&part.data.disk)).next().unwrap_or_default()
}

/// How many parts like these one merge may take.
fn max_width(parts: &[&Part], sizes: WriteSizes) -> usize {
    let held: u64 = parts.iter().map(|part| part.data.uncompressed_bytes / part.data.granules.max(1)).sum();
    sizes.merge_width(held as usize / parts.len().max(1))
}

/// If `sources` are too many for one merge, the smallest run of them to merge first.
fn first_step<'a>(sources: &'a [&'a Part], sizes: WriteSizes) -> Option<&'a [&'a Part]> {
    let width = max_width(sources, sizes);
    let excess = sources.len().checked_sub(width).filter(|excess| *excess > 0)?;
    sources
        .windows(width.min(excess + 1))
        .min_by_key(|run| run.iter().map(|part| part.data.bytes_on_disk).sum::<u64>())
}

/// Merges `newest` with the older parts of its partition, however often others get there first.
async fn merge_up_to(table: &Arc<Table>, newest: Part, request: &Optimize) -> Result<()> {
    let slots = table.environment.merge_slots.as_ref().filter(|_| request.memory_limit.is_some());
    let _slot = OptionFuture::from(slots.map(|slots| slots.acquire())).await;
    let (mut has_lost, mut wait) = (false, Wait::new(table));
    loop {
        table.merges.check_started()?;
        let table = &table.latest().await?;
        request.check(&table.schema)?;
        let state = table.snapshot_within(Duration::ZERO).await?;
        let is_source = |part: &&Part| {
            part.name.partition_id == newest.name.partition_id && part.name.min_block <= newest.name.max_block
        };
        let all: Vec<&Part> = state.parts.iter().filter(is_source).collect();
        let sources = mergeable(&all, &*table.policy()?);
        if sources.is_empty()
            || (sources.len() == 1 && sources[0].name.level > newest.name.level && !request.drops_more())
        {
            return Ok(());
        }
        let step = first_step(sources, WriteSizes::new(table, request.memory_limit));
        let sources = step.unwrap_or(sources);
        debug_assert!(state.are_neighbours(sources), "a merge that skips a part reorders equal keys");
        table.log.prepare().await?;
        let claimed = state.claimed(None, table.log.now());
        // Starting first cancels this process's own background merges, and so ends their claims.
        match Merge::start(table, sources, None) {
            Some(merge) if !sources.iter().any(|part| claimed.contains(&part.name)) => {
                let merge = if step.is_some() { merge } else { merge.asked(request) };
                match merge.within(request.memory_limit).claiming(has_lost).run().await {
                    Ok(()) if step.is_some() => continue,
                    Err(error) if error.kind() == ErrorKind::Aborted => has_lost = true,
                    done => return done,
                }
            }
            _ => wait
                .note("another writer has some of the parts; if it has died, its lease ends within a minute"),
        }
        tokio::time::sleep(Duration::from_millis(if has_lost { 10 } else { 100 })).await;
    }
}
