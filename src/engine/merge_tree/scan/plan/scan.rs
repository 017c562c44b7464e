//! One scan of pruned parts: its rows, and the order of its filters.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::logical_expr::Expr;

use super::pruning::{Pruned, Pruning};
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::scan::read::{PartRanges, Reading, Repeatable};
use crate::engine::merge_tree::skip_index::{ColumnEstimate, estimates};
use crate::engine::merge_tree::table::Table;
use crate::engine::provider::Request;
use crate::error::Result;
use crate::exec::{Step, needed};
use crate::functions::UsesColumns;
use crate::schema::Settings;

/// Decoded. A bucket sends the pages of so much in about the time of one more request.
const SMALL_SCAN_BYTES: usize = 8 << 20;
/// A smaller scan is over before skipping could help.
const MIN_REMEMBERED_ROWS: usize = 64 << 10;

#[derive(Clone, Debug)]
pub(crate) struct Scan {
    pub reading: Reading,
    pub parts: Vec<Arc<PartRanges>>,
    pub rows: usize,
    /// Those that the other scans of the same table read.
    pub rows_elsewhere: usize,
    pub table: Arc<Table>,
    pub estimates: Arc<BTreeMap<String, ColumnEstimate>>,
    /// Of the rows that pass each filter, as far as statistics tell.
    pub shares: Vec<Option<f64>>,
    pub filters: Vec<Expr>,
    pub pruning: Pruning,
    pub settings: Settings,
    /// Keeps the parts from being collected.
    _snapshot: Arc<Manifest>,
}

impl Scan {
    pub fn check_rows(&self) -> Result<()> {
        let partitions = self.parts.iter().map(|part| &part.reader.part.name.partition_id);
        self.settings.check_partitions_to_read(partitions)?;
        self.settings.check_rows_to_read(self.rows + self.rows_elsewhere)
    }

    /// The same rows, with other columns or subcolumns.
    pub fn with_columns(&self, columns: &[&str]) -> Result<Self> {
        let mut reading = self.reading.with_columns(columns, &self.filters)?;
        reading.is_small = is_small(&reading, self.parts.iter().map(Arc::as_ref));
        Ok(Self { reading, ..self.clone() })
    }

    /// The first `fixed` filters are tested first.
    pub async fn new(
        table: &Arc<Table>,
        snapshot: Arc<Manifest>,
        pruned: Pruned,
        request: Request<'_>,
        fixed: usize,
        settings: &Settings,
    ) -> Result<Self> {
        let (schema, Pruned { mut parts, mut pruning, .. }) = (&table.schema, pruned);
        let Request { columns, filters, limit, .. } = request;
        let is_plain = |part: &PartRanges| {
            part.reader.deleted.is_none()
                && part.matched.is_empty()
                && part.rows() as u64 == part.reader.part.data.rows
        };
        if let Some(limit) = limit.filter(|_| filters.is_empty() && parts.iter().all(is_plain)) {
            keep_first_rows(&mut parts, limit);
            pruning.record_ranges("limit", &parts);
        }
        let (mut reading, rows) =
            (Reading::of_parts(schema, columns, &filters)?, parts.iter().map(PartRanges::rows).sum());
        let has_statistics =
            settings.use_statistics && schema.columns().iter().any(|column| !column.statistics.is_empty());
        let groups: Vec<_> = parts
            .iter()
            .filter(|_| has_statistics)
            .flat_map(|part| part.groups().into_iter().map(|group| (&part.reader, group)))
            .collect();
        let estimates =
            estimates(&table.indexes, &table.environment.cache, &needed(columns, &filters), &groups).await?;
        let share = |filter: &Expr| {
            estimates
                .get(&filter.columns().into_iter().next().filter(|_| filter.columns().len() == 1)?.name)?
                .share(filter)
        };
        let shares: Vec<_> = filters.iter().map(share).collect();
        Step::order(&mut reading.steps, fixed, &shares);
        reading.is_small = is_small(&reading, &parts);
        reading.repeatable = (settings.use_query_condition_cache && rows >= MIN_REMEMBERED_ROWS)
            .then(|| Repeatable::of(&filters, &reading))
            .flatten()
            .map(|filter| (Arc::new(filter), Arc::clone(&table.environment.cache)));
        Ok(Self {
            reading,
            parts: parts.into_iter().map(Arc::new).collect(),
            rows,
            filters,
            pruning,
            settings: settings.clone(),
            _snapshot: snapshot,
            rows_elsewhere: 0,
            table: Arc::clone(table),
            estimates: Arc::new(estimates),
            shares,
        })
    }
}

fn is_small<'a>(reading: &Reading, parts: impl IntoIterator<Item = &'a PartRanges>) -> bool {
    parts.into_iter().map(|part| part.rows() * part.row_bytes(reading)).sum::<usize>() <= SMALL_SCAN_BYTES
}

/// `parts` are whole.
fn keep_first_rows(parts: &mut Vec<PartRanges>, mut wanted: usize) {
    parts.retain_mut(|part| {
        let layout = &part.reader.meta.layout;
        let enough = (0..layout.granules).find(|count| layout.rows(&(0..*count)).len() >= wanted);
        part.granules[0].end = enough.unwrap_or(layout.granules);
        wanted = wanted.saturating_sub(part.rows());
        enough != Some(0)
    });
}
