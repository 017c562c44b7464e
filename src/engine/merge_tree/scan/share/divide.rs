//! Divides a scan among workers.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::deal;
use super::exec::ShareExec;
use super::handover::{BorderRows, Handover, Rows};
use super::ranges::SharedRanges;
use super::work::{Share, Work, fingerprint, part_of};
use crate::engine::merge_tree::scan::r#final::{FinalExec, KeyRange};
use crate::engine::merge_tree::scan::plan::{DynamicFilters, MergeTreeExec};
use crate::error::{Result, bail, error};

/// The rows that `plan` is sure to read, if it is a scan of parts.
pub(crate) fn rows_of(plan: &dyn ExecutionPlan) -> Option<usize> {
    let plain = plan.downcast_ref::<MergeTreeExec>().map(|exec| exec.fetch.unwrap_or(exec.scan.rows));
    plain.or_else(|| Some(plan.downcast_ref::<FinalExec>()?.folded.rows))
}

/// `plan` as it was before anything above it tightened its filters, if it is a scan that has any.
pub(crate) fn without_dynamic_filters(plan: &dyn ExecutionPlan) -> Option<Arc<dyn ExecutionPlan>> {
    let mut exec = plan.downcast_ref::<MergeTreeExec>()?.clone();
    exec.dynamic = DynamicFilters::default();
    Some(Arc::new(exec))
}

pub(crate) struct Split {
    pub shares: Vec<ShareExec>,
    /// To be run before the shares are sent, or else workers that share a block each read it.
    pub handover: Option<Handover>,
}

/// A share of `plan` for each of `workers`, which are hashes of their addresses. `None` unless it is a scan of parts.
pub(crate) fn split(plan: &Arc<dyn ExecutionPlan>, workers: &[u64]) -> Result<Option<Split>> {
    let (table, settings, filters, dynamic, (works, handover)) =
        if let Some(exec) = plan.downcast_ref::<MergeTreeExec>() {
            let scan = &exec.scan;
            scan.check_rows()?;
            (
                &scan.table,
                &scan.settings,
                scan.filters.clone(),
                exec.dynamic.exprs.clone(),
                (split_scan(exec, workers), None),
            )
        } else if let Some(exec @ FinalExec { folded, .. }) = plan.downcast_ref() {
            folded.settings.check_rows_to_read(folded.rows)?;
            let (works, handover) = split_final(exec, workers)?;
            (&folded.table, &folded.settings, folded.filters.concat(), vec![], (works, Some(handover)))
        } else {
            return Ok(None);
        };
    let (current, definition) = (table.current()?, fingerprint(table)?);
    let is_current =
        part_of(&current, table.projection_name.as_ref()).map(|table| fingerprint(table)).transpose()?
            == Some(definition);
    let id = table.id.filter(|_| is_current).ok_or_else(|| {
        error!(Unsupported, "a worker reads a database's tables only as they are defined now")
    })?;
    let share = |work| {
        let share = Share {
            table: id,
            projection: table.projection_name.clone(),
            definition,
            output: Rows(RecordBatch::new_empty(plan.schema())),
            partitions: plan.output_partitioning().partition_count(),
            settings: settings.values().into_iter().map(|(name, value)| (name.into(), value)).collect(),
            work,
        };
        ShareExec::new(share, filters.clone(), dynamic.clone(), None)
    };
    Ok(Some(Split { shares: works.into_iter().map(share).collect(), handover }))
}

fn split_scan(exec: &MergeTreeExec, workers: &[u64]) -> Vec<Work> {
    let column = |sort: &PhysicalSortExpr| {
        Some((sort.expr.downcast_ref::<Column>()?.index(), sort.options.descending, sort.options.nulls_first))
    };
    let work = |parts| Work::Scan {
        parts,
        steps: exec.scan.reading.steps.iter().map(|step| step.filter).collect(),
        order: exec.order.iter().flatten().map_while(column).collect(),
        fetch: exec.fetch,
        top: exec.top,
        may_be_unsound: exec.dynamic.may_be_unsound,
    };
    SharedRanges::split(&exec.scan.parts, workers).into_iter().map(work).collect()
}

fn split_final(exec: &FinalExec, workers: &[u64]) -> Result<(Vec<Work>, Handover)> {
    let folded = &exec.folded;
    if folded.jobs.iter().any(|(_, pending)| !pending.is_empty()) {
        bail!(Unsupported, "FINAL merges buffered rows where they are");
    }
    // Key ranges of one name fill one worker after another, so few borders lie between workers.
    let piece = |(key_range, _): &(KeyRange, _)| {
        let name = key_range.parts.first().map(|part| part.reader.part.name.partition_id.to_string());
        (name.unwrap_or_default(), key_range.parts.iter().map(|part| part.rows()).sum())
    };
    let dealt = deal::deal(&Vec::from_iter(folded.jobs.iter().map(piece)), workers);
    let mut shares = vec![vec![]; workers.len()];
    for (&worker, (key_range, _)) in dealt.iter().zip(&folded.jobs) {
        let [low, high] = key_range.bounds.clone().map(|key| {
            key.map(|key| RecordBatch::try_from_iter(key.into_iter().map(|element| ("", element))).map(Rows))
                .transpose()
        });
        shares[worker]
            .push((key_range.parts.iter().map(|part| SharedRanges::of(part)).collect(), [low?, high?]));
    }
    let merged_columns: Vec<_> =
        folded.reading.output.fields().iter().map(|field| field.name().clone()).collect();
    let border_rows: Vec<_> = workers.iter().map(|_| BorderRows::default()).collect();
    let work = |(key_ranges, border_rows)| Work::Final {
        key_ranges,
        border_rows,
        merged_columns: merged_columns.clone(),
        early: folded.filters[0].len(),
    };
    let works = shares.into_iter().zip(border_rows.clone()).map(work).collect();
    Ok((works, Handover { exec: exec.clone(), workers: dealt, border_rows }))
}
