//! A table's folder on each of its disks.
//!
//! The log records the folder's unique name after a marker has been written there. So a disk that only has the same
//! name, as on another machine, is told from the real one before anything is read from it or written to it.

use std::collections::BTreeMap;
use std::sync::Arc;

use object_store::PutMode;
use parking_lot::RwLock;

use crate::engine::merge_tree::manifest::{Change, Manifest, Mount, TableLog};
use crate::environment::Environment;
use crate::error::{Result, bail, error};
use crate::schema::{Definition, DiskSetting};
use crate::storage::{Disk, DiskName, Durability, Location, Space, envelope};
use crate::syntax::Literal;

const MARKER: &str = "table";

#[derive(Debug)]
pub(crate) struct Mounts {
    /// Beside the log.
    pub own: Location,
    environment: Environment,
    mounted: RwLock<BTreeMap<DiskName, Location>>,
}

fn data_of(table: &Location) -> Location {
    table.folder("data").cached()
}

/// `definition` as it may be stored. This process keeps the secrets of its `disk(...)`, once they have been seen to work.
pub(crate) async fn admitted(mut definition: Definition, environment: &Environment) -> Result<Definition> {
    for (_, value) in definition.settings.iter_mut().filter(|(name, _)| name == "disk") {
        let setting = DiskSetting::parse(&value.plain())?;
        if let Some(declared) = setting.inline.as_ref().filter(|declared| declared.has_secrets()) {
            let open = async {
                let disk = Arc::new(environment.storage.open(declared)?);
                Location::root(Arc::clone(&disk)).get(MARKER).await.map(|_| disk)
            };
            environment.storage.remember(declared, open.await.map_err(|error| error.at("disk(...)"))?);
        }
        *value = Literal::String(setting.text());
    }
    Ok(definition)
}

impl Mounts {
    pub fn new(table: &Location, environment: &Environment) -> Self {
        Self { own: data_of(table), environment: environment.clone(), mounted: RwLock::default() }
    }

    /// The folder of the parts on a disk that has been mounted.
    pub fn folder(&self, disk: &DiskName) -> Result<Location> {
        if disk.is_default() {
            return Ok(self.own.clone());
        }
        self.mounted.read().get(disk).cloned().ok_or_else(|| error!(Storage, "disk '{disk}' is out of reach"))
    }

    /// With the own one.
    pub fn all(&self) -> Vec<Location> {
        [self.own.clone()].into_iter().chain(self.mounted.read().values().cloned()).collect()
    }

    fn disk(&self, name: &DiskName, declared: Option<&str>) -> Result<Arc<Disk>> {
        let inline = declared.map(DiskSetting::parse).transpose()?.and_then(|setting| setting.inline);
        self.environment.storage.disk(name, inline.as_ref())
    }

    /// One that cannot be opened has none.
    pub fn space(&self, disk: &DiskName) -> Space {
        let opened = self.folder(disk).map(|folder| folder.disk).or_else(|_| self.disk(disk, None));
        opened.map_or(Space::NONE, |disk| disk.space())
    }

    fn root(&self, name: &DiskName, mount: &Mount) -> Result<Location> {
        let disk = Location::root(self.disk(name, mount.declared.as_deref())?)
            .read_only_if(self.environment.is_read_only);
        Ok(disk.folder("parts").folder(&mount.id.to_string()))
    }

    async fn found(&self, name: &DiskName, mount: &Mount) -> Result<Location> {
        let root = self.root(name, mount)?;
        match root.get(MARKER).await.map_err(|error| error.at(format_args!("disk '{name}'")))? {
            Some(_) => Ok(root),
            None => bail!(
                Storage,
                "disk '{name}' lacks {}/{MARKER}, so it is not the disk that has this table's parts: they are on another \
                 machine, or the disk's place has changed",
                root.address()
            ),
        }
    }

    /// Finds every disk of `state`, but for those that it can do without: empty ones that are no longer configured.
    pub async fn mount(&self, state: &Manifest, is_in_policy: impl Fn(&DiskName) -> bool) -> Result<()> {
        for (name, mount) in &state.disks {
            if self.mounted.read().contains_key(name) {
                continue;
            }
            let mut parts = state.kept_parts().chain(state.outdated.values().map(|outdated| &outdated.part));
            match Box::pin(self.found(name, mount)).await {
                Ok(root) => _ = self.mounted.write().insert(name.clone(), data_of(&root)),
                Err(error) if is_in_policy(name) || parts.any(|part| part.data.disk == *name) => {
                    return Err(error);
                }
                Err(_) => {}
            }
        }
        Ok(())
    }

    /// Gives the table a folder on `name`, unless it has one.
    pub async fn add(&self, log: &TableLog, name: &DiskName, declared: Option<String>) -> Result<()> {
        if self.folder(name).is_ok() {
            return Ok(());
        }
        if !log.state().disks.contains_key(name) {
            log.prepare().await?;
            let mount = Mount { id: log.unique_id(log.state().horizon), declared };
            let root = self.root(name, &mount)?;
            let announce = vec![Change::Spare(mount.id, Some((name.clone(), mount.clone())))];
            log.commit(Durability::Synced, |state| {
                state.current_definition().map(|_| Some(announce.clone()))
            })
            .await?;
            let marked = root
                .put(MARKER, envelope::seal("mount", &mount.id)?, PutMode::Overwrite, Durability::Synced)
                .await;
            marked.map_err(|error| error.at(format_args!("disk '{name}'")))?;
            let add = |state: &Manifest| {
                state.current_definition()?;
                if !state.is_live(mount.id) {
                    bail!(Aborted, "adding disk '{name}' stalled for too long");
                }
                Ok((!state.disks.contains_key(name))
                    .then(|| vec![Change::Mount(name.clone(), Some(mount.clone()))]))
            };
            if !log.commit(Durability::Synced, add).await? {
                root.clear().await?;
            }
        }
        self.mount(&log.state(), |other| other == name).await
    }

    /// Deletes all that a dropped table has on its other disks.
    pub async fn leave(&self, log: &TableLog) -> Result<()> {
        for (name, mount) in &log.state().disks {
            data_of(&self.found(name, mount).await?).clear().await?;
            log.commit(Durability::Synced, |_| Ok(Some(vec![Change::Mount(name.clone(), None)]))).await?;
        }
        // They stay on record, since a stalled writer may yet put something there.
        for (name, mount) in log.state().spare_folders.values() {
            self.root(name, mount)?.clear().await?;
        }
        Ok(())
    }

    /// Deletes the folders that crashed processes were making.
    pub async fn collect(&self, log: &TableLog) -> Result<()> {
        let state = log.state();
        for (name, mount) in state.spare_folders.values().filter(|(_, mount)| !state.is_live(mount.id)) {
            // The disk may be another machine's.
            let Ok(root) = self.root(name, mount) else { continue };
            root.clear().await?;
            log.commit(Durability::Synced, |_| Ok(Some(vec![Change::Spare(mount.id, None)]))).await?;
        }
        Ok(())
    }

    pub async fn delete(&self, objects: Vec<(DiskName, String)>) -> Result<()> {
        let mut by_disk = BTreeMap::<_, Vec<_>>::new();
        objects.into_iter().for_each(|(disk, file)| by_disk.entry(disk).or_default().push(file));
        for (disk, files) in by_disk {
            self.folder(&disk)?.delete(files).await?;
        }
        Ok(())
    }
}
