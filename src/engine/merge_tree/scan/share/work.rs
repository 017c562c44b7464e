//! What a share holds, and how a worker opens it.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::handover::{BorderRows, Rows};
use super::ranges::SharedRanges;
use crate::engine::merge_tree::part::{Part, ReadMetrics};
use crate::engine::merge_tree::scan::r#final::{Borders, FinalExec, Folded, KeyRange};
use crate::engine::merge_tree::scan::plan::{DynamicFilters, MergeTreeExec, Pruned, Pruning, Scan, Top};
use crate::engine::merge_tree::scan::read::{PartRanges, Reading};
use crate::engine::merge_tree::table::Table;
use crate::engine::provider::Request;
use crate::error::{Result, error};
use crate::schema::Settings;
use crate::storage::{UniqueId, envelope};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Work {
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
    pub(super) table: UniqueId,
    pub(super) projection: Option<String>,
    pub(super) definition: u64,
    /// No rows, with the scan's columns.
    pub(super) output: Rows,
    pub(super) partitions: usize,
    pub(super) settings: Vec<(String, String)>,
    pub(super) work: Work,
}

pub(super) fn fingerprint(table: &Table) -> Result<u64> {
    Ok(xxh3_64(&envelope::seal("definition", &table.schema.definition)?))
}

/// `table`, or the table of one of its projections.
pub(super) fn part_of<'a>(table: &'a Arc<Table>, projection: Option<&String>) -> Option<&'a Arc<Table>> {
    let Some(name) = projection else { return Some(table) };
    table.projections.iter().find(|projection| projection.name() == name).map(|projection| &projection.table)
}

impl Share {
    pub(super) fn order(&self) -> Option<LexOrdering> {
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
    pub(super) async fn open(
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
                    && part.data.masked_rows() == shared.data.masked_rows()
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
                exec.dynamic = DynamicFilters {
                    exprs: dynamic.to_vec(),
                    may_be_unsound: *may_be_unsound,
                    joins: vec![],
                };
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
