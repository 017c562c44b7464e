//! Parts that go from one table to another. Tables share no objects, so their pages are copied.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datafusion::logical_expr::ident;

use super::retry::{register, retrying};
use super::revise;
use super::selection::Selection;
use super::stage::Computed;
use crate::engine::merge_tree::manifest::{Change, Manifest, TableLog};
use crate::engine::merge_tree::part::{IndexFile, Part, PartData};
use crate::engine::merge_tree::scan::OpenPart;
use crate::engine::merge_tree::table::{Placing, Table};
use crate::engine::merge_tree::ttl;
use crate::engine::merge_tree::write::{Claim, Origin, Write};
use crate::error::{Result, bail, error};
use crate::schema::TableSchema;
use crate::storage::{Destination, Durability, UniqueId};
use crate::types::plain_type;

/// The destination's mark for a move says which came first: the parts, or the news that the mover is gone.
const ARRIVED: u64 = 1;
const REFUSED: u64 = 2;

fn check_alike(from: &TableSchema, to: &TableSchema) -> Result<()> {
    let columns = |schema: &TableSchema| {
        schema
            .columns()
            .stored()
            .iter()
            .map(|column| {
                (
                    column.name.clone(),
                    (column.function.clone(), column.of(), plain_type(column.field().data_type())),
                )
            })
            .collect::<BTreeMap<_, _>>()
    };
    let differences = [
        ("columns", columns(from) != columns(to)),
        ("partition keys", from.partition_key.exprs != to.partition_key.exprs),
        ("sorting keys", !from.sorting_key.is_like(&to.sorting_key)),
        ("primary keys", from.primary_key.exprs != to.primary_key.exprs),
        // Its key index has to be right for this table.
        (
            "unique keys",
            to.definition.has_unique_key()
                && (&from.definition.unique_key, &from.definition.merging)
                    != (&to.definition.unique_key, &to.definition.merging),
        ),
        // Its rows have not been checked for this engine.
        (
            "engines",
            to.definition.merging.marker().is_some()
                && from.definition.merging.marker() != to.definition.merging.marker(),
        ),
    ];
    differences
        .into_iter()
        .find(|(_, differ)| *differ)
        .map_or(Ok(()), |(what, _)| bail!(Invalid, "parts cannot go between tables whose {what} differ"))
}

/// Writes `parts` of `source` as parts of the table of `write`.
pub(super) async fn copy(write: &Write, source: &Table, parts: Vec<Part>) -> Result<Vec<Arc<PartData>>> {
    let (from, to) = (&source.schema, write.schema());
    check_alike(from, to)?;
    let mut copies = vec![];
    for part in OpenPart::all(source, parts).await? {
        let old = &part.reader().part;
        // It stays on its disk if this table's policy has that, and there is room.
        let disk = Destination::Disk(old.data.disk.to_string());
        let placing = Placing {
            partition_id: &old.name.partition_id,
            bytes: old.data.total_bytes(),
            destination: Some(&disk),
            sources: std::slice::from_ref(old),
        };
        let write = &write.on(&write.table.place(placing).await?)?;
        let (mut columns, mut computed) = (vec![], vec![]);
        for column in to.columns().stored() {
            // The two tables may differ in their defaults.
            let stored = part.reader().meta.column(from.columns().find(&column.name)?.id);
            computed.extend(stored.is_none().then(|| Computed {
                column: column.clone(),
                value: ident(&column.name),
                only_if_absent: false,
                only_if_stored: false,
            }));
            columns.push((column, stored.map_or(Origin::New, |stored| Origin::Kept(stored.id))));
        }
        let mut copy = revise::compute(write, &part, from, &columns, computed, false).await?;
        if let Some(theirs) =
            Arc::make_mut(&mut copy).keys.take().filter(|_| write.table.unique_key.is_some())
        {
            let (own, folder) = (IndexFile { object: write.new_object(), ..theirs }, &part.reader().data);
            if !folder.copy(&theirs.name(), write.upload(own.name())).await? {
                return Err(old.missing(folder, &theirs.name()));
            }
            Arc::make_mut(&mut copy).keys = Some(own);
        }
        let (stale, wanted): (Vec<_>, Vec<_>) = (
            copy.indexes.keys().chain(copy.projections.keys()).copied().collect(),
            to.definition.derived(&[]).into_iter().map(|(id, _)| id).collect(),
        );
        let copy = super::derive::refreshed(
            write,
            &write.table,
            Part { data: copy, ..part.reader().part.clone() },
            &stale,
            &wanted,
        )
        .await?;
        let ttl = ttl::measure(write, &write.table, Part { data: Arc::clone(&copy), ..old.clone() }).await?;
        let is_folded = copy.is_folded && from.definition.merging == to.definition.merging;
        copies.push(copy.measured(ttl, write.new_object()).folded(is_folded));
    }
    Ok(copies)
}

/// `destination` has the id `id` in its catalog. After a crash, [`settle_move`] ends the move either way.
pub(crate) async fn move_parts(
    source: &Arc<Table>,
    selection: &Selection,
    destination: &Arc<Table>,
    id: UniqueId,
) -> Result<()> {
    let attempt =
        || async {
            let (snapshot, destination) =
                (source.snapshot_within(Duration::ZERO).await?, destination.latest().await?);
            let (parts, leaving, arriving) =
                (selection.of(&snapshot.parts)?, Write::synced(source), Write::synced(&destination));
            let _registered = register(source, &parts)?;
            leaving.claim(Claim { inputs: parts.clone(), is_exclusive: false, moving_to: Some(id) }).await?;
            let writer = format!("move-{}", leaving.id);
            let decide = |copies: &Vec<Arc<PartData>>, state: &Manifest| {
                if state.writers.contains_key(&writer) {
                    bail!(Aborted, "the move stalled, and was called off");
                }
                Ok(Some(
                    copies
                        .iter()
                        .cloned()
                        .map(Change::Insert)
                        .chain([Change::Mark { writer: writer.clone(), sequence: ARRIVED, lifetime: None }])
                        .collect(),
                ))
            };
            let outcome = arriving
                .finish(leaving.leased(arriving.leased(copy(&arriving, source, parts))).await, decide)
                .await;
            let settled = settle_move(source, leaving.id, &destination.log).await;
            outcome.and(settled.map_err(|cause| {
                error!(CommitUnknown, "the parts may be in both tables for a minute: {cause}")
            }))
        };
    retrying(source, attempt).await.map(|()| destination.merges.wake())
}

/// Removes the parts of the move `write` if `destination` has them, and otherwise sees that it never will.
pub(crate) async fn settle_move(source: &Table, write: UniqueId, destination: &TableLog) -> Result<()> {
    let writer = format!("move-{write}");
    let refuse = |state: &Manifest| {
        Ok((state.definition.is_some() && !state.writers.contains_key(&writer))
            .then(|| vec![Change::Mark { writer: writer.clone(), sequence: REFUSED, lifetime: None }]))
    };
    destination.commit(Durability::Synced, refuse).await?;
    let has_arrived = destination.state().writers.get(&writer) == Some(&ARRIVED);
    let end = |state: &Manifest| {
        let removed = has_arrived.then(|| Change::Remove(state.leased_parts(write)));
        Ok(state.has_lease(write).then(|| removed.into_iter().chain([Change::Release(write)]).collect()))
    };
    source.log.commit(Durability::Synced, end).await.map(drop)
}
