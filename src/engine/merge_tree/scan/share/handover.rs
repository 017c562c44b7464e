//! A block on the border of two workers' key ranges is read by the coordinator, which sends each its side of it.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::SchemaRef;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::engine::merge_tree::fold::{Bounds, Merger, Pass};
use crate::engine::merge_tree::scan::r#final::{BlockId, Border, FinalExec, read};
use crate::error::Result;
use crate::storage::envelope;
use crate::types::{batch_of, owned};

const CONCURRENT_READS: usize = 16;

type Blocks = Vec<(BlockId, Rows)>;

/// The rows that go with one worker's plan. It reads any other block itself.
///
/// It is filled after the plan is made, since workers are assigned in a step that cannot wait.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Blocks", into = "Blocks")]
pub(super) struct BorderRows(Arc<OnceLock<Blocks>>);

impl From<Blocks> for BorderRows {
    fn from(blocks: Blocks) -> Self {
        Self(Arc::new(blocks.into()))
    }
}

impl From<BorderRows> for Blocks {
    fn from(border_rows: BorderRows) -> Self {
        border_rows.0.get().cloned().unwrap_or_default()
    }
}

impl BorderRows {
    /// Fails unless its rows have the columns of `schema`.
    pub fn blocks(&self, schema: &SchemaRef) -> Result<BTreeMap<BlockId, RecordBatch>> {
        let checked = |(block, Rows(rows)): &(BlockId, Rows)| {
            Ok((block.clone(), batch_of(schema, rows.columns().to_vec(), rows.num_rows())?))
        };
        self.0.get().into_iter().flatten().map(checked).collect()
    }
}

/// The reading that fills the [`BorderRows`] of one FINAL.
#[derive(Debug)]
pub(crate) struct Handover {
    pub(super) exec: FinalExec,
    /// The worker of each key range.
    pub(super) workers: Vec<usize>,
    pub(super) border_rows: Vec<BorderRows>,
}

impl Handover {
    /// The workers that need `border`, each with the keys that it needs.
    fn sides(&self, border: &Border) -> BTreeMap<usize, Bounds> {
        let mut sides = BTreeMap::<usize, Bounds>::new();
        for &key_range in &border.key_ranges {
            let bounds = &self.exec.folded.jobs[key_range].0.bounds;
            sides.entry(self.workers[key_range]).or_insert_with(|| bounds.clone())[1].clone_from(&bounds[1]);
        }
        sides
    }

    /// Those of `rows` that are within `bounds`, in buffers of their own.
    async fn within(&self, rows: Vec<RecordBatch>, bounds: Bounds) -> Result<RecordBatch> {
        let reading = &self.exec.folded.reading;
        let (schema, key) = (&reading.output, &reading.schema.sorting_key);
        let (input, keeps_all) = (stream::iter(rows).map(Ok).boxed(), Arc::default());
        let mut merger =
            Merger::new(vec![input], schema, key, keeps_all, Pass::Partial, schema.fields().len())?;
        merger.bounds = bounds;
        let mut kept = vec![];
        while let Some(rows) = merger.next().await? {
            kept.push(rows);
        }
        let rows = concat_batches(schema, &kept)?;
        batch_of(schema, rows.columns().iter().map(owned).collect::<Result<_>>()?, rows.num_rows())
    }

    /// Reads `border`, and cuts it into the rows of each of its `sides`.
    async fn divide(
        &self,
        border: &Border,
        sides: BTreeMap<usize, Bounds>,
    ) -> Result<Vec<(usize, RecordBatch)>> {
        let rows =
            read(border.task.clone(), Arc::clone(&self.exec.folded.reading), self.exec.scanned()).await?;
        let mut divided = vec![];
        for (worker, bounds) in sides {
            divided.push((worker, self.within(rows.clone(), bounds).await?));
        }
        Ok(divided)
    }

    /// Packs blocks until it has used up `budget`, which is in bytes.
    pub async fn run(&self, budget: &mut usize) -> Result<()> {
        let mut reads = vec![];
        for (block, border) in &self.exec.folded.borders.shared {
            let sides = self.sides(border);
            if sides.len() > 1 {
                reads.push(self.divide(border, sides).map_ok(move |sides| (block, sides)));
            }
        }
        let mut reads = stream::iter(reads).buffered(CONCURRENT_READS);
        let mut contents = vec![vec![]; self.border_rows.len()];
        while *budget > 0
            && let Some((block, sides)) = reads.try_next().await?
        {
            for (worker, rows) in sides {
                *budget = budget.saturating_sub(rows.get_array_memory_size());
                contents[worker].push((block.clone(), Rows(rows)));
            }
        }
        for (rows, blocks) in self.border_rows.iter().zip(contents) {
            rows.0.get_or_init(|| blocks);
        }
        Ok(())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Rows(#[serde(with = "envelope::ipc")] pub RecordBatch);
