//! One of a Buffer's layers: its inserts, in order.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::{concat_batches, filter_record_batch};
use datafusion::execution::memory_pool::MemoryReservation;
use tokio::sync::oneshot;

use super::rejected::Piece;
use crate::engine::insert::{RetryKey, RetryKeys};
use crate::error::Result;
use crate::schema::Extent;
use crate::storage::{Budget, Millis, Owner};

/// So many small inserts are joined, since each batch costs far more than its few rows.
const JOINED_INSERTS: usize = 256;

#[derive(Debug)]
pub(super) struct Entry {
    /// Of the last insert in it. The destination's mark for the layer says whether it is there.
    pub sequence: u64,
    /// Of the first, from which on the write-ahead log is needed.
    pub first_sequence: u64,
    pub added: Millis,
    pub rows: RecordBatch,
    pub bytes: u64,
    pub key: Option<RetryKey>,
    /// Is told how the flush went.
    pub waiter: Option<oneshot::Sender<Result<()>>>,
}

#[derive(Debug)]
pub(super) struct Layer {
    /// Its name in the destination's marks, which no other layer of any process has.
    pub writer: Arc<str>,
    pub entries: VecDeque<Entry>,
    /// The end of a flush that has begun and is not known to have landed. It is repeated as it was, so that
    /// its mark can tell.
    pub flushing: Option<u64>,
    /// Whether it has had rows, and its mark has not been retired.
    pub has_mark: bool,
    /// Of its entries.
    pub keys: RetryKeys,
    rows: u64,
    bytes: u64,
    /// Of those bytes.
    memory: MemoryReservation,
    /// How many of the last entries are single inserts.
    loose: usize,
}

impl Layer {
    pub fn new(writer: impl Into<Arc<str>>, budget: &Arc<Budget>) -> Self {
        Self {
            writer: writer.into(),
            entries: VecDeque::new(),
            flushing: None,
            has_mark: false,
            keys: RetryKeys::default(),
            rows: 0,
            bytes: 0,
            memory: budget.reservation(Owner::Buffers),
            loose: 0,
        }
    }

    pub fn extent(&self, now: Millis) -> Extent {
        let millis = self.entries.front().map_or(0, |first| now.since(first.added).as_millis() as u64);
        Extent { millis, rows: self.rows, bytes: self.bytes }
    }

    pub fn push(&mut self, entry: Entry) {
        self.memory.grow(entry.bytes as usize);
        self.keep(entry);
    }

    fn keep(&mut self, entry: Entry) {
        (self.rows, self.bytes) = (self.rows + entry.rows.num_rows() as u64, self.bytes + entry.bytes);
        self.has_mark = true;
        entry.key.iter().for_each(|key| self.keys.add(key));
        self.entries.push_back(entry);
    }

    /// Follows [`Self::push`], unless the destination may already hold some of the entries.
    pub fn join_small_inserts(&mut self) {
        let is_small = self
            .entries
            .back()
            .is_some_and(|last| last.rows.num_rows() < 32 && last.waiter.is_none() && last.key.is_none());
        self.loose = if is_small { self.loose + 1 } else { 0 };
        debug_assert!(self.loose <= self.entries.len());
        if self.loose < JOINED_INSERTS {
            return;
        }
        let start = self.entries.len() - std::mem::take(&mut self.loose);
        let schema = self.entries[start].rows.schema();
        if self.entries.range(start..).all(|entry| *entry.rows.schema_ref() == schema)
            && let Ok(rows) = concat_batches(&schema, self.entries.range(start..).map(|entry| &entry.rows))
        {
            let (added, bytes) =
                (self.entries[start].added, self.entries.range(start..).map(|entry| entry.bytes).sum());
            let first_sequence = self.entries[start].first_sequence;
            let last = self.entries.drain(start..).next_back();
            self.entries.extend(last.map(|last| Entry { rows, first_sequence, added, bytes, ..last }));
        }
    }

    /// The end of the next flush, and its rows. `None` if it is empty.
    pub fn begin_flush(&mut self) -> Option<(u64, Vec<RecordBatch>)> {
        debug_assert_eq!(
            self.rows,
            self.entries.iter().map(|entry| entry.rows.num_rows() as u64).sum::<u64>()
        );
        debug_assert_eq!(self.bytes, self.entries.iter().map(|entry| entry.bytes).sum::<u64>());
        let end = *self.flushing.get_or_insert(self.entries.back()?.sequence);
        self.loose = 0;
        Some((
            end,
            self.entries
                .iter()
                .take_while(|entry| entry.sequence <= end)
                .map(|entry| entry.rows.clone())
                .collect(),
        ))
    }

    /// The entries up to `end` that have keys.
    pub fn keyed(&self, end: u64) -> Vec<(RetryKey, RecordBatch)> {
        let entries = self.entries.iter().take_while(|entry| entry.sequence <= end);
        entries.filter_map(|entry| Some((entry.key.clone()?, entry.rows.clone()))).collect()
    }

    /// As [`Self::begin_flush`], if a flush has begun.
    pub fn repeat_flush(&mut self) -> Option<(u64, Vec<RecordBatch>)> {
        self.flushing.and_then(|_| self.begin_flush())
    }

    /// Takes `pieces` out of the rows that [`Self::begin_flush`] gave.
    pub fn remove_rows<'a>(&mut self, pieces: impl Iterator<Item = &'a Piece>) -> Result<()> {
        let mut kept = BTreeMap::new();
        for (at, rows) in pieces.filter(|(at, _)| *at < self.entries.len()) {
            kept.entry(*at).or_insert_with(|| vec![true; self.entries[*at].rows.num_rows()])[rows.clone()]
                .fill(false);
        }
        for (at, kept) in kept {
            let rows = filter_record_batch(&self.entries[at].rows, &kept.into())?;
            self.rows -= (self.entries[at].rows.num_rows() - rows.num_rows()) as u64;
            self.entries[at].rows = rows;
        }
        Ok(())
    }

    /// Takes out the entries up to `end` that `is_done`.
    pub fn remove(&mut self, end: u64, is_done: impl Fn(&Entry) -> bool) -> VecDeque<Entry> {
        let (done, kept): (VecDeque<_>, _) =
            self.entries.drain(..).partition(|entry| entry.sequence <= end && is_done(entry));
        (self.rows, self.bytes, self.loose, self.keys) = (0, 0, 0, RetryKeys::default());
        kept.into_iter().for_each(|entry| self.keep(entry));
        self.memory.resize(self.bytes as usize);
        if self.entries.front().is_none_or(|first| Some(first.sequence) > self.flushing) {
            self.flushing = None;
        }
        done
    }
}
