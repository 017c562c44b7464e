//! Takes expired rows and values out of a merge's batches.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::interleave;

use super::expiry_of;
use crate::engine::merge_tree::part::Part;
use crate::error::Result;
use crate::exec::selected;
use crate::functions::evaluate;
use crate::schema::{Column, ColumnId, Columns, Effect, TableSchema, Ttl};
use crate::storage::Millis;
use crate::types::cast;

/// The default changes nothing.
#[derive(Clone, Default)]
pub(crate) struct Sweep {
    deletes: Vec<Ttl>,
    resets: Vec<(Ttl, Column)>,
    columns: Columns,
    now: Millis,
    /// The columns that have no value left, and so are not written.
    pub dropped: Vec<ColumnId>,
}

impl Sweep {
    pub fn new(schema: &TableSchema, now: Millis, is_wanted: impl Fn(&Ttl) -> bool) -> Self {
        let mut sweep = Self { columns: schema.columns().clone(), now, ..Self::default() };
        for ttl in schema.ttls.iter().filter(|ttl| is_wanted(ttl)) {
            match &ttl.effect {
                Effect::Delete => sweep.deletes.push(ttl.clone()),
                Effect::Reset(column) => sweep.resets.push((ttl.clone(), column.as_ref().clone())),
                _ => {}
            }
        }
        sweep
    }

    /// A part that lacks a column reads as its default, which has to be the same each time.
    pub fn dropping_columns(mut self, sources: &[Part], keeps_all: bool) -> Result<Self> {
        for (ttl, column) in self.resets.iter().filter(|_| keeps_all).take(self.columns.stored().len() - 1) {
            let is_over = expiry_of(ttl, sources).is_some_and(|expiry| expiry.last <= self.now.seconds());
            self.dropped
                .extend((is_over && self.columns.constant_default(column)?.is_some()).then_some(column.id));
        }
        Ok(self)
    }

    pub fn is_empty(&self) -> bool {
        self.deletes.is_empty() && self.resets.is_empty()
    }

    pub fn apply(&self, mut rows: RecordBatch) -> Result<RecordBatch> {
        for ttl in &self.deletes {
            let kept = !&expired(ttl, &rows, self.now)?;
            rows = selected(rows, Some(&kept))?;
        }
        let masks =
            self.resets.iter().map(|(ttl, _)| expired(ttl, &rows, self.now)).collect::<Result<Vec<_>>>()?;
        for ((_, column), mask) in self.resets.iter().zip(masks).filter(|(_, mask)| mask.count_set_bits() > 0)
        {
            // As the oldest field of a Nested, it takes its lengths from no other.
            let (default, at) = (
                self.columns.absent_value(&column.with_id(0), self.now)?.expr,
                rows.schema_ref().index_of(&column.name)?,
            );
            let values = cast(
                &evaluate(&default, &selected(rows.clone(), Some(&mask))?)?,
                rows.column(at).data_type(),
            )?;
            let (mut columns, mut next) = (rows.columns().to_vec(), 0..);
            let order: Vec<_> = mask
                .iter()
                .zip(0..)
                .map(|(is_new, row)| if is_new { (1, next.next().unwrap_or(0)) } else { (0, row) })
                .collect();
            columns[at] = interleave(&[&columns[at], &values], &order)?;
            rows = RecordBatch::try_new(rows.schema(), columns)?;
        }
        Ok(rows)
    }
}

pub(super) fn expired(ttl: &Ttl, rows: &RecordBatch, now: Millis) -> Result<BooleanBuffer> {
    Ok(ttl.expiries(rows)?.into_iter().map(|expiry| expiry <= now.seconds()).collect())
}
