//! Takes parts through a statement's stages.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::interleave;
use futures::{StreamExt, TryStreamExt, stream};

use super::derive::{after_change, refreshed};
use super::keys::keys_matching;
use super::patch::patch;
use super::stage::{Action, Computed, Stage};
use crate::engine::merge_tree::fold::{Pass, Rule};
use crate::engine::merge_tree::manifest::Manifest;
use crate::engine::merge_tree::merge::rewrite;
use crate::engine::merge_tree::part::{Mask, Part, PartData, PartReader, RowSet, Touched, block_columns};
use crate::engine::merge_tree::scan::{OpenPart, matching};
use crate::engine::merge_tree::table::Table;
use crate::engine::merge_tree::ttl;
use crate::engine::merge_tree::write::{Origin, Reviser, Write};
use crate::engine::provider::Mutation;
use crate::error::Result;
use crate::exec::{needed, selected};
use crate::functions::evaluate;
use crate::schema::{Column, Merging, ProjectionMode, TableSchema};
use crate::types::{admitted, cast, plain_type};

/// What a statement has written.
#[derive(Default)]
pub(super) struct Outcome {
    pub revised: Revised,
    /// The parts that hold the new form of rows which it has masked.
    pub added: Vec<Arc<PartData>>,
    /// How many rows its conditions matched.
    pub matched: u64,
}

impl Outcome {
    pub fn extend(&mut self, more: Self) {
        self.revised.extend(more.revised);
        self.added.extend(more.added);
        self.matched += more.matched;
    }

    pub fn parts(&self) -> impl Iterator<Item = &Arc<PartData>> {
        self.revised.values().flatten().chain(&self.added)
    }
}

pub(super) async fn run(write: &Write, stages: &[Stage], parts: Vec<Part>) -> Result<Outcome> {
    let mut added = vec![];
    let (mut revised, mut matched): (Revised, _) =
        (parts.into_iter().map(|part| (part.clone(), Some(part.data))).collect(), 0);
    for stage in stages {
        let current = revised.iter().filter(|(part, _)| stage.covers(part));
        let current: Vec<_> =
            current.filter_map(|(part, data)| Some(Part { data: data.clone()?, ..part.clone() })).collect();
        let found = match &stage.action {
            Action::Mutate(Mutation { condition, .. }) | Action::Mask(condition) => {
                let found = matching(&stage.from, &Manifest::listing(current.clone()), condition).await?;
                matched += found.iter().map(|(_, rows)| rows.len()).sum::<u64>();
                found
            }
            Action::MaskKeys(condition) => {
                let (rows, has_key) = keys_matching(&stage.from, current.clone(), condition).await?;
                matched += rows;
                matching(&stage.from, &Manifest::listing(current.clone()), &has_key).await?
            }
            _ => OpenPart::all(&stage.from, current.clone())
                .await?
                .into_iter()
                .map(|part| (part, RowSet::default()))
                .collect(),
        };
        let work: Vec<_> =
            found.iter().map(|(part, rows)| patch_or_revise(write, stage, &current, part, rows)).collect();
        let (results, new): (Vec<_>, Vec<_>) =
            stream::iter(work).buffered(write.workers.count).try_collect().await?;
        added.extend(new.into_iter().flatten());
        revised.extend(found.iter().map(|(part, _)| part.reader().part.clone()).zip(results));
    }
    debug_assert!(added.is_empty() || stages.len() == 1, "a later stage would miss the new parts");
    Ok(Outcome { revised, added, matched })
}

/// What becomes of the part, and any part that is added.
async fn patch_or_revise(
    write: &Write,
    stage: &Stage,
    all: &[Part],
    part: &OpenPart,
    rows: &RowSet,
) -> Result<(Option<Arc<PartData>>, Option<Arc<PartData>>)> {
    if let Action::Mutate(update) = &stage.action
        && update.is_lightweight
        && let beside = write.beside(&part.reader().part.data)?
        && let Some([masked, added]) = Box::pin(patch(&beside, &stage.to, all, part, rows, update)).await?
    {
        return Ok((Some(masked), Some(added)));
    }
    Ok((revise(write, stage, part, rows).await?, None))
}

async fn revise(
    write: &Write,
    stage: &Stage,
    part: &OpenPart,
    rows: &RowSet,
) -> Result<Option<Arc<PartData>>> {
    let (reader, write) = (part.reader(), &write.beside(&part.reader().part.data)?);
    let mutation = match &stage.action {
        Action::Compute(computed) => {
            let wanted: Vec<_> = computed
                .iter()
                .filter(|new| {
                    if reader.meta.column(new.column.id).is_some() {
                        !new.only_if_absent
                    } else {
                        !new.only_if_stored
                    }
                })
                .cloned()
                .collect();
            let mut data = Arc::clone(&reader.part.data);
            if !wanted.is_empty() {
                let columns = origins(
                    &stage.to.schema,
                    reader,
                    &wanted.iter().map(|new| new.column.clone()).collect::<Vec<_>>(),
                );
                data = compute(write, part, &stage.from.schema, &columns, wanted, true).await?;
            }
            let changed: Vec<_> =
                computed.iter().filter(|new| !new.only_if_absent).map(|new| new.column.clone()).collect();
            return if changed.is_empty() {
                Ok(Some(data))
            } else {
                after_change(write, &stage.to, reader, data, &changed).await.map(Some)
            };
        }
        Action::Derive { ids, builds } => {
            return refreshed(write, &stage.to, reader.part.clone(), ids, if *builds { ids } else { &[] })
                .await
                .map(Some);
        }
        Action::MaterializeTtl => return expire(write, &stage.to, &reader.part).await,
        Action::ApplyMasks if reader.deleted.is_none() => return Ok(Some(Arc::clone(&reader.part.data))),
        Action::Mutate(mutation) if !mutation.is_delete() => mutation,
        _ if rows.len() == reader.part.data.live_rows() => return Ok(None),
        action => {
            let mut deleted = rows.clone();
            reader.deleted.iter().for_each(|earlier| deleted.add_all(earlier));
            let data =
                reader.part.data.masked(Mask::write(write, &reader.part.data, Arc::new(deleted)).await?);
            if matches!(action, Action::Mask(_) | Action::MaskKeys(_)) {
                let ids: Vec<_> =
                    stage.to.schema.definition.projections.iter().map(|projection| projection.id).collect();
                let rebuilds =
                    stage.to.schema.settings.lightweight_mutation_projection_mode == ProjectionMode::Rebuild;
                return refreshed(
                    write,
                    &stage.to,
                    Part { data, ..reader.part.clone() },
                    &ids,
                    if rebuilds { &ids } else { &[] },
                )
                .await
                .map(Some);
            }
            let touched = data.mask.clone().map(|rows| Touched { of: data.object, rows });
            let (is_folded, source) = (data.is_folded, [Part { data, ..reader.part.clone() }]);
            let rewritten = rewrite(
                write,
                &stage.to,
                &source,
                Arc::new(Rule::default()),
                Pass::Merge,
                &AtomicU64::new(0),
            )
            .await?;
            return Ok(
                rewritten.map(|data| Arc::new(PartData { is_folded, touched, ..Arc::unwrap_or_clone(data) }))
            );
        }
    };
    let (schema, columns) = (&stage.to.schema, origins(&stage.to.schema, reader, &mutation.changed()));
    let (mut reviser, names) =
        (Reviser::new(write, reader, &columns, true)?, Vec::from_iter(mutation.inputs(schema.columns())));
    for (number, group) in reader.meta.layout.groups.iter().enumerate() {
        let mut values = part.read(schema, &names, number, &write.workers).await?;
        if let Some(matches) = rows.among(number, 0..group.shape.rows) {
            let mutation = mutation.clone();
            values = write.workers.run(move || mutation.updated(&values, &matches.into())).await?;
            stage.to.rule.check_changed(&values)?;
        }
        let new = columns
            .iter()
            .filter(|(_, origin)| *origin == Origin::New)
            .filter_map(|(column, _)| values.column_by_name(&column.name).cloned());
        reviser.append(number, new.collect()).await?;
    }
    let touched = Mask::write(write, &reader.part.data, Arc::new(rows.clone()));
    let (mut data, rows) = futures::try_join!(reviser.finish(stays_folded(schema, reader)), touched)?;
    Arc::make_mut(&mut data).touched = Some(Touched { of: reader.part.data.object, rows });
    after_change(write, &stage.to, reader, data, &mutation.changed()).await.map(Some)
}

/// `part` with its expiries recorded, and without what has expired.
async fn expire(write: &Write, table: &Table, part: &Part) -> Result<Option<Arc<PartData>>> {
    let data = part.data.measured(ttl::measure(write, table, part.clone()).await?, write.new_object());
    let measured = [Part { data, ..part.clone() }];
    let write = write.clone().expiring(&table.schema, &measured);
    if !write.ttl_time.is_some_and(|now| ttl::needs_rewrite(&table.schema, &measured[0], now)) {
        return Ok(Some(Arc::clone(&measured[0].data)));
    }
    let rewritten =
        rewrite(&write, table, &measured, Arc::new(Rule::default()), Pass::Merge, &AtomicU64::new(0)).await?;
    Ok(rewritten.map(|data| {
        data.folded(
            part.data.is_folded && !matches!(table.schema.definition.merging, Merging::Summing { .. }),
        )
    }))
}

/// New values can make a row's sums zero.
fn stays_folded(schema: &TableSchema, reader: &PartReader) -> bool {
    reader.part.data.is_folded && !matches!(schema.definition.merging, Merging::Summing { .. })
}

/// The columns of the new part. One that the old part lacks stays out, unless it is `changed`.
fn origins(schema: &TableSchema, reader: &PartReader, changed: &[Column]) -> Vec<(Column, Origin)> {
    let origin = |column: Column| match changed.iter().any(|new| new.id == column.id) {
        true => Some((column, Origin::New)),
        false => reader.meta.column(column.id).map(|stored| (column, Origin::Kept(stored.id))),
    };
    schema.columns().stored().into_iter().chain(block_columns(schema)).filter_map(origin).collect()
}

/// Writes `part`, which is read as `from`, with `columns`. The new ones are `computed`, in the same order.
pub(super) async fn compute(
    write: &Write,
    part: &OpenPart,
    from: &Arc<TableSchema>,
    columns: &[(Column, Origin)],
    computed: Vec<Computed>,
    may_share: bool,
) -> Result<Arc<PartData>> {
    let (reader, values): (_, Vec<_>) =
        (part.reader(), computed.iter().map(|new| new.value.clone()).collect());
    let (mut reviser, names, computed) =
        (Reviser::new(write, reader, columns, may_share)?, needed(&[], &values), Arc::new(computed));
    for (number, group) in reader.meta.layout.groups.iter().enumerate() {
        let (rows, live, computed) = (
            part.read(from, &names, number, &write.workers).await?,
            reader.live(number, 0..group.shape.rows),
            Arc::clone(&computed),
        );
        let new = write.workers.run(move || {
            let rows = selected(rows, live.as_ref())?;
            computed
                .iter()
                .map(|new| {
                    values_of(new, &rows, live.as_ref())
                        .map_err(|error| error.at(format_args!("column {}", new.column.name)))
                })
                .collect()
        });
        reviser.append(number, new.await?).await?;
    }
    reviser.finish(stays_folded(from, reader)).await
}

/// A row that is not `live` may not be fit to compute with, so it gets the type's default.
fn values_of(new: &Computed, rows: &RecordBatch, live: Option<&BooleanBuffer>) -> Result<ArrayRef> {
    let (of, plain) = (new.column.of(), plain_type(new.column.field().data_type()));
    let values = cast(&evaluate(&new.value, rows)?, &plain)?;
    let values = admitted(&values, &of)?;
    let Some(live) = live else { return Ok(values) };
    let (filler, mut next) = (cast(&new.column.type_default()?.to_array()?, &plain)?, 0..);
    let order: Vec<_> =
        live.iter().map(|is_live| if is_live { (0, next.next().unwrap_or(0)) } else { (1, 0) }).collect();
    Ok(interleave(&[&values, &filler], &order)?)
}

/// Parts as they were claimed, and what has become of each.
pub(super) type Revised = BTreeMap<Part, Option<Arc<PartData>>>;
