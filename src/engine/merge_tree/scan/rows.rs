//! The reads that a mutation and the change feed make.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::split_conjunction_owned;
use futures::{StreamExt, TryStreamExt, stream};

use super::plan::Pruners;
use super::read::{PartRanges, Reading, Task, Tightened};
use crate::engine::merge_tree::fold::Input;
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::{POSITION, Part, PartReader, Place, ReadMetrics, RowSet};
use crate::engine::merge_tree::skip_index::with_tokenizers;
use crate::engine::merge_tree::table::{Table, open_parts};
use crate::error::Result;
use crate::schema::{Settings, TableSchema};
use crate::tasks::{Workers, cores, spawn};

/// A part whose rows are about to change.
pub(crate) struct OpenPart(Arc<PartRanges>);

/// Each of `parts` that has rows that meet `condition`, with those rows.
pub(crate) async fn matching(
    table: &Table,
    parts: &Manifest,
    condition: &Expr,
) -> Result<Vec<(OpenPart, RowSet)>> {
    let condition = with_tokenizers(condition.clone(), &table.schema, &table.indexes)?;
    let filters =
        table.rule.shown(table.schema.columns())?.into_iter().chain(split_conjunction_owned(condition));
    let (filters, settings) = (Vec::from_iter(filters), Settings::default());
    let pruned = Pruners::all(&filters).prune(table, parts, &settings, &ReadMetrics::default()).await?;
    let reading = Arc::new(Reading::of_parts(&table.schema, &[POSITION], &filters)?);
    let find = |part: PartRanges| {
        let (part, reading) = (Arc::new(part), Arc::clone(&reading));
        spawn(async move {
            let mut found = RowSet::default();
            for task in Task::cut(&part, part.pieces(), || usize::MAX) {
                let group = task.pieces[0].group;
                let first_row = part.reader.meta.layout.groups[group].first_row as u64;
                for rows in task.run(&reading, &Tightened::default()).await? {
                    found.add(
                        group,
                        rows.column(0)
                            .as_primitive::<UInt64Type>()
                            .values()
                            .iter()
                            .map(|row| (row - first_row) as u32),
                    );
                }
            }
            Ok((!found.is_empty()).then(|| (OpenPart::new(part.reader.clone(), part.place), found)))
        })
    };
    let found: Vec<_> = stream::iter(pruned.parts).map(find).buffered(cores()).try_collect().await?;
    Ok(found.into_iter().flatten().collect())
}

impl OpenPart {
    fn new(reader: PartReader, place: Place) -> Self {
        Self(Arc::new(PartRanges::whole(PartReader { cache: None, ..reader }, place)))
    }

    pub async fn all(table: &Table, parts: Vec<Part>) -> Result<Vec<Self>> {
        let readers = open_parts(table, parts, false, &ReadMetrics::default()).await?;
        Ok(readers.into_iter().map(|reader| Self::new(reader, Place::default())).collect())
    }

    pub fn reader(&self) -> &PartReader {
        &self.0.reader
    }

    /// Its rows that are not masked and that reads show. Or else those that reads would show of `only`, masked or not.
    pub fn stream(&self, table: &Table, names: &[&str], only: Option<&RowSet>) -> Result<Input> {
        const TASK_ROWS: usize = 64 << 10;
        let filters = Vec::from_iter(table.rule.shown(table.schema.columns())?);
        let (reading, mut part) =
            (Reading::plain(&table.schema, names, &filters, false)?, PartRanges::clone(&self.0));
        if let Some(rows) = only {
            part.reader.deleted = None;
            part.keep(rows);
        }
        Ok(Arc::new(part).stream(&Arc::new(reading), TASK_ROWS))
    }

    /// Every row of a row group, masked or not.
    pub async fn read(
        &self,
        schema: &Arc<TableSchema>,
        names: &[&str],
        group: usize,
        workers: &Workers,
    ) -> Result<RecordBatch> {
        let reading =
            Reading { workers: Some(workers.clone()), ..Reading::plain(schema, names, &[], false)? };
        let part = PartRanges::whole(PartReader { deleted: None, ..self.reader().clone() }, self.0.place);
        let pieces = part.reader.meta.layout.pieces(part.reader.meta.layout.granules_of(group)).collect();
        let batches = Task { part: Arc::new(part), pieces }.run(&reading, &Tightened::default()).await?;
        Ok(concat_batches(&reading.output, &batches)?)
    }
}
