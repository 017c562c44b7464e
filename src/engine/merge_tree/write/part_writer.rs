//! Writes sorted rows as a part, a few row groups at a time.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat, concat_batches, take_record_batch};
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};

use super::files::{GroupColumn, PartFiles};
use super::index_writer::IndexWriter;
use super::key_writer::KeyWriter;
use super::lifecycle::Write;
use super::sizes::WriteSizes;
use crate::engine::merge_tree::part::{
    Census, Encoder, GroupLimit, GroupShape, Part, PartData, Partition, ReadMetrics,
};
use crate::engine::merge_tree::prune::Index;
use crate::engine::merge_tree::table::{Table, open_parts};
use crate::engine::merge_tree::unique::Entry;
use crate::error::Result;
use crate::schema::{Column, ColumnId, Expiry};
use crate::types::{compacted, rows_size};

/// Sizes are measured in steps of this many rows.
const STEP_ROWS: usize = 1024;
/// Only so many row groups are cut short to save memory, since Parquet cannot number many more.
const MAX_SHORT_GROUPS: usize = 8 << 10;

struct EncodedGroup {
    shape: GroupShape,
    columns: Vec<GroupColumn>,
    /// The primary key of each granule's first row, and then of the last row.
    keys: Vec<ArrayRef>,
    segments: Vec<Result<Vec<Vec<u8>>>>,
    expiries: Vec<Expiry>,
    entries: Vec<Entry>,
}

pub(crate) struct PartWriter<'a> {
    write: &'a Write,
    table: &'a Table,
    /// For each of the table's indexes, until it is given up.
    indexes: Vec<Option<IndexWriter>>,
    key_index: Option<KeyWriter<'a>>,
    /// Whether rows that an index refuses only cost the part that index. They are in the table already.
    pub is_lenient: bool,
    encoders: Arc<[Encoder]>,
    /// For each JSON column, until the first row group is cut.
    censuses: BTreeMap<ColumnId, Census>,
    expected_rows: u64,
    limit: GroupLimit,
    sizes: WriteSizes,
    /// Slices of what has been given and not yet cut into a row group.
    pending: Vec<(RecordBatch, Range<usize>)>,
    pending_rows: usize,
    pending_bytes: usize,
    encoding: VecDeque<BoxFuture<'static, Result<EncodedGroup>>>,
    files: PartFiles<'a>,
    keys: Vec<Vec<ArrayRef>>,
    ttl: BTreeMap<u64, Expiry>,
}

impl<'a> PartWriter<'a> {
    /// It will be given `rows` and `bytes` of the table's stored columns and perhaps more, and keeps `columns`.
    pub fn new(
        write: &'a Write,
        table: &'a Table,
        columns: &[Column],
        rows: u64,
        bytes: u64,
    ) -> Result<Self> {
        let encoders: Arc<[Encoder]> =
            columns.iter().map(|column| Encoder::new(column, &write.codec)).collect::<Result<_>>()?;
        Ok(Self {
            files: PartFiles::new(write, &encoders, table.schema.settings.is_wide(rows, bytes))
                .expecting(rows),
            indexes: table.indexes.iter().map(|_| Some(IndexWriter::new(write))).collect(),
            is_lenient: false,
            censuses: encoders
                .iter()
                .filter(|encoder| encoder.is_json())
                .map(|json| (json.id, Census::default()))
                .collect(),
            expected_rows: rows,
            key_index: table.unique_key.as_ref().map(|key| KeyWriter::new(write, key.form)),
            table,
            limit: GroupLimit::new(rows, bytes),
            sizes: WriteSizes::of(write),
            pending: vec![],
            pending_rows: 0,
            pending_bytes: 0,
            encoding: VecDeque::new(),

            keys: vec![],
            ttl: BTreeMap::new(),
            write,
            encoders,
        })
    }

    /// Its rows come from `parts`, whose frequent paths the first of those rows may not show.
    pub async fn inherit_paths(&mut self, parts: &[Part]) -> Result<()> {
        if self.censuses.is_empty() {
            return Ok(());
        }
        let rows: u64 = parts.iter().map(|part| part.data.rows).sum();
        for reader in open_parts(self.table, parts.to_vec(), false, &ReadMetrics::default()).await? {
            for (id, census) in &mut self.censuses {
                let Some(column) = reader.meta.column(*id) else { continue };
                let values = |leaf: usize| {
                    column.chunks.iter().filter_map(move |chunks| Some(chunks.get(leaf)?.summary?.values))
                };
                if let (_, Some(shredding)) = reader.meta.field(*id)? {
                    census.inherit(shredding, &|leaf| values(leaf).sum::<usize>() as f64 / rows as f64);
                }
            }
        }
        Ok(())
    }

    /// Settles the shredded paths, by all the rows that it has been given.
    fn fit_paths(&mut self) -> Result<()> {
        for encoder in self.encoders.iter() {
            let Some(census) = self.censuses.remove(&encoder.id) else { continue };
            let documents =
                self.pending.iter().filter_map(|(rows, _)| rows.column_by_name(encoder.parquet.name()));
            encoder.fit(census, &Vec::from_iter(documents), self.expected_rows)?;
        }
        Ok(())
    }

    pub async fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        self.pending.push((rows.clone(), 0..0));
        for start in (0..rows.num_rows()).step_by(STEP_ROWS) {
            let step = rows.slice(start, STEP_ROWS.min(rows.num_rows() - start));
            if let Some((_, taken)) = self.pending.last_mut() {
                taken.end += step.num_rows();
            }
            self.pending_rows += step.num_rows();
            self.pending_bytes += rows_size(&step);
            let is_cut_short =
                self.pending_bytes >= self.sizes.group_bytes() && self.keys.len() < MAX_SHORT_GROUPS;
            if is_cut_short || self.limit.is_reached(self.pending_rows, self.pending_bytes) {
                let in_flight = self.sizes.groups_at_once(self.pending_bytes, self.write.workers.count);
                self.fit_paths()?;
                self.cut_group(false);
                self.append_until(in_flight).await?;
            }
        }
        Ok(())
    }

    /// Starts to encode the pending rows. The last batch stays listed, as `write` may be amid it.
    fn cut_group(&mut self, is_last: bool) {
        let shape =
            GroupShape::cut(self.pending_rows, self.pending_bytes, is_last, &self.table.schema.settings);
        if shape.rows == 0 {
            return;
        }
        debug_assert!(
            is_last || shape.rows.is_multiple_of(shape.block_rows),
            "only the last block can be short"
        );
        self.limit.count_group();
        let (mut slices, mut wanted) = (vec![], shape.rows);
        for (rows, range) in &mut self.pending {
            let length = range.len().min(wanted);
            slices.extend((length > 0).then(|| rows.slice(range.start, length)));
            range.start += length;
            wanted -= length;
        }
        let used_up = self.pending.iter().take_while(|(_, range)| range.start == range.end).count();
        self.pending.drain(..used_up.min(self.pending.len() - 1));
        self.pending_rows -= shape.rows;
        self.pending_bytes =
            self.pending.iter().map(|(rows, range)| rows_size(&rows.slice(range.start, range.len()))).sum();

        let (encoders, schema, indexes) =
            (Arc::clone(&self.encoders), Arc::clone(&self.table.schema), Arc::clone(&self.table.indexes));
        let (applied, unique_key) = (self.write.ttl_time, self.table.unique_key.clone());
        let number = self.keys.len() + self.encoding.len();
        let encode = move || {
            let rows = concat_batches(slices[0].schema_ref(), &slices)?;
            let column = |encoder: &Encoder| {
                GroupColumn::encode(
                    encoder,
                    rows.column(rows.schema_ref().index_of(encoder.parquet.name())?),
                    shape.block_rows,
                )
            };
            let indexed = (0..shape.rows).step_by(shape.granule_rows).chain([shape.rows - 1]);
            let indexed =
                take_record_batch(&rows, &UInt32Array::from_iter_values(indexed.map(|row| row as u32)))?;
            let keys = schema.primary_key.evaluate(&indexed)?.iter().map(compacted).collect::<Result<_>>()?;
            Ok(EncodedGroup {
                shape,
                entries: unique_key.map_or(Ok(vec![]), |key| key.entries(&rows, number))?,
                segments: indexes.iter().map(|index| index.build(&rows, shape)).collect(),
                columns: encoders.iter().map(column).collect::<Result<_>>()?,
                expiries: schema.ttls.iter().map(|ttl| ttl.measure(&rows, applied)).collect::<Result<_>>()?,
                keys,
            })
        };
        self.encoding.push_back(self.write.workers.run(encode).boxed());
    }

    /// Appends row groups in order until no more than `in_flight` are being encoded.
    async fn append_until(&mut self, in_flight: usize) -> Result<()> {
        while self.encoding.len() > in_flight
            && let Some(group) = self.encoding.pop_front()
        {
            let EncodedGroup { shape, columns, keys, segments, expiries, entries } = group.await?;
            if let Some(writer) = &mut self.key_index {
                writer.append(entries).await?;
            }
            for (ttl, expiry) in self.table.schema.ttls.iter().zip(expiries) {
                self.ttl.entry(ttl.id).and_modify(|all| *all = all.spanning(expiry)).or_insert(expiry);
            }
            for (slot, segment) in self.indexes.iter_mut().zip(segments) {
                match (slot.take(), segment) {
                    (Some(writer), Ok(blocks)) => slot.insert(writer).append(blocks).await?,
                    (Some(_), Err(error)) if self.is_lenient => {
                        tracing::warn!(%error, "a part goes without an index")
                    }
                    (Some(_), Err(error)) => return Err(error),
                    (None, _) => {}
                }
            }
            self.files.append(shape, columns).await?;
            self.keys.push(keys);
        }
        Ok(())
    }

    fn index(&self) -> Result<Option<Index>> {
        let Some(last) = self.keys.last().filter(|last| !last.is_empty()) else { return Ok(None) };
        let element = |at: usize| {
            let starts = self.keys.iter().map(|keys| keys[at].slice(0, keys[at].len() - 1));
            let all: Vec<_> = starts.chain([last[at].slice(last[at].len() - 1, 1)]).collect();
            concat(&all.iter().map(AsRef::as_ref).collect::<Vec<_>>())
        };
        Index::new((0..last.len()).map(element).collect::<Result<_, _>>()?).map(Some)
    }

    /// It must have been given a row.
    pub async fn finish(mut self, partition: Partition, is_folded: bool) -> Result<Arc<PartData>> {
        self.fit_paths()?;
        self.cut_group(true);
        debug_assert_eq!(self.pending_rows, 0, "the last row group takes all that is left");
        self.append_until(0).await?;
        let index = self.index()?;
        let mut indexes = BTreeMap::new();
        for (index, writer) in self.table.indexes.iter().zip(self.indexes) {
            if let Some(writer) = writer {
                indexes.insert(index.id, writer.finish().await?);
            }
        }
        let keys = async { OptionFuture::from(self.key_index.map(KeyWriter::finish)).await.transpose() };
        let (keys, files) = futures::try_join!(keys, self.files.finish(index, partition, vec![]))?;
        Ok(Arc::new(PartData {
            ttl_applied: self.write.ttl_time.filter(|_| !self.ttl.is_empty()),
            ttl: self.ttl,
            is_folded,
            indexes,
            keys,
            ..files
        }))
    }
}
