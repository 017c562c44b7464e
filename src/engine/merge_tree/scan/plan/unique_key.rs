//! What a scan does with a unique key: it finds rows by it, and lets those of a Buffer replace the stored ones.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat, concat_batches, take};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, ident};
use futures::future::try_join_all;

use super::snapshot::PartsSnapshot;
use crate::engine::merge_tree::key_index::KeyIndex;
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::part::{Part, RowSet};
use crate::engine::merge_tree::scan::read::PartRanges;
use crate::engine::merge_tree::skip_index::listed_values;
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::unique::{Entry, UniqueKey, winners};
use crate::error::{Error, Result};
use crate::types::{cast, plain_type};

/// With more, reading the key's columns costs no more than finding the keys.
const MAX_KEYS: usize = 1 << 16;

/// The hashes, in order, of the only keys whose rows can pass `filters`. `types` has the filters' columns.
pub(super) fn wanted_keys(key: &UniqueKey, filters: &[Expr], types: &DFSchema) -> Result<Option<Vec<u128>>> {
    let mut lists = vec![];
    for column in &key.columns {
        let (element, of, plain) = (ident(&column.name), column.of(), plain_type(column.field().data_type()));
        let Some(values) = filters.iter().find_map(|filter| listed_values(&element, &of, types, filter))
        else {
            return Ok(None);
        };
        let is_alike = |other: &DataType| *other == plain || (plain.is_integer() && other.is_integer());
        let own =
            values.iter().map(|values| cast(values, &plain).ok().filter(|_| is_alike(values.data_type())));
        let Some(values) = own.collect::<Option<Vec<_>>>() else { return Ok(None) };
        lists.push(concat(&Vec::from_iter(values.iter().map(AsRef::as_ref)))?);
    }
    let count = lists.iter().fold(1_usize, |count, list| count.saturating_mul(list.len()));
    if count > MAX_KEYS {
        return Ok(None);
    }
    let (mut columns, mut stride) = (vec![], 1);
    for list in lists {
        let picks = UInt32Array::from_iter_values((0..count).map(|row| (row / stride % list.len()) as u32));
        columns.push(take(&list, &picks, None)?);
        stride *= list.len();
    }
    let mut hashes = key.hashes(&columns)?;
    hashes.sort_unstable();
    Ok(Some(hashes))
}

/// Leaves only the rows that have these keys.
pub(super) async fn look_up(parts: &mut [PartRanges], table: &Table, hashes: &[u128]) -> Result<()> {
    let narrow = async |part: &mut PartRanges| {
        let found = KeyIndex::of(table, part.reader.clone())?.find(hashes).await?;
        part.keep(&found.iter().map(|(_, entry)| entry.place()).collect());
        Ok::<_, Error>(())
    };
    try_join_all(Vec::from_iter(parts.iter_mut().map(&narrow))).await.map(drop)
}

impl PartsSnapshot {
    /// What an insert of `pending` would leave: of these parts, and of those rows.
    pub async fn with_pending(
        &self,
        key: &UniqueKey,
        pending: &[RecordBatch],
    ) -> Result<(Self, RecordBatch)> {
        let rows = concat_batches(&self.table.schema.plain, pending)?;
        self.table.rule.check(&rows)?;
        let new = winners(key.entries(&rows, 0)?);
        let hashes: Vec<_> = new.iter().map(|entry| entry.hash).collect();
        let indexes = KeyIndex::open(&self.table, self.manifest.parts.iter().cloned().collect()).await?;
        let found = try_join_all(Vec::from_iter(indexes.iter().map(|index| index.find(&hashes)))).await?;

        let (mut parts, mut has_lost) = (vec![], vec![false; new.len()]);
        for (part, mut found) in self.manifest.parts.iter().zip(found) {
            found.extract_if(.., |(at, old)| !new[*at].replaces(old)).for_each(|(at, _)| has_lost[at] = true);
            let replaced: RowSet = found.iter().map(|(_, old)| old.place()).collect();
            let data = part.data.superseding(&replaced, part.committed);
            parts.push(if found.is_empty() { part.clone() } else { Part { data, ..part.clone() } });
        }
        let kept = new.iter().zip(has_lost).filter(|(_, has_lost)| !has_lost).map(|(entry, _)| *entry);
        let upserted = Self {
            table: Arc::clone(&self.table),
            manifest: Arc::new(Manifest::listing(parts)),
            held: Arc::clone(&self.held),
            is_step: self.is_step,
        };
        Ok((upserted, Entry::rows_of(&rows, kept)?))
    }
}
