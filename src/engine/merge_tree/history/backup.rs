//! Makes one table a copy of another. A backup does that in one direction, and its restoring in the other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use object_store::PutMode;
use serde::{Deserialize, Serialize};

use super::copy::Copier;
use super::operation::RESTORE;
use super::restore::replacing_all;
use crate::engine::merge_tree::garbage;
use crate::engine::merge_tree::manifest::{Change, Manifest};
use crate::engine::merge_tree::part::{Part, PartData};
use crate::engine::merge_tree::table::{Placing, Table};
use crate::engine::merge_tree::ttl;
use crate::engine::merge_tree::write::Write;
use crate::error::{ErrorKind, Result, bail};
use crate::schema::Definition;
use crate::storage::{Durability, Location, ObjectId, UniqueId, envelope};

const RECORD: &str = "source";
/// Each goes on from what the one before has copied.
const ATTEMPTS: usize = 8;

/// What a table in a backup knows of its source. If it is lost, the next backup only copies more.
#[derive(Default, Serialize, Deserialize)]
struct Record {
    id: Option<UniqueId>,
    /// With its disks.
    definition: Option<Arc<Definition>>,
    copies: BTreeMap<ObjectId, ObjectId>,
}

impl Record {
    async fn read(table: &Location) -> Result<Self> {
        Ok(table.get(RECORD).await?.and_then(|bytes| envelope::open(RECORD, &bytes).ok()).unwrap_or_default())
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Copied {
    pub files: u64,
    pub bytes: u64,
}

/// `definition` as a backup has it: with no disks, so that it opens anywhere.
pub(crate) fn portable(definition: &Definition) -> Definition {
    let mut portable = definition.clone();
    portable.settings.retain(|(name, _)| !["disk", "storage_policy", "table_disk"].contains(&name.as_str()));
    portable.ttl.retain(|rule| !rule.is_move());
    portable
}

/// Whether the table at `backup` is a copy of `source`, and not of another that had its name.
pub(crate) async fn is_copy_of(backup: &Location, source: &Table) -> Result<bool> {
    Ok(Record::read(backup).await?.id.is_some_and(|id| Some(id) == source.id))
}

/// What the `backup` of a table was defined as, with its disks.
pub(crate) async fn original_definition(backup: &Table) -> Result<Arc<Definition>> {
    let (own, original) = (&backup.schema.definition, Record::read(&backup.location).await?.definition);
    Ok(original.filter(|original| portable(original) == **own).unwrap_or_else(|| Arc::clone(own)))
}

async fn copy_parts(
    copier: &mut Copier<'_>,
    source: &Table,
    parts: Vec<Part>,
    to: &Table,
) -> Result<Vec<Arc<PartData>>> {
    let mut copies = vec![];
    for part in parts {
        let policy = to.policy()?;
        let destination =
            ttl::destination(&to.schema, &policy, |ttl| part.data.ttl.get(&ttl.id).copied(), to.log.now());
        let placing = Placing {
            partition_id: &part.name.partition_id,
            bytes: part.data.total_bytes(),
            destination,
            sources: &[],
        };
        copies.push(copier.copy(source, &part, &to.place(placing).await?).await?);
    }
    Ok(copies)
}

/// Gives `to` the rows that `source` has now, in one commit. If `to` `is_backup`, it follows the source's definition too.
pub(crate) fn copy_table<'a>(
    source: &'a Table,
    to: &'a Arc<Table>,
    is_backup: bool,
) -> BoxFuture<'a, Result<Copied>> {
    Box::pin(async move {
        to.log.prepare().await?;
        let (earlier, mut write) = (to.any_snapshot(Duration::ZERO).await?, Write::synced(to));
        write.has_unique_parts = true;
        let mut copier = Copier::new(&write, Record::read(&to.location).await?.copies, earlier.parts.iter());
        if is_backup {
            copier.keep_only(&to.data.own.list().await?.0.into_iter().collect());
        }
        let copy = async {
            let mut attempts = 1..ATTEMPTS;
            loop {
                let state = source.any_snapshot(Duration::ZERO).await?;
                match copy_parts(&mut copier, source, state.parts.iter().cloned().collect(), to).await {
                    // Another process may have merged a part, and deleted its files.
                    Err(error)
                        if error.kind() == ErrorKind::Corrupt
                            && attempts.next().is_some()
                            && !Arc::ptr_eq(&state, &source.log.state_within(Duration::ZERO).await?) => {}
                    Ok(parts) => break write.discard_all_but(parts.iter()).await.map(|()| (state, parts)),
                    Err(error) => break Err(error),
                }
            }
        };
        let copied = write.leased(copy).await;
        let state = copied.as_ref().ok().map(|(state, _)| Arc::clone(state));
        let decide = |(from, parts): &(Arc<Manifest>, Vec<Arc<PartData>>), state: &Manifest| {
            if !earlier.parts.iter().all(|part| state.holds(part)) || state.last_block != earlier.last_block {
                bail!(Aborted, "another statement has just written the same backup");
            }
            let definition = match is_backup {
                true => Arc::new(portable(&*from.current_definition()?)),
                false => source.check_unchanged(from).map(|()| Arc::clone(&to.schema.definition))?,
            };
            let changes = replacing_all(state, from, &definition, parts, format!("{RESTORE} FROM A COPY"));
            Ok(Some(changes.into_iter().chain(from.marks()).collect::<Vec<Change>>()))
        };
        write.finish(copied, decide).await?;

        if let Some(state) = state.filter(|_| is_backup) {
            let objects: BTreeSet<_> = state
                .parts
                .iter()
                .flat_map(|part| part.data.files())
                .filter_map(|file| ObjectId::of_file(&file))
                .collect();
            copier.copies.retain(|object, _| objects.contains(object));
            let record = Record {
                id: source.id,
                definition: state.definition.clone(),
                copies: std::mem::take(&mut copier.copies),
            };
            to.location
                .put(RECORD, envelope::seal(RECORD, &record)?, PutMode::Overwrite, Durability::Synced)
                .await?;
            drop(earlier);
            // Nobody else looks after a backup.
            if let Err(error) = garbage::collect(&*to.current()?).await {
                tracing::warn!(table = %to.location, %error, "what earlier backups left was not deleted");
            }
        }
        Ok(Copied { files: copier.files, bytes: copier.bytes })
    })
}
