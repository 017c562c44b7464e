//! The unit of a scan's work: some granules of one row group, read filter columns first.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::FilterBuilder;
use datafusion::arrow::datatypes::SchemaRef;

use super::dynamic::Tightened;
use super::filter::Step;
use super::source::{Place, Source, dictionary_capacity};
use crate::engine::merge_tree::part::{PartReader, Piece};
use crate::environment::Workers;
use crate::error::{Result, error};
use crate::schema::TableSchema;
use crate::types::batch_of;
use crate::types::cast;

/// What to read of each row, and which rows.
#[derive(Debug)]
pub(super) struct Reading {
    pub schema: Arc<TableSchema>,
    /// The output's columns, and then those that only the filter needs.
    pub sources: Vec<Source>,
    pub output: SchemaRef,
    pub steps: Vec<Step>,
    /// Where decoding runs, if not on the thread that polls.
    pub workers: Option<Workers>,
}

/// The granules of a part that pruning has left.
#[derive(Debug)]
pub(super) struct PartRanges {
    pub reader: PartReader,
    pub place: Place,
    pub granules: Vec<Range<usize>>,
}

impl PartRanges {
    pub fn rows(&self) -> usize {
        self.granules.iter().map(|granules| self.reader.meta.marks.rows(granules).len()).sum()
    }
}

#[derive(Debug)]
pub(super) struct Task {
    pub part: Arc<PartRanges>,
    /// In order, and all in one row group.
    pub pieces: Vec<Piece>,
}

/// A piece while it is being read.
struct Slot {
    piece: Piece,
    /// By source, once loaded.
    columns: Vec<Option<ArrayRef>>,
    /// `None` is every row.
    kept: Option<BooleanBuffer>,
}

impl Slot {
    fn column(&self, source: usize) -> Result<ArrayRef> {
        self.columns[source]
            .clone()
            .ok_or_else(|| error!(Corrupt, "a part has fewer blocks than its marks say"))
    }
}

impl Task {
    /// Cuts `pieces` into tasks. `rows` gives the size at which each in turn is full.
    pub fn cut(
        part: &Arc<PartRanges>,
        pieces: impl Iterator<Item = Piece>,
        mut rows: impl FnMut() -> usize,
    ) -> Vec<Self> {
        let (mut tasks, mut room) = (Vec::<Self>::new(), 0_usize);
        for piece in pieces {
            let size = piece.rows.len();
            match tasks.last_mut().filter(|task| room > 0 && task.pieces[0].group == piece.group) {
                Some(task) => task.pieces.push(piece),
                None => {
                    tasks.push(Self { part: Arc::clone(part), pieces: vec![piece] });
                    room = rows();
                }
            }
            room = room.saturating_sub(size);
        }
        tasks.iter_mut().for_each(|task| task.pieces.sort_by_key(|piece| piece.rows.start));
        tasks
    }

    /// The rows that pass, in the part's order.
    pub async fn run(&self, reading: &Reading, dynamic: &Tightened) -> Result<Vec<RecordBatch>> {
        let search = dynamic
            .condition
            .as_ref()
            .zip(self.part.reader.meta.index.as_ref())
            .map(|(c, index)| index.search(c));
        let may_match = |piece: &&Piece| {
            search.as_ref().is_none_or(|search| !search.granules(piece.granules.clone()).is_empty())
        };
        let capacity =
            reading.sources.iter().filter_map(|source| dictionary_capacity(source.field.data_type())).min();
        let mut slots = vec![];
        for piece in self.pieces.iter().filter(may_match) {
            let step = capacity.unwrap_or(piece.rows.len());
            slots.extend(piece.rows.clone().step_by(step).map(|start| Slot {
                piece: Piece { rows: start..piece.rows.end.min(start + step), ..piece.clone() },
                columns: vec![None; reading.sources.len()],
                kept: None,
            }));
        }

        let steps = || reading.steps.iter().chain(&dynamic.steps);
        let is_filtered_on = |source: &usize| steps().any(|step| step.columns.contains(source));
        let (first, rest): (Vec<usize>, Vec<usize>) = (0..reading.sources.len()).partition(is_filtered_on);
        self.load(reading, &first, &mut slots).await?;
        for step in steps() {
            for slot in &mut slots {
                let columns =
                    step.columns.iter().map(|source| slot.column(*source)).collect::<Result<_>>()?;
                slot.kept =
                    Some(step.narrow(
                        &batch_of(&step.schema, columns, slot.piece.rows.len())?,
                        slot.kept.as_ref(),
                    )?);
            }
            slots.retain(|slot| slot.kept.as_ref().is_none_or(|kept| kept.set_indices().next().is_some()));
        }
        self.load(reading, &rest, &mut slots).await?;
        slots.into_iter().map(|slot| output(&slot, &reading.output)).collect()
    }

    async fn load(&self, reading: &Reading, sources: &[usize], slots: &mut [Slot]) -> Result<()> {
        let (Some(first), false) = (slots.first(), sources.is_empty()) else { return Ok(()) };
        let (reader, group) = (&self.part.reader, first.piece.group);
        let mut blocks: Vec<usize> = slots.iter().map(|slot| slot.piece.block).collect();
        blocks.dedup();

        let (mut stored, mut columns) = (vec![], vec![]);
        for &at in sources {
            match &reading.sources[at] {
                Source { computed: Some(column), stored, .. }
                    if stored.as_ref().is_none_or(|s| reader.meta.column(s.id).is_none()) =>
                {
                    for slot in &mut *slots {
                        slot.columns[at] =
                            Some(column.values(reader, self.part.place, &slot.piece, &reading.schema)?);
                    }
                }
                Source { stored: Some(stored), field, .. } if reader.meta.column(stored.id).is_none() => {
                    // The column was added after the part was written.
                    let table = reading.schema.columns();
                    let value = table.constant_default(table.find(field.name())?)?;
                    let value = value.ok_or_else(|| {
                        error!(Corrupt, "part {} lacks column {}", reader.part.name, field.name())
                    })?;
                    for slot in &mut *slots {
                        slot.columns[at] =
                            Some(cast(&value.to_array_of_size(slot.piece.rows.len())?, field.data_type())?);
                    }
                }
                source => {
                    stored.push(at);
                    columns.extend(&source.stored);
                }
            }
        }
        let fetched = reader.fetch(&columns, group, &blocks).await?;
        let decoded = match &reading.workers {
            Some(workers) => {
                let reader = reader.clone();
                workers.run(move || reader.decode(fetched)).await?
            }
            None => reader.decode(fetched)?,
        };

        let group = &reader.meta.marks.groups[group];
        for (at, arrays) in stored.into_iter().zip(decoded) {
            let data_type = reading.sources[at].field.data_type();
            for Slot { piece, columns, .. } in &mut *slots {
                let Some(block) = arrays.get(blocks.partition_point(|block| *block < piece.block)) else {
                    continue;
                };
                let start = piece.rows.start - group.first_row - piece.block * group.shape.block_rows;
                let values = if piece.rows.len() == block.len() {
                    Arc::clone(block)
                } else {
                    block.slice(start, piece.rows.len())
                };
                columns[at] =
                    Some(if values.data_type() == data_type { values } else { cast(&values, data_type)? });
            }
        }
        Ok(())
    }
}

fn output(slot: &Slot, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = (0..schema.fields().len()).map(|source| slot.column(source));
    let rows = batch_of(schema, columns.collect::<Result<_>>()?, slot.piece.rows.len())?;
    let Some(kept) = slot.kept.as_ref().filter(|kept| kept.count_set_bits() < kept.len()) else {
        return Ok(rows);
    };
    let filter = FilterBuilder::new(&BooleanArray::from(kept.clone()));
    let filter = if rows.num_columns() > 1 { filter.optimize() } else { filter };
    Ok(filter.build().filter_record_batch(&rows)?)
}
