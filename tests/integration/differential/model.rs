//! The rows that a table should show, under `FINAL` if it takes that.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray, TimestampSecondArray};
use datafusion::catalog::{MemTable, TableProvider};

use super::draw::Table;
use crate::arrow_values::values;

/// The start of 2025 in UTC.
pub const FIRST_SECOND: i64 = 1_735_689_600;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Engine {
    MergeTree,
    Replacing,
    ReplacingByVersion,
    Summing,
    Log,
    Memory,
}

impl Engine {
    pub const ALL: [Self; 9] = {
        use Engine::*;
        [MergeTree, MergeTree, MergeTree, Replacing, Replacing, ReplacingByVersion, Summing, Log, Memory]
    };

    pub fn has_keys(self) -> bool {
        !matches!(self, Self::Log | Self::Memory)
    }

    pub fn folds(self) -> bool {
        self.has_keys() && self != Self::MergeTree
    }
}

pub struct Row {
    pub id: i64,
    pub k: i64,
    pub ver: i64,
    pub a: Option<i64>,
    pub b: i64,
    pub s: Option<&'static str>,
    /// Since [`FIRST_SECOND`].
    pub hours: i64,
    /// What the value of the column of any Arrow type is made from.
    pub x: Option<i64>,
}

impl Row {
    /// The sampling key, which goes with the key.
    fn h(&self) -> i64 {
        self.k * 101 % 256
    }

    /// A time without a zone.
    fn text(&self) -> String {
        format!("2025-01-{:02} {:02}:00:00", 1 + self.hours / 24, self.hours % 24)
    }

    pub fn columns(table: &Table) -> String {
        format!("id, k, h, ver, {}, b, s, at, text", table.a)
    }

    pub fn spelt(&self) -> String {
        let Self { id, k, ver, b, .. } = self;
        let (a, s) = (self.a.map(|a| a.to_string()), self.s.map(|s| format!("'{s}'")));
        let ([a, s], at) =
            ([a, s].map(|value| value.unwrap_or("NULL".into())), FIRST_SECOND + 3600 * self.hours);
        format!("({id}, {k}, {}, {ver}, {a}, {b}, {s}, {at}, '{}')", self.h(), self.text())
    }
}

pub struct Model {
    pub engine: Engine,
    pub rows: Vec<Row>,
    ids: std::ops::RangeFrom<i64>,
}

impl Model {
    pub fn new(engine: Engine) -> Self {
        Self { engine, rows: vec![], ids: 0.. }
    }

    pub fn next_id(&mut self) -> i64 {
        self.ids.next().unwrap()
    }

    pub fn insert(&mut self, row: Row) {
        match (self.rows.iter_mut().find(|old| old.k == row.k), self.engine) {
            (Some(old), Engine::Summing) => old.b += row.b,
            (Some(old), Engine::ReplacingByVersion) if old.ver > row.ver => {}
            (Some(old), Engine::Replacing | Engine::ReplacingByVersion) => *old = row,
            _ => self.rows.push(row),
        }
    }

    pub fn provider(&self, table: &Table) -> Arc<dyn TableProvider> {
        let batch = Row::batch(&self.rows, table);
        Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]]).unwrap())
    }
}

impl Row {
    /// The columns `id` and `x`.
    pub fn typed(rows: &[Self], table: &Table) -> RecordBatch {
        let ids = Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.id)));
        let typed = values(&table.x, &rows.iter().map(|row| row.x).collect::<Vec<_>>());
        RecordBatch::try_from_iter_with_nullable([("id", ids as ArrayRef, false), ("x", typed, true)])
            .unwrap()
    }

    /// The columns that an insert gives.
    pub fn inserted(rows: &[Self], table: &Table) -> RecordBatch {
        let (all, typed) = (Self::batch(rows, table), Self::typed(rows, table));
        let named =
            all.schema_ref().fields().iter().zip(all.columns()).filter(|(field, _)| field.name() != "extra");
        let named = named.map(|(field, values)| (field.name().as_str(), values.clone(), true));
        RecordBatch::try_from_iter_with_nullable(named.chain([("x", typed.column(1).clone(), true)])).unwrap()
    }

    fn batch(rows: &[Self], table: &Table) -> RecordBatch {
        let rows = || rows.iter();
        let numbers =
            |of: fn(&Row) -> Option<i64>| Arc::new(Int64Array::from_iter(rows().map(of))) as ArrayRef;
        let times = TimestampSecondArray::from_iter_values(rows().map(|row| FIRST_SECOND + 3600 * row.hours));
        RecordBatch::try_from_iter([
            ("id", numbers(|row| Some(row.id))),
            ("k", numbers(|row| Some(row.k))),
            ("h", numbers(|row| Some(row.h()))),
            ("ver", numbers(|row| Some(row.ver))),
            (table.a, numbers(|row| row.a)),
            ("b", numbers(|row| Some(row.b))),
            ("extra", numbers(|row| Some(row.k + 1))),
            ("s", Arc::new(StringArray::from_iter(rows().map(|row| row.s)))),
            ("text", Arc::new(StringArray::from_iter_values(rows().map(Row::text)))),
            ("at", Arc::new(times.with_timezone(table.zone))),
        ])
        .unwrap()
    }
}
