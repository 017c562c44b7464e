//! A merge that applies the TTL.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crate::engine::merge_tree::fold::{Pass, Rule};
use crate::engine::merge_tree::merged_part::merge_rows;
use crate::engine::merge_tree::part::{Part, PartData};
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::ttl::{self, Sweep, expiry_of, is_expired, roll_up};
use crate::engine::merge_tree::write::Write;
use crate::error::Result;
use crate::schema::{Effect, TableSchema, Ttl};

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

impl Write {
    /// With the TTL applied unless that is stopped or the time is in doubt, and the codec that it gives a merge of `sources`.
    pub fn expiring(mut self, schema: &TableSchema, sources: &[Part]) -> Self {
        self.ttl_time = self.table.ttl_time().filter(|_| self.table.log.knows_time());
        self.codec = ttl::codec(schema, sources, self.ttl_time.unwrap_or(self.table.log.now())).to_vec();
        self
    }
}
