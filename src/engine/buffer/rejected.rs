//! Rows that a Buffer has acknowledged and its destination refuses. They are set aside, so that the rest can go on.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray, TimestampMillisecondArray};
use futures::FutureExt;
use object_store::memory::InMemory;
use tokio::sync::OnceCell;

use super::destination::{Destination, Lookup};
use crate::engine::merge_tree::{MergeTree, Wanted};
use crate::environment::Environment;
use crate::error::{Error, ErrorKind, Result};
use crate::schema::{Column, Columns, Definition, EngineKind};
use crate::storage::{Disk, Location, Millis};
use crate::syntax::quote;
use crate::types::{ColumnType, Overflow, Speller, Style, convert};

/// Some rows of the batch at this position.
pub(super) type Piece = (usize, Range<usize>);

/// Where they go.
#[derive(Debug)]
pub(crate) struct Rejected {
    pub(super) table: Lookup,
    /// For a message.
    pub(super) place: String,
    /// How many this process has set aside.
    pub(super) rows: AtomicU64,
    /// Whether they are lost with the Buffer.
    pub(super) is_in_memory: bool,
}

impl Rejected {
    /// `table` has the columns of [`definition`].
    pub fn new(table: Lookup, place: impl Into<String>) -> Self {
        Self { table, place: place.into(), rows: AtomicU64::new(0), is_in_memory: false }
    }

    /// For a Buffer that is in no database: beside its write-ahead log, or else in memory.
    pub(super) fn own(log_folder: Option<&PathBuf>, environment: Environment) -> Self {
        let table = own_table(log_folder.map(|folder| folder.join("rejected")), environment);
        Self { is_in_memory: log_folder.is_none(), ..Self::new(table, "Buffer::rejected_rows") }
    }
}

/// Of the table that takes them. A row is kept as text, so that no change to the Buffer's columns can lose a value.
pub(crate) fn definition() -> Result<Definition> {
    let columns = [("time", "DateTime64(3)"), ("error", "String"), ("columns", "String"), ("row", "String")];
    let column = |(name, of): (&str, &str)| Ok(Column::new(name, Some(of.parse()?)));
    Ok(Definition {
        columns: Columns::new(columns.into_iter().map(column).collect::<Result<_>>()?)?,
        ..Definition::default()
    })
}

/// It is made at first use.
fn own_table(folder: Option<PathBuf>, environment: Environment) -> Lookup {
    let shared = Arc::new((OnceCell::new(), folder, environment));
    Lookup::new(move || {
        let shared = Arc::clone(&shared);
        async move {
            let (table, folder, environment) = &*shared;
            let open = || async {
                let disk = folder
                    .as_ref()
                    .map_or_else(|| Ok(Disk::new(Arc::new(InMemory::new()), "")), Disk::local)?;
                MergeTree::open_as(
                    &EngineKind::MergeTree,
                    Location::root(Arc::new(disk)),
                    environment.clone(),
                    Some(Wanted { definition: definition()?, evolves: false }),
                )
                .await
            };
            let table: &Arc<MergeTree> = table.get_or_try_init(open).await?;
            Ok(Destination {
                has_unique_key: false,
                provider: Arc::clone(table) as _,
                ours: Some(table.live.latest.view()),
                next: None,
            })
        }
        .boxed()
    })
}

/// The rows of `batches` that `check` refuses, found by halving. After `tries`, it refuses whole what is still in doubt.
pub(super) async fn refused<F: Future<Output = Result<()>>>(
    batches: &[RecordBatch],
    mut tries: usize,
    check: impl Fn(Vec<RecordBatch>) -> F,
) -> Result<Vec<(Piece, Error)>> {
    let all: Vec<Piece> = batches
        .iter()
        .map(|batch| 0..batch.num_rows())
        .enumerate()
        .filter(|(_, rows)| !rows.is_empty())
        .collect();
    let (mut doubtful, mut refused) = (vec![all], vec![]);
    while let Some(mut pieces) = doubtful.pop() {
        tries = tries.saturating_sub(1);
        let cause =
            match check(pieces.iter().map(|(at, rows)| batches[*at].slice(rows.start, rows.len())).collect())
                .await
            {
                Ok(()) => continue,
                Err(cause) if cause.kind() == ErrorKind::Invalid => cause,
                Err(other) => return Err(other),
            };
        match &pieces[..] {
            [_, _, ..] if tries > 0 => doubtful.extend([pieces.split_off(pieces.len() / 2), pieces]),
            [(at, rows)] if tries > 0 && rows.len() > 1 => {
                let middle = rows.start + rows.len() / 2;
                doubtful.extend([vec![(*at, middle..rows.end)], vec![(*at, rows.start..middle)]]);
            }
            _ => refused.extend(pieces.into_iter().map(|piece| (piece, cause.clone()))),
        }
    }
    Ok(refused)
}

/// `rows` as rows of [`definition`]. Each is spelt as `VALUES` takes it.
pub(super) fn described(rows: &RecordBatch, cause: &Error, now: Millis) -> Result<RecordBatch> {
    let (mut names, mut spelt) = (vec![], vec![vec![]; rows.num_rows()]);
    for (field, values) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let of = ColumnType::of(field);
        let values = convert(values, &of, &of, Overflow::Wrap)?;
        let speller = Speller::new(&values, &of)?;
        spelt.iter_mut().enumerate().for_each(|(at, row)| row.push(speller.to_string(at, Style::Literal)));
        names.push(quote::identifier(field.name()).to_string());
    }
    let each =
        |text: String| Arc::new(StringViewArray::from_iter_values(spelt.iter().map(|_| &text))) as ArrayRef;
    Ok(RecordBatch::try_from_iter([
        ("time", Arc::new(TimestampMillisecondArray::from_value(now.0 as i64, spelt.len())) as ArrayRef),
        ("error", each(cause.to_string())),
        ("columns", each(format!("({})", names.join(", ")))),
        (
            "row",
            Arc::new(StringViewArray::from_iter_values(
                spelt.iter().map(|row| format!("({})", row.join(", "))),
            )),
        ),
    ])?)
}
