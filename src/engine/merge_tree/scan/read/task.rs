//! The unit of a scan's work: some granules of one row group, read filter columns first.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use futures::{StreamExt, TryStreamExt, stream};

use super::ranges::PartRanges;
use super::reading::Reading;
use super::rejected::Rejected;
use super::slot::Slot;
use super::source::Source;
use super::tightened::{JoinFilter, Tightened};
use crate::engine::merge_tree::fold::Input;
use crate::engine::merge_tree::part::Piece;
use crate::error::Result;
use crate::exec::{Comparison, Encoded, Memo, Step, needed};
use crate::functions::evaluate;
use crate::schema::TableSchema;
use crate::storage::Millis;
use crate::tasks::spawn;
use crate::types::{AnyInt, cast, dictionary_capacity, integers};

#[derive(Clone, Debug)]
pub(crate) struct Task {
    pub part: Arc<PartRanges>,
    /// In order, and all in one row group.
    pub pieces: Vec<Piece>,
}

impl PartRanges {
    /// Its rows in order, read about `task_rows` at a time.
    pub fn stream(self: &Arc<Self>, reading: &Arc<Reading>, task_rows: usize) -> Input {
        let reading = Arc::clone(reading);
        let run = move |task: Task| {
            let reading = Arc::clone(&reading);
            async move { task.run(&reading, &Tightened::default()).await }
        };
        self.in_order(Task::cut(self, self.pieces(), || task_rows).into_iter().map(run))
    }

    /// The rows of each of `reads` in turn. On a remote disk the next is under way meanwhile.
    pub fn in_order(
        &self,
        reads: impl Iterator<Item: Future<Output = Result<Vec<RecordBatch>>> + Send + 'static> + Send + 'static,
    ) -> Input {
        let (reads, each) = (stream::iter(reads), |rows: Vec<RecordBatch>| stream::iter(rows).map(Ok));
        if self.reader.data.disk.is_remote {
            reads.map(spawn).buffered(2).map_ok(each).try_flatten().boxed()
        } else {
            reads.then(|read| read).map_ok(each).try_flatten().boxed()
        }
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

    pub fn granules(&self) -> usize {
        self.pieces.iter().map(|piece| piece.granules.len()).sum()
    }

    /// What a column of integers stays within in `pieces`, going by the part's metadata.
    fn bounds(&self, pieces: &[Piece], source: &Source, schema: &TableSchema) -> Option<[AnyInt; 2]> {
        let (meta, field) = (&self.part.reader.meta, &source.field);
        let of_part = meta.column(source.whole().filter(|_| !field.is_nullable())?)?.bounds?;
        let of_granules = || {
            let leads = schema.primary_key.exprs.first()?.try_as_col()?.name == *field.name();
            let keys = meta
                .index
                .as_ref()?
                .columns()
                .first()
                .filter(|keys| leads && keys.data_type() == field.data_type())?;
            let (first, end) = (pieces.first()?.granules.start, pieces.last()?.granules.end);
            integers::bounds(&keys.slice(first, end + 1 - first))
        };
        of_granules().or(Some(of_part))
    }

    /// Whether every row is known to pass without being read.
    fn is_settled(&self, step: &Step, reading: &Reading) -> bool {
        step.filter.is_some_and(|filter| self.part.settled.contains(&filter))
            || step.comparison.as_ref().is_some_and(|comparison| {
                let bounds = self.bounds(&self.pieces, &reading.sources[step.columns[0]], &reading.schema);
                bounds.is_some_and(|bounds| comparison.holds_throughout(bounds))
            })
    }

    /// Whether no row of its row group can pass, going by what the part says of a subcolumn.
    fn is_ruled_out(&self, step: &Step, reading: &Reading) -> bool {
        let ruled_out = |comparison: &Comparison| {
            let summary = self
                .part
                .reader
                .summary(reading.sources[step.columns[0]].stored.as_ref()?, self.pieces[0].group)?;
            Some(summary.bounds.map_or(summary.values == 0, |bounds| comparison.fails_throughout(bounds)))
        };
        step.comparison.as_ref().and_then(ruled_out) == Some(true)
    }

    /// The rows that pass, in the part's order.
    pub async fn run(&self, reading: &Reading, dynamic: &Tightened) -> Result<Vec<RecordBatch>> {
        self.select(reading, dynamic).await?.iter().map(|slot| slot.output(&reading.output)).collect()
    }

    /// A slot for each piece that may have rows, going by metadata and indexes.
    async fn slots(
        &self,
        reading: &Reading,
        dynamic: &Tightened,
        rejected: Option<&Rejected>,
    ) -> Result<Vec<Slot>> {
        let index = self.part.reader.meta.index.as_ref();
        let search = dynamic
            .condition
            .as_ref()
            .zip(index)
            .map(|(c, index)| index.search(c).along(&reading.schema.primary_key));
        let may_join = |piece: &Piece, JoinFilter { step, .. }: &JoinFilter| {
            let bounds =
                self.bounds(std::slice::from_ref(piece), &reading.sources[step.columns[0]], &reading.schema);
            step.keys.as_ref().zip(bounds).is_none_or(|(keys, bounds)| keys.overlaps(bounds))
        };
        let may_match = |piece: &&Piece| {
            rejected.is_none_or(|rejected| !rejected.has(&piece.granules))
                && search.as_ref().is_none_or(|search| !search.granules(piece.granules.clone()).is_empty())
                && dynamic.joins.iter().all(|join| may_join(piece, join))
        };
        let capacity =
            reading.sources.iter().filter_map(|source| dictionary_capacity(source.field.data_type())).min();
        let (mut slots, found) = (vec![], dynamic.search(&self.part.reader, self.pieces[0].group).await?);
        for piece in self.pieces.iter().filter(may_match) {
            let step = capacity.unwrap_or(piece.rows.len());
            let pieces = piece
                .rows
                .clone()
                .step_by(step)
                .map(|start| Piece { rows: start..piece.rows.end.min(start + step), ..piece.clone() });
            slots.extend(
                pieces
                    .map(|piece| Slot::new(piece, reading, &self.part, found.as_ref()))
                    .filter(Slot::has_rows),
            );
        }
        Ok(slots)
    }

    /// Keeps the rows that pass `step`. It gives how many it had, and how many are left.
    async fn narrow(&self, step: &Step, reading: &Reading, slots: &mut Vec<Slot>) -> Result<[usize; 2]> {
        self.load(reading, step.columns.iter().copied().collect(), slots).await?;
        let rows = slots.iter().map(Slot::kept_rows).sum();
        let mut memo = Memo::for_rows(rows);
        for slot in &mut *slots {
            let columns = step
                .columns
                .iter()
                .map(|source| slot.column(*source).cloned())
                .collect::<Result<Vec<_>>>()?;
            slot.kept = Some(step.narrow(&columns, slot.rows, slot.kept.as_ref(), &mut memo)?);
        }
        slots.retain(Slot::has_rows);
        Ok([rows, slots.iter().map(Slot::kept_rows).sum()])
    }

    /// The pieces that have rows which pass, in the part's order, with their output loaded.
    pub async fn select(&self, reading: &Reading, dynamic: &Tightened) -> Result<Vec<Slot>> {
        debug_assert!(self.pieces.iter().all(|piece| piece.group == self.pieces[0].group));
        if reading.steps.iter().any(|step| self.is_ruled_out(step, reading)) {
            return Ok(vec![]);
        }
        let rejected =
            reading.repeatable.as_ref().and_then(|(filter, cache)| filter.rejected(&self.part.reader, cache));
        let mut slots = self.slots(reading, dynamic, rejected.as_deref()).await?;
        let is_open = |step: &&Step| !self.is_settled(step, reading);
        // A dynamic filter that can fail sees only the rows that the query's own have passed.
        let (early, late): (Vec<_>, Vec<_>) =
            dynamic.steps.iter().filter(is_open).partition(|step| step.is_plain);
        let (joins, own) =
            (JoinFilter::useful(&dynamic.joins), Vec::from_iter(reading.steps.iter().filter(is_open)));
        let steps =
            || early.iter().chain(&own).chain(&late).copied().chain(joins.iter().map(|join| &join.step));
        let outputs = 0..reading.output.fields().len();
        // A request to a remote disk takes longer than a column that turns out not to be needed.
        if self.part.reader.data.disk.is_remote {
            let columns = steps()
                .flat_map(|step| &step.columns)
                .copied()
                .chain(outputs.clone().filter(|_| reading.is_small));
            self.load(reading, columns.collect(), &mut slots).await?;
        }
        for join in &joins {
            join.count(self.narrow(&join.step, reading, &mut slots).await?);
        }
        for step in &early {
            self.narrow(step, reading, &mut slots).await?;
        }
        let is_whole = |slot: &&Slot| {
            slot.kept.is_none() && slot.piece.rows == self.part.reader.meta.layout.rows(&slot.piece.granules)
        };
        let whole = Vec::from_iter(slots.iter().filter(is_whole).map(|slot| slot.piece.granules.clone()));
        for step in &own {
            self.narrow(step, reading, &mut slots).await?;
        }
        if let Some(rejected) = rejected {
            let is_gone =
                |granules: &&Range<usize>| slots.iter().all(|slot| slot.piece.granules != **granules);
            whole.iter().filter(is_gone).for_each(|granules| rejected.add(granules));
        }
        for step in &late {
            self.narrow(step, reading, &mut slots).await?;
        }
        self.load(reading, outputs.collect(), &mut slots).await?;
        if steps().next().is_none() && dynamic.indexes.is_none() && self.part.matched.is_empty() {
            slots.iter_mut().try_for_each(|slot| self.drop_masked(slot, reading))?;
        }
        Ok(slots)
    }

    /// Takes out the masked rows, if the slot is a whole block, and its output is numbers that the cache may keep so.
    fn drop_masked(&self, slot: &mut Slot, reading: &Reading) -> Result<()> {
        let (reader, shape) =
            (&self.part.reader, self.part.reader.meta.layout.groups[slot.piece.group].shape);
        let is_whole = slot.rows == shape.block_rows.min(shape.rows - slot.piece.block * shape.block_rows);
        let Some(live) = slot.kept.as_ref().filter(|_| is_whole && reader.cache.is_some()) else {
            return Ok(());
        };
        let numbers = reading.sources[..reading.output.fields().len()].iter().zip(&slot.columns).map(
            |(source, values)| {
                let id = reader.meta.column(source.whole()?)?.id;
                if let Some(Encoded::Plain(values)) = values {
                    values.data_type().is_primitive().then_some((id, values))
                } else {
                    None
                }
            },
        );
        let Some(numbers) = numbers.collect::<Option<Vec<_>>>() else { return Ok(()) };
        let copies = numbers.into_iter().map(|(id, values)| {
            Ok(Some(Encoded::Plain(reader.without_masked(id, &slot.piece, values, live)?)))
        });
        (slot.columns, slot.rows, slot.kept) = (copies.collect::<Result<_>>()?, live.count_set_bits(), None);
        Ok(())
    }

    /// For each slot, the values of a column that was added after the part was written.
    async fn absent(&self, reading: &Reading, name: &str, slots: &[Slot]) -> Result<Vec<ArrayRef>> {
        let columns = reading.schema.columns();
        let value = columns.absent_value(columns.find(name)?, Millis::default())?.expr;
        let inputs = Reading::plain(
            &reading.schema,
            &needed(&[], std::slice::from_ref(&value)),
            &[],
            self.part.reader.cache.is_some(),
        )?;
        let mut slots: Vec<_> = slots
            .iter()
            .map(|slot| Slot { kept: None, ..Slot::new(slot.piece.clone(), &inputs, &self.part, None) })
            .collect();
        Box::pin(self.load(&inputs, (0..inputs.sources.len()).collect(), &mut slots)).await?;
        slots.iter().map(|slot| evaluate(&value, &slot.output(&inputs.output)?)).collect()
    }

    /// Those of `sources` that the slots do not have yet.
    async fn load(&self, reading: &Reading, mut sources: BTreeSet<usize>, slots: &mut [Slot]) -> Result<()> {
        sources.retain(|source| slots.iter().any(|slot| slot.columns[*source].is_none()));
        let (Some(first), false) = (slots.first(), sources.is_empty()) else { return Ok(()) };
        let (reader, group) = (&self.part.reader, first.piece.group);
        let mut blocks: Vec<usize> = slots.iter().map(|slot| slot.piece.block).collect();
        blocks.dedup();

        let (mut stored, mut columns) = (vec![], vec![]);
        for at in sources {
            match &reading.sources[at] {
                Source { computed: Some(column), stored, .. }
                    if stored.as_ref().is_none_or(|s| reader.meta.column(s.id).is_none()) =>
                {
                    for slot in &mut *slots {
                        slot.columns[at] = Some(Encoded::Plain(column.values(
                            reader,
                            self.part.place,
                            &slot.piece,
                            &reading.schema,
                        )?));
                    }
                }
                Source { stored: Some(stored), field, .. } if reader.meta.column(stored.id).is_none() => {
                    let values = self.absent(reading, stored.subcolumn.field_after(0).name(), slots).await?;
                    for (slot, values) in slots.iter_mut().zip(values) {
                        let values = if stored.whole().is_some() {
                            values
                        } else {
                            stored.subcolumn.finish(0, &values)?
                        };
                        slot.columns[at] = Some(Encoded::Plain(cast(&values, field.data_type())?));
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

        let group = &reader.meta.layout.groups[group];
        for (at, arrays) in stored.into_iter().zip(decoded) {
            let data_type = reading.sources[at].field.data_type();
            for Slot { piece, columns, .. } in &mut *slots {
                let Some(block) = arrays.get(blocks.partition_point(|block| *block < piece.block)) else {
                    continue;
                };
                let start = piece.rows.start - group.first_row - piece.block * group.shape.block_rows;
                let values = block.slice(start, piece.rows.len());
                columns[at] = Some(if values.data_type() == data_type {
                    values
                } else {
                    Encoded::Plain(cast(&values.plain()?, data_type)?)
                });
            }
        }
        Ok(())
    }
}
