//! TTL: what is due of a part, going by the expiries that it records, and how a merge removes what has expired.

mod due;
mod roll_up;
mod sweep;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::fold::{Pass, Rule};
use super::merge::merge_rows;
use super::part::{Part, PartData};
use super::scan::OpenPart;
use super::table::Table;
use super::write::Write;
use crate::engine::batches::needed;
use crate::engine::filter::selected;
use crate::error::Result;
use crate::schema::{Effect, Expiry, Ttl};

pub(super) use due::{codec, destination, expiry_of, is_expired, is_ripe, needs_rewrite};
pub(crate) use sweep::Sweep;

/// Merges `sources` as [`merge_rows`] does, and applies the TTL if `write` has a time for that. Also says whether that may
/// have changed any row.
pub(super) async fn merge_expiring(
    write: &Write,
    table: &Table,
    sources: &[Part],
    rule: Arc<Rule>,
    pass: Pass,
    progress: &AtomicU64,
) -> Result<(Option<Arc<PartData>>, bool)> {
    let (schema, keeps_all) = (&table.schema, rule.keeps_all());
    let Some(now) = write.ttl_time.filter(|_| !schema.ttls.is_empty()) else {
        return Ok((
            merge_rows(write, table, sources, rule, pass, &Sweep::default(), progress).await?,
            false,
        ));
    };
    if sources.iter().all(|part| is_expired(schema, &part.data, now)) {
        return Ok((None, true));
    }
    let has_begun =
        |ttl: &Ttl, parts: &[Part]| expiry_of(ttl, parts).is_none_or(|expiry| expiry.first <= now.seconds());
    // Folding makes new values, which may expire sooner.
    let is_active = |ttl: &Ttl| !keeps_all || has_begun(ttl, sources);
    if !schema.ttls.iter().any(|ttl| matches!(ttl.effect, Effect::RollUp(_)) && is_active(ttl)) {
        let sweep = Sweep::new(schema, now, is_active).dropping_columns(sources, keeps_all)?;
        return Ok((
            merge_rows(write, table, sources, rule, pass, &sweep, progress).await?,
            !sweep.is_empty(),
        ));
    }
    // Values are rolled up before they are reset. Each step reads the part that the one before has written.
    let deletes = Sweep::new(schema, now, |ttl| matches!(ttl.effect, Effect::Delete));
    let mut data = merge_rows(write, table, sources, rule, pass, &deletes, progress).await?;
    let (rollups, resets) = (
        schema.ttls.iter().filter(|ttl| matches!(ttl.effect, Effect::RollUp(_))),
        Sweep::new(schema, now, |_| true),
    );
    for step in rollups.map(Some).chain([None]) {
        let Some(mut inputs) = data.clone().map(|data| vec![Part { data, ..sources[0].clone() }]) else {
            break;
        };
        let sweep = match step {
            Some(ttl) if has_begun(ttl, &inputs) => {
                inputs = roll_up::split(write, table, ttl, inputs.remove(0), now).await?;
                &deletes
            }
            None if schema
                .ttls
                .iter()
                .any(|ttl| matches!(ttl.effect, Effect::Reset(_)) && has_begun(ttl, &inputs)) =>
            {
                &resets
            }
            _ => continue,
        };
        data = merge_rows(
            write,
            table,
            &inputs,
            Arc::clone(&table.rule),
            Pass::Merge,
            sweep,
            &AtomicU64::new(0),
        )
        .await?;
        write.discard(&inputs).await?;
    }
    Ok((data, true))
}

/// The expiries of a stored part, read from its rows. A column that it lacks has nothing left to reset.
pub(super) async fn measure(write: &Write, table: &Table, part: Part) -> Result<BTreeMap<u64, Expiry>> {
    let (inputs, mut all): (Vec<_>, BTreeMap<u64, Expiry>) =
        (table.schema.ttls.iter().flat_map(Ttl::inputs).cloned().collect(), BTreeMap::new());
    if inputs.is_empty() {
        return Ok(all);
    }
    let (part, names) = (OpenPart::all(table, vec![part]).await?.remove(0), needed(&[], &inputs));
    let reader = part.reader();
    for (number, group) in reader.meta.layout.groups.iter().enumerate() {
        let rows = selected(
            part.read(&table.schema, &names, number, &write.workers).await?,
            reader.live(number, 0..group.shape.rows).as_ref(),
        )?;
        for ttl in table.schema.ttls.iter().filter(|_| rows.num_rows() > 0) {
            let mut expiry = ttl.measure(&rows, None)?;
            if matches!(&ttl.effect, Effect::Reset(column) if reader.meta.column(column.id).is_none()) {
                expiry.due = Expiry::NEVER;
            }
            all.entry(ttl.id).and_modify(|all| *all = all.spanning(expiry)).or_insert(expiry);
        }
    }
    Ok(all)
}
