//! The commands that take whole parts out of a table, or put them in.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::retry::{register, retrying};
use super::selection::Selection;
use super::stage::Stage;
use super::{revise, transfer};
use crate::engine::merge_tree::manifest::{Change, Manifest};
use crate::engine::merge_tree::mover::copied;
use crate::engine::merge_tree::part::{Part, PartData, PartName};
use crate::engine::merge_tree::table::{Registered, Table};
use crate::engine::merge_tree::write::{Claim, Write};
use crate::error::{Result, bail, error};
use crate::schema::Definition;
use crate::storage::{Destination, ObjectId};

#[derive(Clone, Debug)]
pub(crate) enum PartCommand {
    Drop,
    Detach,
    DropDetached,
    /// The parts that are frozen under a name, or else the detached ones.
    Attach(Option<String>),
    /// Without a name, it takes the first number that is free.
    Freeze(Option<String>),
    Unfreeze(String),
    Move(Destination),
    Copy {
        source: Arc<Table>,
        replaces: bool,
    },
}

/// What has been written for a statement before its commit.
#[derive(Default)]
struct Prepared {
    /// Detached or frozen parts under today's columns, by their revisions.
    converted: BTreeMap<ObjectId, Arc<PartData>>,
    /// By the position of their command.
    copies: BTreeMap<usize, Vec<Arc<PartData>>>,
    moves: BTreeMap<usize, Vec<(PartName, Arc<PartData>)>>,
    /// Keeps merges from the parts that move.
    registered: Vec<Option<Registered>>,
}

pub(crate) async fn change_parts(table: &Arc<Table>, commands: &[(PartCommand, Selection)]) -> Result<()> {
    let attempt = || async {
        let (write, snapshot) = (Write::synced(table), table.snapshot_within(Duration::ZERO).await?);
        let decide = |prepared: &Prepared, state: &Manifest| {
            table.check_unchanged(state)?;
            // Each command sees what those before it have done.
            let (mut state, mut changes) = (state.clone(), vec![]);
            for (position, (command, selection)) in commands.iter().enumerate() {
                let more = changes_of(command, selection, &state, prepared, position)?;
                more.iter().try_for_each(|change| state.change(change, write.started()))?;
                changes.extend(more);
            }
            Ok(Some(changes).filter(|changes| !changes.is_empty()))
        };
        write.finish(write.leased(prepare(&write, &snapshot, commands)).await, decide).await
    };
    retrying(table, attempt).await.map(|_| table.merges.wake())
}

async fn prepare(write: &Write, state: &Manifest, commands: &[(PartCommand, Selection)]) -> Result<Prepared> {
    let (table, mut prepared, mut inputs) = (&write.table, Prepared::default(), vec![]);
    for (position, (command, selection)) in commands.iter().enumerate() {
        match command {
            PartCommand::Attach(name) => {
                for (part, definition) in
                    state.saved_parts(name.as_deref()).into_iter().filter(|(part, definition)| {
                        selection.has(part) && **definition != table.schema.definition
                    })
                {
                    let stages = Stage::between(&table.under(definition)?, table, write.started())?;
                    let outcome = revise::run(write, &stages, vec![part.clone()]).await?;
                    prepared.converted.extend(
                        outcome
                            .revised
                            .into_values()
                            .flatten()
                            .map(|data| (part.data.revision(), data.folded(false))),
                    );
                }
            }
            PartCommand::Move(destination) => {
                let (policy, mut parts, mut moved) = (table.policy()?, selection.of(&state.parts)?, vec![]);
                _ = policy.volume(destination)?;
                parts.retain(|part| !policy.is_in(&part.data.disk, destination));
                if parts.is_empty() {
                    bail!(Invalid, "nothing is left to move to {destination}");
                }
                if parts.iter().any(|part| inputs.contains(part)) {
                    bail!(Invalid, "one statement cannot move a part twice");
                }
                prepared.registered.push(register(table, &parts)?);
                inputs.extend(parts.iter().cloned());
                write.claim(Claim { inputs: inputs.clone(), ..Claim::default() }).await?;
                for part in parts {
                    let copy = copied(write, &part, destination).await?;
                    moved.push((part.name, copy));
                }
                prepared.moves.insert(position, moved);
            }
            PartCommand::Copy { source, .. } => {
                let source = source.latest().await?;
                let snapshot = source.snapshot().await?;
                source.check_unchanged(&snapshot)?;
                prepared
                    .copies
                    .insert(position, transfer::copy(write, &source, selection.of(&snapshot.parts)?).await?);
            }
            _ => {}
        }
    }
    write
        .discard_all_but(
            prepared
                .converted
                .values()
                .chain(prepared.copies.values().flatten())
                .chain(prepared.moves.values().flatten().map(|(_, data)| data)),
        )
        .await
        .map(|()| prepared)
}

fn changes_of(
    command: &PartCommand,
    selection: &Selection,
    state: &Manifest,
    prepared: &Prepared,
    position: usize,
) -> Result<Vec<Change>> {
    let names = |parts: Vec<Part>| {
        Some(parts.into_iter().map(|part| part.name).collect::<Vec<_>>()).filter(|names| !names.is_empty())
    };
    let active = || selection.of(&state.parts).map(names);
    let saved = |name: Option<&str>| {
        selection.of(state.saved_parts(name).into_iter().map(|(part, _)| part)).map(names)
    };
    let current = state.current_definition()?;
    Ok(match command {
        PartCommand::Drop => Vec::from_iter(active()?.map(Change::Remove)),
        PartCommand::Detach => Vec::from_iter(active()?.map(|parts| Change::Save { name: None, parts })),
        PartCommand::DropDetached => {
            Vec::from_iter(saved(None)?.map(|parts| Change::DropSaved { name: None, parts }))
        }
        PartCommand::Unfreeze(name) => Vec::from_iter(
            saved(Some(name))?.map(|parts| Change::DropSaved { name: Some(name.clone()), parts }),
        ),
        PartCommand::Freeze(name) => {
            let name = name.clone().or_else(|| {
                (1_u64..)
                    .map(|number| number.to_string())
                    .find(|name| state.saved_parts(Some(name)).is_empty())
            });
            if state
                .saved_parts(name.as_deref())
                .iter()
                .any(|(part, definition)| selection.has(part) || **definition != current)
            {
                bail!(
                    AlreadyExists,
                    "the name '{}' is taken by these partitions, or by other columns: UNFREEZE it first",
                    name.unwrap_or_default()
                );
            }
            Vec::from_iter(active()?.map(|parts| Change::Save { name, parts }))
        }
        PartCommand::Attach(name) => {
            let (all, taken) = (state.saved_parts(name.as_deref()), saved(name.as_deref())?);
            if let (Some(name), true) = (name, all.is_empty()) {
                bail!(NotFound, "nothing is frozen as '{name}'");
            }
            let insert = |(part, definition): (&Part, &Arc<Definition>)| {
                let data = if *definition == current {
                    Some(&part.data)
                } else {
                    prepared.converted.get(&part.data.revision())
                };
                data.cloned()
                    .map(Change::Insert)
                    .ok_or_else(|| error!(Aborted, "part {} has only just been detached", part.name))
            };
            let inserts = all.into_iter().filter(|(part, _)| selection.has(part)).map(insert);
            inserts
                .chain(
                    taken.filter(|_| name.is_none()).map(|parts| Ok(Change::DropSaved { name: None, parts })),
                )
                .collect::<Result<_>>()?
        }
        PartCommand::Move(_) => {
            let kept =
                prepared.moves[&position].iter().map(|(name, data)| match state.parts.contains(name) {
                    true => Ok(Change::Move(name.clone(), Arc::clone(data))),
                    false => Err(error!(Invalid, "the statement takes part {name} out before it moves it")),
                });
            kept.collect::<Result<_>>()?
        }
        PartCommand::Copy { replaces, .. } => {
            let copies = &prepared.copies[&position];
            if *replaces && copies.is_empty() {
                bail!(Invalid, "the source has no such partition: to empty it, use DROP PARTITION");
            }
            let removed = if *replaces { active()?.map(Change::Remove) } else { None };
            removed.into_iter().chain(copies.iter().cloned().map(Change::Insert)).collect()
        }
    })
}
