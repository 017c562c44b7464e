//! The life of one insert or merge: it makes objects, keeps a lease on them, and commits or deletes them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use bytes::Bytes;
use object_store::PutMode;
use parking_lot::Mutex;
use uuid::Uuid;

use crate::engine::merge_tree::manifest::{CLAIM_AGE, Change, Manifest, ORPHAN_AGE};
use crate::engine::merge_tree::part::{Part, PartData};
use crate::engine::merge_tree::table::{Running, Table};
use crate::error::{Error, ErrorKind, Result, bail};
use crate::schema::TableSchema;
use crate::storage::{DiskName, Durability, Location, Millis, ObjectId, UniqueId, Upload};
use crate::syntax::Expression;
use crate::tasks::Workers;

/// What a write keeps others from.
#[derive(Clone, Debug, Default)]
pub(crate) struct Claim {
    /// The parts that it replaces.
    pub inputs: Vec<Part>,
    pub is_exclusive: bool,
    pub moving_to: Option<UniqueId>,
}

/// Clones are the same write, and can differ in where and how they put its parts.
#[derive(Clone, Debug)]
pub(crate) struct Write {
    pub table: Arc<Table>,
    pub workers: Workers,
    pub id: UniqueId,

    pub disk: DiskName,
    /// Of the columns that have none.
    pub codec: Vec<Expression>,
    /// If it applies the TTL, the time that it goes by.
    pub ttl_time: Option<Millis>,
    /// Whether its parts replace all the table's, and are known to have no unique key twice.
    pub has_unique_parts: bool,
    folder: Location,
    claim: Arc<Mutex<Claim>>,
    durability: Durability,
    objects: Arc<AtomicU32>,
    files: Arc<Mutex<Vec<(DiskName, String)>>>,
    renewed: Arc<Mutex<Millis>>,
    started: Millis,
    has_asked_for_lease: Arc<AtomicBool>,
}

/// Gives up the write's lease if it is dropped unfinished, so that nobody waits for a cancelled statement.
struct Unfinished<'a>(Option<&'a Write>);

impl Unfinished<'_> {
    fn finished<T>(mut self, outcome: T) -> T {
        self.0 = None;
        outcome
    }
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        // The lease of a move between tables is its record, which only settling it may end.
        let is_leased = |write: &&Write| {
            write.has_asked_for_lease.load(Ordering::Relaxed) && write.claim.lock().moving_to.is_none()
        };
        if let (Some(write), Ok(runtime)) = (self.0.filter(is_leased), tokio::runtime::Handle::try_current())
        {
            let (own, mut releases) = (write.clone(), write.table.releases.lock());
            releases.retain(|release| !release.is_finished());
            releases.push(runtime.spawn(async move { _ = own.release().await }));
        }
    }
}

impl Write {
    pub fn new(table: &Arc<Table>, inputs: Vec<Part>, workers: Workers) -> Self {
        let id = table.log.unique_id(table.log.state().horizon);
        // A merge always syncs, or a power cut would lose rows that were safe in its inputs.
        let is_synced = table.schema.settings.fsync_after_insert || !inputs.is_empty();
        Self {
            table: Arc::clone(table),
            durability: if is_synced { Durability::Synced } else { Durability::Unsynced },
            disk: DiskName::default(),
            codec: vec![],
            ttl_time: None,
            has_unique_parts: false,
            folder: table.data.own.clone(),
            objects: Arc::default(),
            files: Arc::default(),
            renewed: Arc::new(Mutex::new(table.log.now())),
            started: table.environment.now(),
            has_asked_for_lease: Arc::default(),
            workers,
            id,
            claim: Arc::new(Mutex::new(Claim { inputs, ..Claim::default() })),
        }
    }

    pub fn synced_if(self, is_synced: bool) -> Self {
        if is_synced { Self { durability: Durability::Synced, ..self } } else { self }
    }

    /// For rows that are safe where they come from.
    pub fn synced(table: &Arc<Table>) -> Self {
        Self::new(table, vec![], Workers::new(0)).synced_if(true)
    }

    /// The same write, for `table` under a later definition.
    pub fn under(&self, table: &Arc<Table>) -> Self {
        Self { table: Arc::clone(table), ..self.clone() }
    }

    pub fn on(&self, disk: &DiskName) -> Result<Self> {
        Ok(Self { disk: disk.clone(), folder: self.table.data.folder(disk)?, ..self.clone() })
    }

    /// For a new version of `part`, which may share files with it.
    pub fn beside(&self, part: &PartData) -> Result<Self> {
        Ok(Self { codec: part.codec.clone(), ..self.on(&part.disk)? })
    }

    pub fn durability(&self) -> Durability {
        self.durability
    }

    pub fn schema(&self) -> &Arc<TableSchema> {
        &self.table.schema
    }

    pub fn started(&self) -> Millis {
        self.started
    }

    pub fn new_object(&self) -> ObjectId {
        ObjectId { write: self.id, number: self.objects.fetch_add(1, Ordering::Relaxed) }
    }

    pub fn has_written(&self, file: &str) -> bool {
        ObjectId::of_file(file).is_some_and(|object| object.write == self.id)
    }

    pub fn part_uuid(&self) -> Uuid {
        if self.schema().settings.assign_part_uuids {
            self.table.environment.machine.uuid()
        } else {
            Uuid::nil()
        }
    }

    pub fn upload(&self, file: String) -> Upload {
        self.files.lock().push((self.disk.clone(), file.clone()));
        self.folder.upload(&file, self.durability)
    }

    pub async fn put(&self, file: String, bytes: Bytes) -> Result<()> {
        self.files.lock().push((self.disk.clone(), file.clone()));
        self.folder.put(&file, bytes, PutMode::Overwrite, self.durability).await
    }

    /// The rules for a write that has lost a race.
    pub fn check(&self, state: &Manifest) -> Result<()> {
        if !state.is_live(self.id) || state.deliveries.refused.contains(&self.id) {
            bail!(Aborted, "this write stalled until its lease ran out, and nothing of it was committed");
        }
        let (claim, now) = (self.claim.lock(), self.table.log.now());
        if state.is_held_by_other(self.id, now) {
            bail!(
                Aborted,
                "another statement has the table to itself, as an ALTER does to change its columns"
            );
        }
        if !claim.inputs.is_empty() {
            self.table.check_unchanged(state)?;
        }
        let claimed = state.claimed(Some(self.id), now);
        match claim.inputs.iter().find(|part| !state.holds(part) || claimed.contains(&part.name)) {
            Some(part) => bail!(
                Aborted,
                "another writer has taken part {}; if it has died, its lease ends within a minute",
                part.name
            ),
            None => Ok(()),
        }
    }

    pub async fn claim(&self, claim: Claim) -> Result<()> {
        *self.claim.lock() = claim;
        self.lease().await
    }

    /// Deletes parts that it has made only to merge them.
    pub async fn discard(&self, parts: &[Part]) -> Result<()> {
        self.table.data.delete(parts.iter().flat_map(|part| part.data.objects()).collect()).await
    }

    /// Deletes the objects that it made on the way to `results`.
    pub async fn discard_all_but(&self, results: impl Iterator<Item = &Arc<PartData>>) -> Result<()> {
        let kept: BTreeSet<_> = results.flat_map(|part| part.files()).collect();
        let unused: Vec<_> = self.files.lock().extract_if(.., |(_, file)| !kept.contains(file)).collect();
        self.table.data.delete(unused).await
    }

    pub(super) async fn discard_objects(&self, objects: &[ObjectId]) -> Result<()> {
        let is_unused = |(_, file): &mut (DiskName, String)| {
            ObjectId::of_file(file).is_some_and(|own| objects.contains(&own))
        };
        let unused: Vec<_> = self.files.lock().extract_if(.., is_unused).collect();
        self.table.data.delete(unused).await
    }

    /// Keeps other writes from committing until this one has.
    pub(super) async fn exclude(&self) -> Result<()> {
        self.claim.lock().is_exclusive = true;
        self.lease().await
    }

    /// Takes or renews the lease now.
    pub async fn lease(&self) -> Result<()> {
        *self.renewed.lock() = self.table.log.now();
        let Claim { inputs, is_exclusive, moving_to } = self.claim.lock().clone();
        let parts: Vec<_> = inputs.iter().map(|part| part.name.clone()).collect();
        let lease = |state: &Manifest| {
            state.current_definition().and_then(|_| self.check(state)).map(|()| {
                Some(vec![Change::Lease { write: self.id, parts: parts.clone(), is_exclusive, moving_to }])
            })
        };
        self.has_asked_for_lease.store(true, Ordering::Relaxed);
        Unfinished(Some(self)).finished(self.table.log.commit(Durability::Synced, lease).await.map(drop))
    }

    async fn release(&self) -> Result<()> {
        let release = |state: &Manifest| Ok(state.has_lease(self.id).then(|| vec![Change::Release(self.id)]));
        self.table.log.commit(Durability::Synced, release).await.map(drop)
    }

    /// Short writes never come to this, and so cost no commit but their own.
    pub async fn renew_if_due(&self) -> Result<()> {
        let period = if self.claim.lock().inputs.is_empty() { ORPHAN_AGE } else { CLAIM_AGE } / 3;
        let is_due = self.table.log.now().since(*self.renewed.lock()) >= period;
        if is_due { self.lease().await } else { Ok(()) }
    }

    /// Keeps the lease until that fails.
    pub async fn renew(&self) -> Error {
        loop {
            tokio::time::sleep(CLAIM_AGE / 12).await;
            if let Err(error) = self.renew_if_due().await {
                return error;
            }
        }
    }

    /// Gives up its lease, if it still has one, without waiting.
    pub fn abandon(&self) {
        drop(Unfinished(Some(self).filter(|_| self.table.log.state().has_lease(self.id))));
    }

    /// Keeps the lease while `work` runs, even if that waits for input.
    pub async fn leased<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        Unfinished(Some(self)).finished(tokio::select! {
            result = work => result,
            failure = self.renew() => Err(failure),
        })
    }

    /// Commits what `decide` makes of `written`, and says whether it did. Otherwise it deletes the objects.
    pub async fn finish<T: Sync>(
        &self,
        written: Result<T>,
        decide: impl Fn(&T, &Manifest) -> Result<Option<Vec<Change>>> + Sync,
    ) -> Result<bool> {
        let commit = async {
            let written = written?;
            self.commit(|state| decide(&written, state)).await
        };
        self.end(commit.await).await
    }

    /// Commits what `decide` makes of the state, and says whether it did. [`Self::end`] must follow its last try.
    pub async fn commit(
        &self,
        decide: impl Fn(&Manifest) -> Result<Option<Vec<Change>>> + Sync,
    ) -> Result<bool> {
        self.commit_for(None, decide).await
    }

    /// As [`Self::commit`], for an edit that also replaces the parts that another write has `held`.
    pub async fn commit_for(
        &self,
        held: Option<&Manifest>,
        decide: impl Fn(&Manifest) -> Result<Option<Vec<Change>>> + Sync,
    ) -> Result<bool> {
        let edit = |state: &Manifest| {
            self.check(state)?;
            let release = state.has_lease(self.id).then_some(Change::Release(self.id));
            Ok(decide(state)?.map(|changes| changes.into_iter().chain(release).collect()))
        };
        let unfinished = Unfinished(Some(self));
        if self.table.unique_key.is_none() || self.has_unique_parts {
            return unfinished.finished(self.table.commit(self.durability, edit).await);
        }
        let sources = held
            .map_or_else(|| self.claim.lock().inputs.clone(), |held| held.parts.iter().cloned().collect());
        // To exclude others would be to exclude the holder.
        unfinished.finished(self.upsert(sources, held.is_none(), &edit).await)
    }

    /// Deletes its objects and gives up its lease, if `outcome` says that it has not committed.
    pub async fn end(&self, outcome: Result<bool>) -> Result<bool> {
        if outcome
            .as_ref()
            .map_or_else(|error| error.kind() != ErrorKind::CommitUnknown, |committed| !committed)
        {
            let files = std::mem::take(&mut *self.files.lock());
            let mut cleaned = self.table.data.delete(files).await;
            if self.table.log.state().has_lease(self.id) {
                cleaned = cleaned.and(self.release().await);
            }
            if let Err(error) = cleaned {
                tracing::warn!(table = %self.table.location, %error, "a write's objects are left to be collected");
            }
        }
        outcome
    }
}

impl Running {
    /// Its write, and what keeps its sources from being collected. It takes a lease if it `claims`, and also where other
    /// processes would otherwise do the same work.
    pub async fn begin(&self, table: &Arc<Table>, claims: bool) -> Result<(Write, Arc<Manifest>)> {
        let snapshot = table.snapshot_within(Duration::ZERO).await?;
        table.check_unchanged(&snapshot)?;
        table.log.prepare().await?;
        let claimed = snapshot.claimed(None, table.log.now());
        if !self.sources.iter().all(|part| snapshot.holds(part) && !claimed.contains(&part.name)) {
            bail!(Aborted, "another writer has taken one of the parts");
        }
        // Work in the background leaves cores for queries.
        let write = Write::new(table, self.sources.clone(), Workers::new(u64::from(self.is_background)));
        if claims || table.log.is_shared() {
            write.lease().await?;
        }
        Ok((write, snapshot))
    }
}
