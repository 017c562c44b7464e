//! `RESTORE TABLE ... TO VERSION AS OF`: one more edit, which makes the table what it was.
//!
//! Another process may be deleting the files of a replaced part at any moment, so those never join the table again. They
//! are copied.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::BoxFuture;

use super::copy::Copier;
use super::operation::RESTORE;
use super::versions::state_as_of;
use crate::engine::merge_tree::alter::{HeldParts, retrying};
use crate::engine::merge_tree::manifest::{Change, Manifest};
use crate::engine::merge_tree::part::PartData;
use crate::engine::merge_tree::table::{Table, check_policy};
use crate::engine::merge_tree::write::Write;
use crate::engine::provider::AsOf;
use crate::error::{Result, bail};
use crate::schema::Definition;

/// The changes that put `definition` and `parts`, which are copies of those of `from`, in place of all that `state` has.
pub(super) fn replacing_all(
    state: &Manifest,
    from: &Manifest,
    definition: &Arc<Definition>,
    parts: &[Arc<PartData>],
    command: String,
) -> Vec<Change> {
    let alter =
        (state.definition.as_ref() != Some(definition)).then(|| Change::Alter(Arc::clone(definition)));
    let named = Change::Mutate { commands: vec![command], changed: vec![], untouched: vec![] };
    [Change::Truncate, named]
        .into_iter()
        .chain(alter)
        .chain(from.remembered())
        .chain(parts.iter().cloned().map(Change::Insert))
        .collect()
}

/// `check` is shown the definition that the table is about to get.
pub(crate) fn restore<'a>(
    table: &'a Arc<Table>,
    version: AsOf,
    check: &'a Check<'a>,
) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        let table = &table.latest().await?;
        table.log.check_writable()?;
        let (number, past) = state_as_of(table, version).await?;
        let definition = Arc::new(table.schema.definition.restored(&*past.current_definition()?));
        definition.check().and_then(|()| check_policy(&definition, None, &table.environment))?;
        check(Arc::clone(&definition)).await?;
        table.feeders.drain().await?;
        retrying(table, || Box::pin(attempt(table, &past, &definition, number)))
            .await
            .map(|()| table.merges.wake())
    })
}

type Check<'a> = dyn Fn(Arc<Definition>) -> BoxFuture<'a, Result<()>> + Sync + 'a;

async fn attempt(
    table: &Arc<Table>,
    past: &Manifest,
    definition: &Arc<Definition>,
    number: u64,
) -> Result<()> {
    // Merges would take away the files that the two versions share.
    let (held, mut write) = (HeldParts::take(table).await?, Write::synced(table));
    write.has_unique_parts = true;
    let copy = async {
        let (mut copier, mut parts) =
            (Copier::new(&write, BTreeMap::new(), held.snapshot.parts.iter()), vec![]);
        for part in &past.parts {
            parts.push(copier.copy(table, part, &part.data.disk).await?);
        }
        Ok(parts)
    };
    let decide = |parts: &Vec<Arc<PartData>>, state: &Manifest| {
        table.check_unchanged(state)?;
        let present: BTreeSet<_> = state.parts.iter().flat_map(|part| part.data.files()).collect();
        let is_there = |file: String| present.contains(&file) || write.has_written(&file);
        if !parts.iter().flat_map(|part| part.files()).all(is_there) {
            bail!(Aborted, "another statement has just changed the table's parts");
        } else if !state.deliveries.expected.is_empty() && **definition != *table.schema.definition {
            bail!(Aborted, "a materialized view is sending rows under the present columns");
        }
        let changes =
            replacing_all(state, past, definition, parts, format!("{RESTORE} TO VERSION AS OF {number}"));
        Ok(Some(changes.into_iter().chain([held.release()]).collect()))
    };
    held.end(write.finish(write.leased(copy).await, decide).await).await.map(drop)
}
