//! Plans FINAL: which granules are read as they are, and which are merged.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::{concat_batches, filter_record_batch};
use datafusion::catalog::Session;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ident};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::union::UnionExec;

use super::borders::Borders;
use super::exec::{FinalExec, Folded};
use super::{candidates, key_ranges};
use crate::engine::merge_tree::fold::split_and_sort;
use crate::engine::merge_tree::part::Partition;
use crate::engine::merge_tree::scan::plan::{MergeTreeExec, PartsSnapshot, Prepared, Pruned, Pruners, Scan};
use crate::engine::merge_tree::scan::read::{PartRanges, Reading};
use crate::engine::merge_tree::write::WriteSizes;
use crate::engine::provider::Request;
use crate::error::Result;
use crate::exec::{in_terms_of, is_plain, needed, spread};
use crate::functions::evaluate;
use crate::schema::{Column, Key};
use crate::storage::limit_of;

/// Fewer rows than this are not worth another thread.
const MIN_RANGE_ROWS: usize = 64 << 10;

/// The filters that take or leave all the rows of a key together, and can go first, and then the others.
fn split(filters: &[Expr], fixed: usize, key: &Key) -> (Vec<Expr>, Vec<Expr>) {
    let (mut early, mut late) = (filters[..fixed].to_vec(), vec![]);
    for filter in &filters[fixed..] {
        let is_on_key = in_terms_of(filter, &key.exprs, &key.exprs).is_some();
        // An earlier filter may guard this one.
        if is_on_key && (late.is_empty() || is_plain(filter)) { &mut early } else { &mut late }
            .push(filter.clone());
    }
    (early, late)
}

impl PartsSnapshot {
    pub async fn scan_final(
        &self,
        state: &dyn Session,
        prepared: Prepared<'_>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Prepared { request, fixed, sample_factor, settings, counters, metrics, .. } = prepared;
        let (schema, rule, threads) =
            (&self.table.schema, &self.table.rule, state.config().target_partitions().max(1));
        let (key, filters) = (&schema.sorting_key, &request.filters);
        let (early, late) = split(filters, fixed, key);
        let are_partitions_apart = settings.do_not_merge_across_partitions_select_final
            || schema.partition_key.columns().iter().all(|name| key.exprs.contains(&ident(*name)));
        let pruners = Pruners {
            partitions: if are_partitions_apart { filters } else { &early },
            keys: filters,
            rows: &early,
            sample_factor,
        };
        let mut pruned = pruners.prune(&self.table, &self.manifest, &settings, &counters).await?;
        // No index tells of a Buffer's rows, nor so of the stored rows that could replace them.
        if request.pending.iter().all(|rows| rows.num_rows() == 0) {
            candidates::narrow(&mut pruned, &late, &self.table, are_partitions_apart, &settings).await?;
        }
        let Pruned { parts, pruning, indexes } = pruned;
        settings.check_indexes_used(&indexes.iter().map(String::as_str).collect::<Vec<_>>())?;
        let partitions = parts.iter().map(|part| &part.reader.part.name.partition_id);
        settings.check_partitions_to_read(partitions)?;
        let rows: usize = parts.iter().map(PartRanges::rows).sum();

        let mut names = needed(request.columns, &late);
        for name in key.columns().into_iter().chain(rule.inputs()) {
            names.extend((!names.contains(&name)).then_some(name));
        }
        let reading = Arc::new(Reading::plain(schema, &names, &early, settings.use_uncompressed_cache)?);

        let mut scopes = BTreeMap::<Option<Arc<str>>, (Vec<_>, Vec<_>)>::new();
        let scope = |id: &Arc<str>| are_partitions_apart.then(|| Arc::clone(id));
        for mut part in parts {
            part.settled.clear();
            scopes.entry(scope(&part.reader.part.name.partition_id)).or_default().0.push(part);
        }
        let mut pending = concat_batches(&schema.plain, &request.pending)?;
        if let Some(filter) = conjunction(early.clone()).filter(|_| pending.num_rows() > 0) {
            let declared = schema.columns().adapt(
                &pending,
                &schema.columns().schema(Column::is_stored),
                self.table.environment.now(),
            )?;
            pending = filter_record_batch(&pending, evaluate(&filter, &declared)?.as_boolean())?;
        }
        rule.check(&pending)?;
        for rows in split_and_sort(&pending, schema, None, 0)? {
            let id = Partition::of_rows(&rows, schema)?.id;
            let rows = schema.columns().adapt(&rows, &reading.output, self.table.environment.now())?;
            scopes.entry(scope(&id)).or_default().1.push((id, rows));
        }
        let (mut lone, mut jobs, workers) = (vec![], vec![], spread::workers(rows, state.config()));
        for (parts, pending) in scopes.into_values() {
            let (own, key_ranges) = key_ranges::cut(
                parts,
                key,
                !pending.is_empty(),
                rows.div_ceil(threads * 2 * workers.unwrap_or(1)).max(MIN_RANGE_ROWS),
            )?;
            lone.extend(own);
            jobs.extend(key_ranges.into_iter().map(|key_range| (key_range, pending.clone())));
        }

        let mut inputs = Vec::<Arc<dyn ExecutionPlan>>::new();
        if jobs.is_empty() || !lone.is_empty() {
            let mut pruning = pruning.clone();
            pruning.record_ranges("needs_no_merge", &lone);
            let filters = rule.standing(schema.columns())?.into_iter().chain(filters.clone()).collect();
            let scan = Scan::new(
                &self.table,
                Arc::clone(&self.held),
                Pruned { parts: lone, pruning, indexes },
                Request { filters, ..request.clone() },
                0,
                &settings,
            )
            .await?;
            let partitions = spread::partitions(scan.rows, state.config());
            inputs.push(Arc::new(MergeTreeExec::new(
                scan,
                partitions,
                if jobs.is_empty() { metrics.clone() } else { Default::default() },
            )));
        }
        if !jobs.is_empty() {
            let after = Reading::new(schema, request.columns, &late)?;
            let mut partitions = spread::partitions(rows, state.config())
                .min(jobs.len().max(if workers.is_some() { 2 } else { 1 }));
            let mut borders = Borders::between(jobs.iter().map(|(key_range, _)| key_range));
            // Where memory is short, fewer key ranges are merged at once, and each reads its own borders.
            if workers.is_none() {
                let limit = limit_of(&state.runtime_env().memory_pool);
                let held = jobs
                    .iter()
                    .map(|(range, _)| range.held_bytes(&reading, partitions, WriteSizes::within(limit)));
                partitions = partitions.min(limit / 2 / held.max().unwrap_or(0).max(1)).max(1);
                if borders.bytes(&reading) > limit / 8 {
                    borders = Borders::default();
                }
            }
            let folded = Folded {
                borders,
                jobs,
                reading,
                table: Arc::clone(&self.table),
                after,
                filters: [early, late],
                pruning,
                rows,
                settings,
                _snapshot: Arc::clone(&self.held),
            };
            inputs.push(Arc::new(FinalExec::new(folded, partitions, metrics)));
        }
        Ok(UnionExec::try_new(inputs)?)
    }
}
