//! Moves a part to another disk. It is copied under new names, and the old files stay for the queries that read them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use tokio_util::sync::CancellationToken;

use super::manifest::{Change, Manifest};
use super::part::{Part, PartData};
use super::table::{Registered, Switch, Table, WorkKind, cancelled, no_room};
use super::ttl;
use super::write::Write;
use crate::error::Result;
use crate::storage::{Destination, DiskName, Millis, Space, StoragePolicy};

/// A part, and where its TTL wants it.
struct Candidate<'a> {
    disk: &'a DiskName,
    bytes: u64,
    destination: Option<&'a Destination>,
}

enum Target<'a> {
    Exactly(&'a Destination),
    /// Any volume from this one on.
    From(usize),
}

/// The parts that should move, the most pressing first: those past a TTL, and then the largest on each crowded disk until
/// enough is free. `space` counts what is already on its way out.
fn select<'a>(
    parts: &[Candidate<'a>],
    policy: &StoragePolicy,
    space: impl Fn(&DiskName) -> Space,
) -> Vec<(usize, Target<'a>)> {
    let (mut moves, mut spaces) =
        (vec![], policy.disks().map(|disk| (disk, space(disk))).collect::<BTreeMap<_, _>>());
    let mut order: Vec<_> = parts.iter().enumerate().collect();
    order.sort_by_key(|(_, part)| (part.destination.is_none(), Reverse(part.bytes)));
    for (at, part) in order {
        let next_tier =
            policy.tier_of(part.disk).map(|tier| tier + 1).filter(|tier| *tier < policy.volumes.len());
        let target = match (part.destination, next_tier) {
            (Some(to), _) if !policy.is_in(part.disk, to) => Target::Exactly(to),
            (None, Some(tier)) if policy.is_crowded(spaces[part.disk]) => Target::From(tier),
            _ => continue,
        };
        if let Some(space) = spaces.get_mut(part.disk) {
            space.free = space.free.saturating_add(part.bytes);
        }
        moves.push((at, target));
    }
    moves
}

/// Copies `part` to a disk of `destination`.
pub(crate) async fn copied(write: &Write, part: &Part, destination: &Destination) -> Result<Arc<PartData>> {
    let (table, bytes) = (&write.table, part.data.total_bytes());
    let policy = table.policy()?;
    for disk in &policy.volume(destination)?.disks {
        table.add_disk(disk).await?;
    }
    let disk = table.demanding(&part.name.partition_id, bytes, |demand| policy.disk_in(destination, demand));
    copy(write, part, &disk.ok_or_else(|| no_room(bytes, destination))?).await
}

async fn copy(write: &Write, part: &Part, disk: &DiskName) -> Result<Arc<PartData>> {
    const FILES_AT_ONCE: usize = 4;
    let (write, from) = (&write.on(disk)?, &write.table.data.folder(&part.data.disk)?);
    let data = part.data.renamed(disk, &|| write.new_object());
    let copy = |(old, new): (String, String)| async move {
        if from.copy(&old, write.upload(new)).await? { Ok(()) } else { Err(part.missing(from, &old)) }
    };
    let copies = stream::iter(part.data.files().into_iter().zip(data.files()))
        .map(copy)
        .buffer_unordered(FILES_AT_ONCE);
    copies.try_collect::<()>().await.map(|()| Arc::new(data))
}

/// One in the background.
pub(crate) struct Move {
    table: Arc<Table>,
    running: Registered,
    disk: DiskName,
}

impl Move {
    /// The most pressing one of at most `max_bytes` that has room.
    pub fn next(table: &Arc<Table>, max_bytes: u64, stop: &CancellationToken) -> Option<Self> {
        let policy = table
            .policy()
            .ok()
            .filter(|policy| policy.disks().count() > 1 && table.merges.is_on(Switch::Moves))?;
        let (state, now, running) = (table.log.state(), table.log.now(), table.merges.running());
        let mut busy = state.claimed(None, now);
        busy.extend(running.iter().flat_map(|work| &work.sources).map(|part| &part.name));
        let parts: Vec<_> = state.parts.iter().filter(|part| !busy.contains(&part.name)).collect();
        let candidate = |part| Candidate::of(part, table, &policy, now);
        let space = |disk: &DiskName| {
            let moving =
                running.iter().filter(|work| work.kind == WorkKind::Move).flat_map(|work| &work.sources);
            let leaving = state
                .outdated
                .values()
                .map(|outdated| &outdated.part)
                .chain(moving)
                .filter(|part| part.data.disk == *disk);
            let space = table.data.space(disk);
            Space {
                free: space.free.saturating_add(leaving.map(|part| part.data.total_bytes()).sum()),
                ..space
            }
        };
        let chosen = select(&parts.iter().copied().map(candidate).collect::<Vec<_>>(), &policy, space);
        chosen.into_iter().filter(|(at, _)| parts[*at].data.total_bytes() <= max_bytes).find_map(
            |(at, target)| {
                let disk = table.demanding(
                    &parts[at].name.partition_id,
                    parts[at].data.total_bytes(),
                    |demand| match target {
                        Target::Exactly(destination) => policy.disk_in(destination, demand),
                        Target::From(tier) => policy.disk_from(tier, demand),
                    },
                )?;
                let running = table.merges.add(&[parts[at]], now, WorkKind::Move, Some(stop))?;
                Some(Self { table: Arc::clone(table), running, disk })
            },
        )
    }

    pub async fn run(self) -> Result<()> {
        let (part, cancel) = (&self.running.sources[0], &self.running.cancel);
        let (write, _snapshot) = self.running.begin(&self.table, false).await?;
        let copy = async {
            self.table.add_disk(&self.disk).await?;
            copy(&write, part, &self.disk).await
        };
        let written = cancel.run_until_cancelled(write.leased(copy)).await;
        let edit = |data: &Arc<PartData>, _: &Manifest| {
            self.running.check().map(|()| Some(vec![Change::Move(part.name.clone(), Arc::clone(data))]))
        };
        write.finish(written.unwrap_or_else(|| Err(cancelled())), edit).await.map(drop)
    }
}

impl<'a> Candidate<'a> {
    fn of(part: &'a Part, table: &'a Table, policy: &StoragePolicy, now: Millis) -> Self {
        let destination =
            ttl::destination(&table.schema, policy, |ttl| part.data.ttl.get(&ttl.id).copied(), now);
        Self { disk: &part.data.disk, bytes: part.data.total_bytes(), destination }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::Volume;

    #[test]
    fn the_largest_parts_leave_a_crowded_disk_until_enough_is_free() {
        let policy =
            StoragePolicy::new([Volume::new("hot", ["a"]), Volume::new("cold", ["b"])]).with_move_factor(0.5);
        let ([a, b], [hot, cold]) =
            (["a", "b"].map(DiskName::from), ["hot", "cold"].map(|name| Destination::Volume(name.into())));
        let parts = [
            (&a, 10, None),
            (&a, 30, None),
            (&a, 20, None),
            (&b, 99, None),
            (&a, 5, Some(&cold)),
            (&a, 40, Some(&hot)),
        ];
        let parts = parts.map(|(disk, bytes, destination)| Candidate { disk, bytes, destination });
        let chosen = |free| {
            select(&parts, &policy, |_| Space { free, total: 100 })
                .iter()
                .map(|(at, _)| *at)
                .collect::<Vec<_>>()
        };
        assert_eq!(
            [chosen(50), chosen(45), chosen(44), chosen(0)],
            [vec![4], vec![4], vec![4, 1], vec![4, 1, 2]]
        );
    }
}
