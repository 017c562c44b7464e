//! The change feed: the changed rows of some versions as a provider, and those of every new one as a stream.

use std::fmt::{self, Debug};
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::project_schema;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::changes::ChangedParts;
use super::slice::Slice;
use super::versions::{Retained, gone};
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::table::Table;
use crate::engine::provider::{Planned, scan_methods};
use crate::error::{Error, Result, bail};
use crate::exec::yielding;
use crate::schema::{Column, Definition};
use crate::storage::{Replay, Step};
use crate::types::batch_of;

const CHANGE_TYPE: &str = "_change_type";
const COMMIT_VERSION: &str = "_commit_version";

/// What one version changed, from [`MergeTree::follow_changes`](crate::MergeTree::follow_changes).
#[non_exhaustive]
pub struct Changes {
    /// Once its rows have been dealt with, resume from the one after it.
    pub version: u64,
    /// As those of [`MergeTree::changes`](crate::MergeTree::changes), with the columns of that version. There may be none.
    pub rows: SendableRecordBatchStream,
}

impl Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").field("version", &self.version).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug)]
struct Feed {
    table: Arc<Table>,
    edits: Arc<[ChangedParts]>,
    /// That of the last version.
    definition: Arc<Definition>,
    schema: SchemaRef,
    /// Keeps the parts from being collected.
    _held: Arc<Manifest>,
}

impl Feed {
    fn new(table: &Arc<Table>, edits: Vec<ChangedParts>, last: &Manifest) -> Result<Self> {
        let definition = last.current_definition()?;
        if let Some(name) =
            [CHANGE_TYPE, COMMIT_VERSION].into_iter().find(|name| definition.columns.find(name).is_ok())
        {
            bail!(Unsupported, "the table has a column {name} of its own, so its changes cannot be listed");
        }
        let own = [
            Field::new(CHANGE_TYPE, DataType::Utf8View, false),
            Field::new(COMMIT_VERSION, DataType::UInt64, false),
        ];
        let fields = definition.columns.iter().filter(|column| column.is_ordinary()).map(Column::field);
        let parts =
            edits.iter().flat_map(|edit| edit.difference.old_parts().chain(edit.difference.new_parts()));
        Ok(Self {
            _held: table.hold(Manifest::holding(parts)),
            schema: Arc::new(Schema::new(fields.chain(own).collect::<Vec<_>>())),
            table: Arc::clone(table),
            edits: edits.into(),
            definition,
        })
    }

    fn labelled(
        &self,
        slice: &Slice,
        kind: &'static str,
        version: u64,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let is_stored = |field: &&FieldRef| ![CHANGE_TYPE, COMMIT_VERSION].contains(&field.name().as_str());
        let stored =
            Arc::new(Schema::new(self.schema.fields().iter().filter(is_stored).cloned().collect::<Vec<_>>()));
        let schema = Arc::clone(&self.schema);
        let label = move |rows: Result<RecordBatch>| {
            let rows = rows?;
            let column = |field: &FieldRef| match rows.column_by_name(field.name()) {
                Some(values) => Arc::clone(values),
                None if field.name() == CHANGE_TYPE => {
                    Arc::new(StringViewArray::from_iter_values(std::iter::repeat_n(kind, rows.num_rows())))
                        as ArrayRef
                }
                None => Arc::new(UInt64Array::from_value(version, rows.num_rows())),
            };
            batch_of(&schema, schema.fields().iter().map(column).collect(), rows.num_rows())
        };
        Ok(slice.read(&self.definition, &stored)?.map(label).boxed())
    }

    /// Version by version, and in each the deleted rows first.
    fn rows(&self) -> SendableRecordBatchStream {
        let feed = self.clone();
        let of_edit = move |at: usize| {
            let feed = feed.clone();
            Box::pin(async move {
                let (version, sides) =
                    (feed.edits[at].version, feed.edits[at].rows(&feed.table, &feed.definition).await);
                let in_version =
                    move |error: Error| error.at(format_args!("the changes of version {version}"));
                let sides = sides.map_err(in_version)?.into_iter().zip(["delete", "insert"]);
                let slices: Vec<_> = sides
                    .flat_map(|(slices, kind)| slices.into_iter().map(move |slice| (slice, kind)))
                    .collect();
                Ok(stream::iter(slices)
                    .map(move |(slice, kind)| feed.labelled(&slice, kind, version))
                    .try_flatten()
                    .map_err(in_version)
                    .boxed())
            }) as BoxFuture<Result<BoxStream<Result<RecordBatch>>>>
        };
        let rows = stream::iter(0..self.edits.len()).then(of_edit).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), yielding(rows.err_into())))
    }

    fn plan_scan<'a>(
        &'a self,
        _: &dyn Session,
        columns: Option<&'a Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Planned<'a> {
        Box::pin(async move {
            let schema = project_schema(&self.schema, columns)?;
            let feed = Arc::new(Self { schema: Arc::clone(&schema), ..self.clone() });
            Ok(Arc::new(StreamingTableExec::try_new(schema, vec![feed], None, [], false, limit)?) as _)
        })
    }
}

impl TableProvider for Feed {
    scan_methods!(View);
}

impl PartitionStream for Feed {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.rows()
    }
}

async fn changes_gone(table: &Table, version: u64) -> Error {
    gone(table, format!("the changes of version {version}, which need the version before it,")).await
}

/// A replay whose next edit is `first`. That may be yet to come.
async fn replay_before(table: &Table, first: u64, newest: u64) -> Result<Replay<Manifest>> {
    if first - 1 > newest {
        bail!(NotFound, "there is no version {first} yet: the newest is {newest}");
    }
    let mut replay = table.log.replay_from(&|commit| commit.number < first).await?;
    while replay.commit().number < first - 1 {
        replay.next(first - 1).await?;
    }
    if replay.commit().number >= first { Err(changes_gone(table, first).await) } else { Ok(replay) }
}

async fn next_step(
    table: &Table,
    replay: &mut Replay<Manifest>,
    retained: &Retained,
    last: u64,
) -> Result<Step<Manifest>> {
    let version = replay.commit().number + 1;
    // Nothing comes before the first version, so nothing can have gone.
    match replay.next(last).await?.filter(|step| version == 1 || retained.covers(step.commit.time)) {
        Some(step) => Ok(step),
        None => Err(changes_gone(table, version).await),
    }
}

/// The rows that `versions` have deleted and inserted.
pub(crate) fn changes_between(
    table: &Arc<Table>,
    versions: (Bound<u64>, Bound<u64>),
) -> BoxFuture<'_, Result<Arc<dyn TableProvider>>> {
    Box::pin(async move {
        let retained = Retained::of(table).await?;
        let first = match versions.start_bound() {
            Bound::Included(first) => (*first).max(1),
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 1,
        };
        let last = match versions.end_bound() {
            Bound::Included(last) => *last,
            Bound::Excluded(after) => after.saturating_sub(1),
            Bound::Unbounded => retained.newest,
        };
        if last.max(first - 1) > retained.newest {
            bail!(NotFound, "there is no version {} yet: the newest is {}", last.max(first), retained.newest);
        } else if last < first - 1 || last == 0 {
            bail!(Invalid, "the first version, {first}, comes after the last, {last}");
        }
        let (mut replay, mut edits) = (replay_before(table, first, retained.newest).await?, vec![]);
        while replay.commit().number < last {
            edits.extend(ChangedParts::of(&next_step(table, &mut replay, &retained, last).await?));
        }
        let feed = Feed::new(table, edits, replay.state())?;
        let files = Retained::as_known(table).files();
        let is_whole =
            |edit: &&ChangedParts| files.hold(edit.difference.old_parts().chain(edit.difference.new_parts()));
        match feed.edits.iter().find(|edit| !is_whole(edit)).map(|edit| edit.version) {
            Some(version) => Err(changes_gone(table, version).await),
            None => Ok(Arc::new(feed) as _),
        }
    })
}

/// The changes of each version from `first` on. It ends only after an error.
pub(crate) fn follow(table: &Arc<Table>, first: u64) -> BoxStream<'static, Result<Changes>> {
    const MIN_INTERVAL: Duration = Duration::from_millis(50);
    let table = Arc::clone(table);
    let next = move |replay: Option<Replay<Manifest>>| {
        let table = Arc::clone(&table);
        Box::pin(async move {
            let mut replay = match replay {
                Some(replay) => replay,
                None => replay_before(&table, first.max(1), Retained::of(&table).await?.newest).await?,
            };
            table
                .log
                .wait_beyond(replay.commit().number, table.current()?.refresh_interval().max(MIN_INTERVAL))
                .await?;
            table.any_snapshot(Duration::MAX).await?;
            let retained = Retained::as_known(&table);
            let step = next_step(&table, &mut replay, &retained, retained.newest).await?;
            let rows = Feed::new(&table, Vec::from_iter(ChangedParts::of(&step)), &step.after)?.rows();
            Ok(Some((Changes { version: step.commit.number, rows }, Some(replay))))
        }) as BoxFuture<_>
    };
    stream::try_unfold(None, next).boxed()
}
