//! What reading takes in memory, going by the parts' metadata.

use super::ranges::PartRanges;
use super::reading::Reading;
use super::task::Task;

impl PartRanges {
    /// The average size of a row, in the columns that are read.
    pub fn row_bytes(&self, reading: &Reading) -> usize {
        // A string's view, or a value that is computed.
        const VALUE_BYTES: usize = 8;
        // A part does not record the size of a subcolumn.
        const SUBCOLUMN_BYTES: usize = 64;
        let (meta, rows) = (&self.reader.meta, self.reader.part.data.rows.max(1));
        let bytes = reading.sources.iter().map(|source| {
            let stored = source.stored.as_ref().and_then(|stored| meta.column(stored.id));
            let is_primitive = stored.is_some() && source.field.data_type().is_primitive();
            let most = if source.whole().is_some() {
                usize::MAX
            } else {
                source.field.data_type().primitive_width().unwrap_or(SUBCOLUMN_BYTES)
            };
            stored.map_or(0, |column| most.min((column.uncompressed_bytes / rows) as usize))
                + if is_primitive { 0 } else { VALUE_BYTES }
        });
        bytes.sum::<usize>().max(1)
    }

    /// What an input of a merge holds, if it reads `task_rows` at a time. A block is decoded whole.
    pub fn held_bytes(&self, reading: &Reading, task_rows: usize) -> usize {
        let groups = &self.reader.meta.layout.groups;
        let block_rows =
            groups.iter().map(|group| group.shape.block_rows.min(group.shape.rows)).max().unwrap_or(0);
        let tasks = if self.reader.data.disk.is_remote { 2 } else { 1 };
        (tasks * task_rows.max(block_rows)).min(self.rows().max(block_rows)) * self.row_bytes(reading)
    }
}

impl Task {
    pub fn bytes(&self, reading: &Reading) -> usize {
        self.pieces.iter().map(|piece| piece.rows.len()).sum::<usize>() * self.part.row_bytes(reading)
    }

    /// As tasks of about `max_bytes`, each with its size. They are in the part's order, or its reverse.
    pub fn within(self, max_bytes: usize, reading: &Reading, is_reversed: bool) -> Vec<(Self, usize)> {
        let bytes = self.bytes(reading);
        if bytes <= max_bytes {
            return vec![(self, bytes)];
        }
        let rows = max_bytes / self.part.row_bytes(reading);
        let mut tasks = Self::cut(&self.part, self.pieces.into_iter(), || rows);
        if is_reversed {
            tasks.reverse();
        }
        tasks.into_iter().map(|task| (task.bytes(reading), task)).map(|(bytes, task)| (task, bytes)).collect()
    }
}
