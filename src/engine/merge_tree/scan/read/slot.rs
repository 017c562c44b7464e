//! A piece of a part while it is being read, and the batches that are made of such.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{DataType, SchemaRef};

use super::ranges::PartRanges;
use super::reading::Reading;
use crate::engine::merge_tree::part::Piece;
use crate::error::{Result, error};
use crate::exec::{Encoded, picker};
use crate::types::batch_of;

/// Each batch costs every operator above some microseconds, so smaller ones than this are joined.
const MIN_BATCH_ROWS: usize = 2048;

pub(crate) struct Slot {
    pub piece: Piece,
    /// The length of its columns.
    pub(super) rows: usize,
    /// By source, once loaded.
    pub(super) columns: Vec<Option<Encoded>>,
    /// `None` is every row.
    pub(super) kept: Option<BooleanBuffer>,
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
        Self { columns: vec![None; reading.sources.len()], kept, piece, rows: rows.len() }
    }

    pub(super) fn kept_rows(&self) -> usize {
        self.kept.as_ref().map_or(self.rows, BooleanBuffer::count_set_bits)
    }

    pub(super) fn has_rows(&self) -> bool {
        self.kept.as_ref().map_or(self.rows > 0, |kept| kept.set_indices().next().is_some())
    }

    pub(super) fn column(&self, source: usize) -> Result<&Encoded> {
        self.columns[source]
            .as_ref()
            .ok_or_else(|| error!(Corrupt, "a part has fewer blocks than its layout says"))
    }

    /// The rows that are kept. `schema` has its first columns.
    pub fn output(&self, schema: &SchemaRef) -> Result<RecordBatch> {
        let picker = picker(self.kept.as_ref(), schema.fields().len());
        let columns = (0..schema.fields().len()).map(|source| self.column(source)?.selected(picker.as_ref()));
        batch_of(schema, columns.collect::<Result<_>>()?, self.kept_rows())
    }
}

/// Each is made only when it is asked for, so that it is still in the processor's cache for the operator that asked.
pub(crate) fn batches(slots: Vec<Slot>, schema: SchemaRef) -> impl Iterator<Item = Result<RecordBatch>> {
    // Joining dictionaries could overflow their keys.
    let can_join = schema.fields().iter().all(|field| {
        !field.data_type().is_nested()
            && !matches!(field.data_type(), DataType::Dictionary(..) | DataType::RunEndEncoded(..))
    });
    let mut slots = slots.into_iter().peekable();
    std::iter::from_fn(move || {
        let mut joined = vec![slots.next()?];
        let mut rows = joined[0].kept_rows();
        while can_join
            && rows < MIN_BATCH_ROWS
            && let Some(next) = slots.next_if(|next| next.kept_rows() < next.rows)
        {
            rows += next.kept_rows();
            joined.push(next);
        }
        let outputs = joined.iter().map(|slot| slot.output(&schema)).collect::<Result<Vec<_>>>();
        Some(outputs.and_then(|mut outputs| {
            Ok(if outputs.len() == 1 { outputs.remove(0) } else { concat_batches(&schema, &outputs)? })
        }))
    })
}
