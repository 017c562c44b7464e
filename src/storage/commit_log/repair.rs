//! Makes a damaged log readable again, from all that is left of it. It deletes and overwrites nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use object_store::PutMode;

use super::head::Head;
use super::log::{CommitLog, is_damage};
use super::moment::Moment;
use super::object::Object;
use super::state::{Commit, State};
use super::stored::{Checkpoint, Entry, Role};
use crate::error::Result;
use crate::repair::Finding;
use crate::storage::durability::Durability;
use crate::storage::{Location, envelope};

/// An edit that has survived.
pub(crate) struct Remnant<E> {
    pub edit: E,
    pub commit: Commit,
    pub counter: Option<u64>,
    pub place: Place,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    InLine,
    AfterGap,
    /// The log went on from another edit of its number, as when a store let two writers create one object.
    Stray,
}

/// The edits that have survived, by number. The stored one comes before a copy.
type Entries = BTreeMap<u64, Vec<Entry>>;

/// The edits after `base`, in the order in which to apply them.
fn in_order<S>(base: &Head<S>, mut entries: Entries) -> Vec<(Entry, Place)> {
    let (mut line, mut strays) = (Vec::<(Entry, Place)>::new(), vec![]);
    let follows = |later: &Entry, number: u64, id| later.number == number + 1 && later.follows(id);
    for (number, mut rivals) in entries.split_off(&(base.number + 1)).into_iter().rev() {
        let position = match line.last_mut() {
            Some((later, place)) if later.number == number + 1 => rivals
                .iter()
                .position(|entry| follows(later, number, Some(entry.id)))
                .inspect(|_| *place = Place::InLine),
            _ => Some(0),
        };
        line.extend(position.map(|position| (rivals.remove(position), Place::AfterGap)));
        strays.extend(rivals);
    }
    if let Some((_, place)) = line.last_mut().filter(|(first, _)| follows(first, base.number, base.last)) {
        *place = Place::InLine;
    }
    line.reverse();
    // Strays come last, or where an earlier repair put them.
    for stray in strays.into_iter().rev() {
        let repair = line
            .iter()
            .position(|(entry, _)| entry.role == Some(Role::Repair) && entry.number > stray.number);
        line.insert(repair.unwrap_or(line.len()), (stray, Place::Stray));
    }
    line
}

/// Makes a state of the last whole one and the edits that are left.
type Salvage<S> = fn(S, Vec<Remnant<<S as State>::Edit>>, &mut Vec<Finding>) -> Result<S>;

/// What a repair has come across.
#[derive(Default)]
struct Report {
    findings: Vec<Finding>,
    damaged: Vec<(String, Bytes)>,
}

impl<S: State> CommitLog<S> {
    /// Damaged objects are copied to `aside`, since the log is trimmed in time.
    pub async fn repair(&self, aside: &Location, salvage: Salvage<S>) -> Result<Vec<Finding>> {
        loop {
            let known = self.head.read().number;
            let whole = match self.load().await {
                Err(error) if !is_damage(&error) => return Err(error),
                loaded => loaded.ok().filter(|(head, _)| head.number >= known),
            };
            if let Some((head, damage)) = &whole {
                self.install(head.clone());
                if damage.is_empty() {
                    return Ok(vec![]);
                }
            }
            self.location.check_writable()?;
            let mut report = Report::default();
            let head = self.rebuilt(salvage, &mut report).await?;
            for (name, bytes) in report.damaged {
                aside.put(&name, bytes, PutMode::Overwrite, Durability::Synced).await?;
            }
            if whole.is_some() {
                // A newer checkpoint leaves the damage behind.
                self.commit(Durability::Synced, |_| Ok(Some(S::Edit::default()))).await?;
                let head = self.head.read().clone();
                return self.checkpoint(&head).await.map(|_| report.findings);
            }
            if self.publish(head).await? {
                return Ok(report.findings);
            }
        }
    }

    /// The state that a repair would leave.
    pub async fn salvaged(&self, salvage: Salvage<S>) -> Result<Arc<S>> {
        Ok(self.rebuilt(salvage, &mut Report::default()).await?.state)
    }

    async fn rebuilt(&self, salvage: Salvage<S>, report: &mut Report) -> Result<Head<S>> {
        let known = self.head.read().clone();
        let objects: Vec<_> = self.list().await?.into_iter().map(|(_, object)| object).collect();
        let (mut head, entries) = self.remains(&objects, report).await?;
        let (stored, findings) =
            (objects.iter().map(|object| object.proves()).max().unwrap_or(0), &mut report.findings);
        if known.number > stored {
            findings.push(Finding::mended("the newest edits are missing, and this process still had them"));
            return Ok(known);
        }
        let mut remnants = vec![];
        for (entry, place) in in_order(&head, entries) {
            if place == Place::AfterGap {
                findings.push(self.lost(head.number + 1, entry.number - 1));
            }
            head.number = head.number.max(entry.number);
            head.features.add_all(&entry.features);
            head.has_own_time |= entry.role == Some(Role::OwnTime);
            let commit = Commit { number: entry.number, time: entry.time };
            remnants.push(Remnant { edit: entry.edit::<S>()?, commit, counter: entry.counter, place });
        }
        findings.extend((head.number < stored).then(|| self.lost(head.number + 1, stored)));
        head.features.check_writable::<S>()?;
        let state = Arc::new(salvage(S::clone(&head.state), remnants, findings)?);
        Ok(Head { number: stored, state, ..head })
    }

    fn lost(&self, first: u64, last: u64) -> Finding {
        let edits = if first >= last {
            format!("edit {last} of {} is", self.location)
        } else {
            format!("edits {first} to {last} of {} are", self.location)
        };
        Finding::lost(format!("{edits} lost, with whatever was inserted, deleted or altered there"))
    }

    /// The latest checkpoint that the edits go on from, and the edits.
    async fn remains(&self, objects: &[Object], report: &mut Report) -> Result<(Head<S>, Entries)> {
        let (mut entries, boundary) = (Entries::new(), self.boundary().await?);
        for object in objects.iter().filter(|object| matches!(object, Object::Edit(_))) {
            let open =
                |bytes: &[u8]| Entry::open::<S>(bytes).and_then(|entry| entry.edit::<S>().map(|_| entry));
            let Some(mut entry) = self.mended(*object, report, open).await? else { continue };
            for entry in entry.previous.take().map(Arc::unwrap_or_clone).into_iter().chain([entry]) {
                let rivals = entries.entry(entry.number).or_default();
                if rivals.is_empty() && entry.number < object.proves() && entry.number > boundary {
                    report.findings.push(Finding::mended(format!(
                        "edit {} of {} was taken from its copy",
                        entry.number, self.location
                    )));
                }
                if rivals.iter().all(|rival| rival.id != entry.id) {
                    rivals.push(entry);
                }
            }
        }
        let (mut newest, is_trimmed) = (None, !entries.contains_key(&1));
        for object in objects.iter().rev().filter(|object| object.is_checkpoint()) {
            let Some(head) = self.mended(*object, report, Checkpoint::open).await?.map(Head::from) else {
                continue;
            };
            let next = entries.get(&(head.number + 1));
            if next.is_none_or(|next| next.iter().any(|next| next.follows(head.last))) {
                return Ok((head, entries));
            }
            newest = newest.or(Some(head));
        }
        Ok((newest.filter(|_| is_trimmed).unwrap_or_default(), entries))
    }

    /// What `open` makes of `object`, with a flipped bit put right. `None` if more than that is wrong.
    async fn mended<T>(
        &self,
        object: Object,
        report: &mut Report,
        open: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let name = object.name();
        let Some(bytes) = self.location.get(&name).await? else { return Ok(None) };
        match open(&bytes) {
            Err(error) if is_damage(&error) => {}
            whole => return whole.map(Some),
        }
        let mended = envelope::mended(&bytes).and_then(|bytes| open(&bytes).ok());
        let fault = if mended.is_some() { "had one flipped bit" } else { "is damaged" };
        report.findings.push(Finding::mended(format!(
            "{} {fault}, and has been copied aside",
            self.location.path(&name)
        )));
        report.damaged.push((name, bytes));
        Ok(mended)
    }

    /// Takes the number after `head`, which keeps other writers out, and stores the state under it.
    async fn publish(&self, head: Head<S>) -> Result<bool> {
        let _door = self.door.lock().await;
        let seen = Some(Moment::now(&self.machine));
        // No release can take it for the successor of an edit.
        let entry = Entry {
            after: Some(self.unique_id(Default::default())),
            previous: None,
            ..self.entry(&head, Some(Role::Repair), &S::Edit::default())?
        };
        if !self.create(&Object::Edit(entry.number).name(), entry.seal::<S>()?, Durability::Synced).await? {
            return Ok(false);
        }
        let (number, recent) = (entry.number, [entry.id].into_iter().collect());
        let head =
            Head { number, checkpoint: number, recent, last: Some(entry.id), entry: None, seen, ..head };
        let checkpoint = self.checkpoint(&head).await?;
        self.put_checkpoint(checkpoint.twin(), &head).await?;
        self.install(head);
        Ok(true)
    }
}
