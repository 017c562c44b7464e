//! One worker's share of a scan: what the coordinator has pruned, in a form that can travel.

mod deal;
mod exec;
mod handover;
mod ranges;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::SortOptions;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::borders::Borders;
use super::dynamic::DynamicFilters;
use super::exec::MergeTreeExec;
use super::final_exec::{FinalExec, Folded};
use super::key_ranges::KeyRange;
use super::plan::{Pruned, Pruning, Scan};
use super::task::{PartRanges, Reading};
use super::top::Top;
use crate::engine::Request;
use crate::engine::merge_tree::Table;
use crate::engine::merge_tree::part::{Part, ReadMetrics};
use crate::error::{Result, bail, error};
use crate::schema::Settings;
use crate::storage::{UniqueId, envelope};
use handover::BorderRows;
use ranges::SharedRanges;

pub(crate) use super::exec::GRANULES_SCANNED;
pub(crate) use exec::{ShareExec, Tables};
pub(crate) use handover::Handover;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Rows(#[serde(with = "envelope::ipc")] RecordBatch);

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Work {
    Scan {
        parts: Vec<SharedRanges>,
        /// The filters in the order in which they are tested.
        steps: Vec<Option<usize>>,
        /// Each column's position, and whether it descends and has its NULLs first.
        order: Vec<(usize, bool, bool)>,
        fetch: Option<usize>,
        top: Option<Top>,
        may_be_unsound: bool,
    },
    Final {
        key_ranges: Vec<(Vec<SharedRanges>, [Option<Rows>; 2])>,
        border_rows: BorderRows,
        merged_columns: Vec<String>,
        /// How many of the filters come before the merge.
        early: usize,
    },
}

/// It has no address, path or credential. The worker finds the table in its own database.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Share {
    table: UniqueId,
    projection: Option<String>,
    definition: u64,
    /// No rows, with the scan's columns.
    output: Rows,
    partitions: usize,
    settings: Vec<(String, String)>,
    work: Work,
}

fn fingerprint(table: &Table) -> Result<u64> {
    Ok(xxh3_64(&envelope::seal("definition", &table.schema.definition)?))
}

/// `table`, or the table of one of its projections.
fn part_of<'a>(table: &'a Arc<Table>, projection: Option<&String>) -> Option<&'a Arc<Table>> {
    let Some(name) = projection else { return Some(table) };
    table.projections.iter().find(|projection| projection.name() == name).map(|projection| &projection.table)
}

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

impl Share {
    fn order(&self) -> Option<LexOrdering> {
        let Work::Scan { order, .. } = &self.work else { return None };
        let sort = |&(at, descending, nulls_first): &(usize, bool, bool)| {
            let column = Column::new(self.output.0.schema_ref().fields().get(at)?.name(), at);
            Some(PhysicalSortExpr::new(Arc::new(column), SortOptions { descending, nulls_first }))
        };
        LexOrdering::new(order.iter().map_while(sort))
    }

    fn fits(&self, table: &Arc<Table>) -> Option<Arc<Table>> {
        part_of(table, self.projection.as_ref())
            .filter(|table| fingerprint(table).ok() == Some(self.definition))
            .cloned()
    }

    /// The scan that the coordinator would have run of these granules. `root` is its table in this process.
    async fn open(
        &self,
        mut root: Arc<Table>,
        filters: &[Expr],
        dynamic: &[Arc<dyn PhysicalExpr>],
        metrics: ExecutionPlanMetricsSet,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let parts: Vec<&SharedRanges> = match &self.work {
            Work::Scan { parts, .. } => parts.iter().collect(),
            Work::Final { key_ranges, .. } => key_ranges.iter().flat_map(|(parts, _)| parts).collect(),
        };
        let mut snapshot = root.current()?.snapshot().await?;
        if self.fits(&root).is_none()
            || parts
                .iter()
                .any(|shared| !snapshot.parts.contains(&shared.part) || root.folder_of(&shared.part).is_err())
        {
            root = root.latest().await?;
            snapshot = root.snapshot().await?;
        }
        let table = self
            .fits(&root)
            .ok_or_else(|| error!(Aborted, "the table's definition changed during the query"))?;
        let own = |shared: &Part| {
            let part = snapshot.parts.get(&shared.name)?;
            let is_same = |part: &Part| {
                (part.data.object, part.data.revision()) == (shared.data.object, shared.data.revision())
            };
            root.projections
                .iter()
                .filter_map(|projection| projection.part_of(part))
                .chain([part.clone()])
                .find(is_same)
        };
        let settings =
            self.settings.iter().try_fold(Settings::default(), |all, (name, value)| all.with(name, value))?;
        let (counters, is_cached) = (ReadMetrics::new(&metrics), settings.use_uncompressed_cache);
        let columns: Vec<_> =
            self.output.0.schema_ref().fields().iter().map(|field| field.name().as_str()).collect();
        match &self.work {
            Work::Scan { parts, steps, fetch, top, may_be_unsound, .. } => {
                let parts = SharedRanges::open(parts, &table, &own, is_cached, &counters).await?;
                let pruned = Pruned { pruning: Pruning::of(&parts), parts, indexes: vec![] };
                let request = Request { columns: &columns, filters: filters.to_vec(), ..Request::default() };
                let settings = Settings { use_statistics: false, ..settings };
                let mut scan =
                    Scan::new(&table, Arc::clone(&snapshot), pruned, request, 0, &settings).await?;
                scan.reading.steps.sort_by_key(|step| steps.iter().position(|filter| *filter == step.filter));
                let mut exec = MergeTreeExec::new(scan, self.partitions, metrics);
                (exec.order, exec.fetch, exec.top) = (self.order(), *fetch, *top);
                exec.dynamic = DynamicFilters { exprs: dynamic.to_vec(), may_be_unsound: *may_be_unsound };
                Ok(Arc::new(exec))
            }
            Work::Final { key_ranges, border_rows, merged_columns, early } => {
                let (early, late) = filters.split_at((*early).min(filters.len()));
                let (mut jobs, mut all) = (vec![], vec![]);
                for (parts, bounds) in key_ranges {
                    let parts = SharedRanges::open(parts, &table, &own, is_cached, &counters).await?;
                    all.extend(parts.iter().cloned());
                    let bounds = bounds.clone().map(|key| key.map(|key| key.0.columns().to_vec()));
                    jobs.push((
                        KeyRange { parts: parts.into_iter().map(Arc::new).collect(), bounds },
                        vec![],
                    ));
                }
                let names: Vec<_> = merged_columns.iter().map(String::as_str).collect();
                let reading = Arc::new(Reading::plain(&table.schema, &names, early, is_cached)?);
                let mut borders = Borders::between(jobs.iter().map(|(key_range, _)| key_range));
                borders.received = border_rows.blocks(&reading.output)?;
                let folded = Folded {
                    jobs,
                    borders,
                    reading,
                    after: Reading::new(&table.schema, &columns, late)?,
                    filters: [early.to_vec(), late.to_vec()],
                    pruning: Pruning::of(&all),
                    rows: all.iter().map(PartRanges::rows).sum(),
                    _snapshot: Arc::clone(&snapshot),
                    settings,
                    table,
                };
                Ok(Arc::new(FinalExec::new(folded, self.partitions, metrics)))
            }
        }
    }
}
