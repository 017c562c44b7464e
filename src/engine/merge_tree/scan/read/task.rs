//! The unit of a scan's work: some granules of one row group, read filter columns first.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::SchemaRef;
use futures::{StreamExt, TryStreamExt, stream};

use super::reading::Reading;
use super::source::Source;
use super::tightened::Tightened;
use crate::engine::merge_tree::fold::Input;
use crate::engine::merge_tree::part::{PartReader, Piece, Place, ReadColumn, RowSet};
use crate::error::{Result, error};
use crate::exec::{Searched, Step, needed, selected};
use crate::functions::evaluate;
use crate::schema::TableSchema;
use crate::storage::Millis;
use crate::tasks::spawn;
use crate::types::{AnyInt, batch_of, cast, dictionary_capacity, integers};

/// The granules of a part that pruning has left.
#[derive(Clone, Debug)]
pub(crate) struct PartRanges {
    pub reader: PartReader,
    pub place: Place,
    pub granules: Vec<Range<usize>>,
    /// For some row groups, the only rows that indexes have left.
    pub matched: BTreeMap<usize, BooleanBuffer>,
    /// The filters that those rows are known to pass.
    pub settled: Vec<usize>,
}

impl PartRanges {
    pub fn whole(reader: PartReader, place: Place) -> Self {
        Self {
            granules: std::iter::once(0..reader.meta.layout.granules).collect(),
            reader,
            place,
            matched: BTreeMap::new(),
            settled: vec![],
        }
    }

    /// Whether its ranges are in order, apart, not empty, and inside the part. Each step of pruning leaves them so.
    pub fn is_sound(&self) -> bool {
        let is_inside =
            |range: &Range<usize>| !range.is_empty() && range.end <= self.reader.meta.layout.granules;
        self.granules.iter().all(is_inside) && self.granules.is_sorted_by(|a, b| a.end <= b.start)
    }

    /// The row groups that it has granules of.
    pub fn groups(&self) -> Vec<usize> {
        let layout = &self.reader.meta.layout;
        let mut groups: Vec<_> = self
            .granules
            .iter()
            .flat_map(|range| layout.group_of(range.start)..=layout.group_of(range.end - 1))
            .collect();
        groups.dedup();
        groups
    }

    /// Keeps only `rows` of each of its `groups`.
    pub fn narrow(&mut self, groups: &[usize], rows: Vec<BooleanBuffer>) {
        let (layout, mut kept) = (&self.reader.meta.layout, Vec::<Range<usize>>::new());
        let mut matched: BTreeMap<_, _> = groups
            .iter()
            .zip(rows)
            .map(|(group, rows)| {
                (*group, self.matched.get(group).map_or(rows.clone(), |earlier| earlier & &rows))
            })
            .collect();
        matched.retain(|_, rows| rows.set_indices().next().is_some());
        for granule in self.granules.iter().cloned().flatten() {
            let group = layout.group_of(granule);
            let Some(found) = matched.get(&group) else { continue };
            let rows = layout.rows(&(granule..granule + 1));
            match (
                found.slice(rows.start - layout.groups[group].first_row, rows.len()).set_indices().next(),
                kept.last_mut(),
            ) {
                (None, _) => {}
                (_, Some(last)) if last.end == granule => last.end += 1,
                _ => kept.push(granule..granule + 1),
            }
        }
        (self.granules, self.matched) = (kept, matched);
    }

    /// Keeps only `rows`.
    pub fn keep(&mut self, rows: &RowSet) {
        let all = &self.reader.meta.layout.groups;
        let flags = |group: usize| Some((group, rows.among(group, 0..all.get(group)?.shape.rows)?));
        let (groups, flags): (Vec<_>, _) = rows.groups().filter_map(flags).unzip();
        let of_groups = groups.iter().map(|group| self.reader.meta.layout.granules_of(*group));
        let within = |group: Range<usize>| {
            self.granules.iter().map(move |own| own.start.max(group.start)..own.end.min(group.end))
        };
        self.granules = of_groups.flat_map(within).filter(|range| !range.is_empty()).collect();
        self.narrow(&groups, flags);
    }

    pub fn pieces(&self) -> impl Iterator<Item = Piece> {
        self.granules.iter().flat_map(|range| self.reader.meta.layout.pieces(range.clone()))
    }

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

    pub fn rows(&self) -> usize {
        self.granules.iter().map(|granules| self.reader.meta.layout.rows(granules).len()).sum()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Task {
    pub part: Arc<PartRanges>,
    /// In order, and all in one row group.
    pub pieces: Vec<Piece>,
}

/// A piece while it is being read.
struct Slot {
    piece: Piece,
    /// By source, once loaded.
    pub(super) columns: Vec<Option<ArrayRef>>,
    /// `None` is every row.
    kept: Option<BooleanBuffer>,
}

impl Slot {
    pub(super) fn new(
        piece: Piece,
        reading: &Reading,
        part: &PartRanges,
        found: Option<&BooleanBuffer>,
    ) -> Self {
        let reader = &part.reader;
        let first_row = reader.meta.layout.groups[piece.group].first_row;
        let rows = piece.rows.start - first_row..piece.rows.end - first_row;
        let matched = part
            .matched
            .get(&piece.group)
            .into_iter()
            .chain(found)
            .map(|matched| matched.slice(rows.start, rows.len()));
        let kept = matched.chain(reader.live(piece.group, rows.clone())).reduce(|a, b| &a & &b);
        Self { columns: vec![None; reading.sources.len()], kept, piece }
    }

    fn has_rows(&self) -> bool {
        self.kept.as_ref().is_none_or(|kept| kept.set_indices().next().is_some())
    }

    fn column(&self, source: usize) -> Result<ArrayRef> {
        self.columns[source]
            .clone()
            .ok_or_else(|| error!(Corrupt, "a part has fewer blocks than its layout says"))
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

    /// What a column of integers stays within in these rows, going by the part's metadata.
    fn bounds(&self, source: &Source, schema: &TableSchema) -> Option<[AnyInt; 2]> {
        let (meta, field) = (&self.part.reader.meta, &source.field);
        let of_part = meta.column(source.stored.as_ref().filter(|_| !field.is_nullable())?.id)?.bounds?;
        let of_granules = || {
            let leads = schema.primary_key.exprs.first()?.try_as_col()?.name == *field.name();
            let keys = meta
                .index
                .as_ref()?
                .columns()
                .first()
                .filter(|keys| leads && keys.data_type() == field.data_type())?;
            let (first, end) = (self.pieces.first()?.granules.start, self.pieces.last()?.granules.end);
            integers::bounds(&keys.slice(first, end + 1 - first))
        };
        of_granules().or(Some(of_part))
    }

    /// Whether every row is known to pass without being read.
    fn is_settled(&self, step: &Step, reading: &Reading) -> bool {
        step.filter.is_some_and(|filter| self.part.settled.contains(&filter))
            || step.comparison.as_ref().is_some_and(|comparison| {
                let bounds = self.bounds(&reading.sources[step.columns[0]], &reading.schema);
                bounds.is_some_and(|bounds| comparison.holds_throughout(bounds))
            })
    }

    /// The rows that pass, in the part's order.
    pub async fn run(&self, reading: &Reading, dynamic: &Tightened) -> Result<Vec<RecordBatch>> {
        Ok(self.run_by_piece(reading, dynamic).await?.into_iter().map(|(_, rows)| rows).collect())
    }

    pub async fn run_by_piece(
        &self,
        reading: &Reading,
        dynamic: &Tightened,
    ) -> Result<Vec<(Piece, RecordBatch)>> {
        debug_assert!(self.pieces.iter().all(|piece| piece.group == self.pieces[0].group));
        let search = dynamic
            .condition
            .as_ref()
            .zip(self.part.reader.meta.index.as_ref())
            .map(|(c, index)| index.search(c).along(&reading.schema.primary_key));
        let may_match = |piece: &&Piece| {
            search.as_ref().is_none_or(|search| !search.granules(piece.granules.clone()).is_empty())
        };
        let capacity =
            reading.sources.iter().filter_map(|source| dictionary_capacity(source.field.data_type())).min();
        let (mut slots, found) = (vec![], dynamic.search(&self.part.reader, self.pieces[0].group).await?);
        for piece in self.pieces.iter().filter(may_match) {
            let step = capacity.unwrap_or(piece.rows.len());
            slots.extend(
                piece
                    .rows
                    .clone()
                    .step_by(step)
                    .map(|start| {
                        Slot::new(
                            Piece { rows: start..piece.rows.end.min(start + step), ..piece.clone() },
                            reading,
                            &self.part,
                            found.as_ref(),
                        )
                    })
                    .filter(Slot::has_rows),
            );
        }

        // A dynamic filter that can fail sees only the rows that the query's own have passed.
        let (early, late): (Vec<_>, Vec<_>) = dynamic.steps.iter().partition(|step| step.is_plain);
        let steps: Vec<_> = early
            .into_iter()
            .chain(&reading.steps)
            .chain(late)
            .filter(|step| !self.is_settled(step, reading))
            .collect();
        // A request to a remote disk takes longer than a column that turns out not to be needed.
        if self.part.reader.data.disk.is_remote {
            self.load(reading, steps.iter().flat_map(|step| &step.columns).copied().collect(), &mut slots)
                .await?;
        }
        let is_only_masked =
            steps.is_empty() && found.is_none() && self.part.matched.is_empty() && capacity.is_none();
        for step in steps {
            self.load(reading, step.columns.iter().copied().collect(), &mut slots).await?;
            let mut searched = Searched::default();
            for slot in &mut slots {
                let columns =
                    step.columns.iter().map(|source| slot.column(*source)).collect::<Result<_>>()?;
                let rows = batch_of(&step.schema, columns, slot.piece.rows.len())?;
                slot.kept = Some(step.narrow(&rows, slot.kept.as_ref(), &mut searched)?);
            }
            slots.retain(Slot::has_rows);
        }
        self.load(reading, (0..reading.output.fields().len()).collect(), &mut slots).await?;
        let rows = |slot: &Slot| match slot
            .kept
            .as_ref()
            .filter(|_| is_only_masked && self.has_cached_numbers(reading, &slot.piece))
        {
            Some(live) => self.without_masked(slot, reading, live),
            None => output(slot, &reading.output),
        };
        slots.into_iter().map(|slot| rows(&slot).map(|rows| (slot.piece, rows))).collect()
    }

    /// Whether `piece` is a whole block, and the output is numbers that the part stores and the cache may keep.
    fn has_cached_numbers(&self, reading: &Reading, piece: &Piece) -> bool {
        let (reader, shape) = (&self.part.reader, self.part.reader.meta.layout.groups[piece.group].shape);
        let is_number = |source: &Source| {
            source.field.data_type().is_primitive()
                && source.stored.as_ref().is_some_and(|own| reader.meta.column(own.id).is_some())
        };
        reader.cache.is_some()
            && piece.rows.len() == shape.block_rows.min(shape.rows - piece.block * shape.block_rows)
            && reading.sources[..reading.output.fields().len()].iter().all(is_number)
    }

    fn without_masked(&self, slot: &Slot, reading: &Reading, live: &BooleanBuffer) -> Result<RecordBatch> {
        let stored =
            reading.sources[..reading.output.fields().len()].iter().flat_map(|source| &source.stored);
        let column = |(at, column): (usize, &ReadColumn)| {
            self.part.reader.without_masked(column.id, &slot.piece, &slot.column(at)?, live)
        };
        batch_of(
            &reading.output,
            stored.enumerate().map(column).collect::<Result<_>>()?,
            live.count_set_bits(),
        )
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
        slots.iter().map(|slot| evaluate(&value, &output(slot, &inputs.output)?)).collect()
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
                        slot.columns[at] =
                            Some(column.values(reader, self.part.place, &slot.piece, &reading.schema)?);
                    }
                }
                Source { stored: Some(stored), field, .. } if reader.meta.column(stored.id).is_none() => {
                    let values = self.absent(reading, field.name(), slots).await?;
                    for (slot, values) in slots.iter_mut().zip(values) {
                        slot.columns[at] = Some(cast(&values, field.data_type())?);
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
    selected(rows, slot.kept.as_ref())
}
