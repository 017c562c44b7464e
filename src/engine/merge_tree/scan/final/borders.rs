//! Reads the key ranges of FINAL so that a block on the border of two is read once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::physical_plan::metrics::Count;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::key_ranges::KeyRange;
use crate::engine::merge_tree::fold::Input;
use crate::engine::merge_tree::part::{PartName, Piece};
use crate::engine::merge_tree::scan::read::{PartRanges, Reading, Task, Tightened};
use crate::error::Result;

/// A part, a row group of it, and a block of that.
pub(crate) type BlockId = (PartName, usize, usize);

/// Whichever key range polls it drives it, so none waits for one that has stalled.
type SharedRead = Shared<BoxFuture<'static, Result<Vec<RecordBatch>>>>;

/// A block that several key ranges need. Each keeps the rows within its own bounds.
#[derive(Debug)]
pub(crate) struct Border {
    /// Reads all that they need of it.
    pub task: Task,
    /// Their positions, in order.
    pub key_ranges: Vec<usize>,
    /// A handle for each key range that has yet to start. The rows are freed with the last handle.
    unclaimed: Mutex<Vec<SharedRead>>,
}

#[derive(Debug, Default)]
pub(crate) struct Borders {
    pub shared: BTreeMap<BlockId, Border>,
    /// On a worker, the rows of the blocks that the coordinator has read for it.
    pub received: BTreeMap<BlockId, RecordBatch>,
}

enum Stretch {
    Own(Task),
    Shared(SharedRead),
    Received(RecordBatch),
}

fn block_of(part: &PartRanges, piece: &Piece) -> BlockId {
    (part.reader.part.name.clone(), piece.group, piece.block)
}

/// Runs `task`, and adds its granules to `scanned`.
pub(crate) async fn read(task: Task, reading: Arc<Reading>, scanned: Count) -> Result<Vec<RecordBatch>> {
    scanned.add(task.granules());
    task.run(&reading, &Tightened::default()).await
}

impl Border {
    /// `needs` are the key ranges, each with its granules of the block.
    fn new(part: &Arc<PartRanges>, needs: Vec<(usize, Vec<usize>)>) -> Self {
        let (key_ranges, granules): (Vec<_>, Vec<_>) = needs.into_iter().unzip();
        let granules = Vec::from_iter(BTreeSet::from_iter(granules.concat()));
        let runs = granules.chunk_by(|a, b| a + 1 == *b);
        let pieces =
            runs.flat_map(|run| part.reader.meta.layout.pieces(run[0]..run[0] + run.len())).collect();
        Self { task: Task { part: Arc::clone(part), pieces }, key_ranges, unclaimed: Mutex::default() }
    }

    fn claim(&self, reading: &Arc<Reading>, scanned: &Count) -> SharedRead {
        let mut unclaimed = self.unclaimed.lock();
        unclaimed.pop().unwrap_or_else(|| {
            let handle = read(self.task.clone(), Arc::clone(reading), scanned.clone()).boxed().shared();
            unclaimed.resize(self.key_ranges.len() - 1, handle.clone());
            handle
        })
    }
}

impl Borders {
    pub fn between<'a>(key_ranges: impl Iterator<Item = &'a KeyRange>) -> Self {
        let mut ends = BTreeMap::<BlockId, (_, Vec<_>)>::new();
        for (position, key_range) in key_ranges.enumerate() {
            for part in &key_range.parts {
                let pieces = Vec::from_iter(part.pieces());
                let mut blocks = pieces.chunk_by(|a, b| (a.group, a.block) == (b.group, b.block));
                // A part is sorted, so the blocks in between are this key range's alone.
                for block in [blocks.next(), blocks.next_back()].into_iter().flatten() {
                    let granules = block.iter().flat_map(|piece| piece.granules.clone()).collect();
                    let (_, needs) = ends.entry(block_of(part, &block[0])).or_insert((part, vec![]));
                    needs.push((position, granules));
                }
            }
        }
        let shared = ends.into_iter().filter(|(_, (_, needs))| needs.len() > 1);
        Self {
            shared: shared.map(|(block, (part, needs))| (block, Border::new(part, needs))).collect(),
            received: BTreeMap::new(),
        }
    }

    /// What they hold if each is read before any is let go.
    pub fn bytes(&self, reading: &Reading) -> usize {
        self.shared.values().map(|border| border.task.bytes(reading)).sum()
    }

    /// The rows of one key range's `part` in order, read about `task_rows` at a time. Some may be out of its bounds.
    pub fn stream(
        &self,
        part: &Arc<PartRanges>,
        reading: &Arc<Reading>,
        task_rows: usize,
        scanned: &Count,
    ) -> Input {
        let with_border = |piece: Piece| {
            let block = block_of(part, &piece);
            ((self.received.contains_key(&block) || self.shared.contains_key(&block)).then_some(block), piece)
        };
        let mut stretches = vec![];
        for run in Vec::from_iter(part.pieces().map(with_border)).chunk_by(|a, b| a.0 == b.0) {
            match &run[0].0 {
                Some(block) => stretches.push(match self.received.get(block) {
                    Some(rows) => Stretch::Received(rows.clone()),
                    None => Stretch::Shared(self.shared[block].claim(reading, scanned)),
                }),
                None => {
                    let pieces = run.iter().map(|(_, piece)| piece.clone());
                    stretches.extend(Task::cut(part, pieces, || task_rows).into_iter().map(Stretch::Own));
                }
            }
        }
        let (reading, scanned) = (Arc::clone(reading), scanned.clone());
        part.in_order(stretches.into_iter().map(move |stretch| match stretch {
            Stretch::Own(task) => read(task, Arc::clone(&reading), scanned.clone()).boxed(),
            Stretch::Shared(handle) => handle.boxed(),
            Stretch::Received(rows) => std::future::ready(Ok(vec![rows])).boxed(),
        }))
    }
}
