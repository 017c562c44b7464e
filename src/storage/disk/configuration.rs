//! Which disks there are, and which policies use them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::handle::Disk;
use super::name::DiskName;
use super::xml::Element;
use super::{Declaration, FileCache, StoragePolicy, Volume};
use crate::error::{Error, Result, bail, error};
use crate::storage::value::read;

/// A declared disk is opened when it is first used, so that one out of reach harms only its own tables.
#[derive(Clone, Debug, Default)]
pub(crate) struct StorageConfiguration {
    given: BTreeMap<DiskName, Arc<Disk>>,
    declared: BTreeMap<DiskName, Declaration>,
    pub policies: BTreeMap<String, Arc<StoragePolicy>>,
    /// What relative paths start from.
    base: Option<PathBuf>,
    /// Of the default disk.
    pub keep_free_bytes: u64,
    pub move_pool_size: Option<u64>,
    /// By name, or those of `disk(...)` by their text. These may have had keys that are stored nowhere.
    opened: Arc<Mutex<BTreeMap<String, Arc<Disk>>>>,
}

fn options(disk: &Element) -> Result<Vec<(String, String)>> {
    let option = |option: &Element| match (option.name.as_str(), option.children.first()) {
        (_, None) => Ok((option.name.clone(), option.text.clone())),
        ("proxy", Some(first)) if option.children.iter().all(|child| child.name == "uri") => {
            Ok((option.name.clone(), first.text.clone()))
        }
        (name, Some(child)) => Err(error!(Unsupported, "<{}> inside <{name}> is not supported", child.name)),
    };
    disk.children.iter().map(option).collect()
}

/// With its `volume_priority`.
fn volume(element: &Element) -> Result<(Option<u64>, Volume)> {
    let (mut priority, mut volume) = (None, Volume::new(&element.name, [""; 0]));
    for Element { name, text, .. } in &element.children {
        match name.as_str() {
            "disk" => volume.disks.push(text.as_str().into()),
            "max_data_part_size_bytes" => volume.max_part_bytes = read(name, text)?,
            "prefer_not_to_merge" => volume.merges = !read::<bool>(name, text)?,
            "perform_ttl_move_on_insert" => volume.moves_on_insert = read(name, text)?,
            "volume_priority" => priority = Some(read(name, text)?),
            "load_balancing" if ["round_robin", "least_used"].contains(&text.to_lowercase().as_str()) => {
                volume.prefers_least_used = text.eq_ignore_ascii_case("least_used")
            }
            "load_balancing" => bail!(Invalid, "load_balancing is round_robin or least_used, not '{text}'"),
            // Free space is cheap to ask for, so it is never stale.
            "least_used_ttl_ms" if text.parse::<i64>().is_ok() => {}
            _ => bail!(
                Unsupported,
                "volume {}: the option {name} is unknown, or cannot be '{text}'",
                element.name
            ),
        }
    }
    Ok((priority, volume))
}

fn policy(element: &Element) -> Result<StoragePolicy> {
    let mut volumes = element.inside("volumes").map(volume).collect::<Result<Vec<_>>>()?;
    volumes.sort_by_key(|(priority, _)| priority.unwrap_or(u64::MAX));
    if volumes
        .iter()
        .zip(1..)
        .any(|((priority, _), expected)| priority.is_some_and(|given| given != expected))
    {
        bail!(Invalid, "volume_priority must run from 1 with no number missing or repeated");
    }
    let mut policy = StoragePolicy::new(volumes.into_iter().map(|(_, volume)| volume));
    for Element { name, text, .. } in &element.children {
        match name.as_str() {
            "volumes" => {}
            "move_factor" => {
                policy.move_factor =
                    text.parse().map_err(|_| error!(Invalid, "move_factor is a number, not '{text}'"))?
            }
            _ => bail!(Unsupported, "the option {name} is unknown"),
        }
    }
    Ok(policy)
}

impl StorageConfiguration {
    pub fn add_disk(&mut self, name: DiskName, disk: Disk) {
        self.given.insert(name, Arc::new(disk));
    }

    /// For a database whose relative paths start from `base`, with what `file` declares.
    pub fn of_database(&self, base: Option<&Path>, file: Option<&Path>) -> Result<Self> {
        let mut new = Self { base: base.map(Path::to_owned), opened: Arc::default(), ..self.clone() };
        if let Some(file) = file {
            let root = Element::read(file, "storage_configuration")?;
            new.declare(&root)
                .map_err(|error| error.at(format_args!("configuration file {}", file.display())))?;
        }
        Ok(new)
    }

    /// Where `file` says that the database is.
    pub fn database_path(file: &Path) -> Result<Option<PathBuf>> {
        let path = Element::read(file, "path")?.children.into_iter().find(|child| child.name == "path");
        Ok(path.filter(|path| !path.text.is_empty()).map(|path| path.text.into()))
    }

    fn declare(&mut self, root: &Element) -> Result<()> {
        let pool = root.children.iter().find(|child| child.name == "background_move_pool_size");
        self.move_pool_size = pool.map(|pool| read(&pool.name, &pool.text)).transpose()?;
        let sections = |name| {
            root.inside("storage_configuration")
                .filter(move |section| section.name == name)
                .flat_map(|section| &section.children)
        };
        for disk in sections("disks") {
            let mut declare = || {
                let (name, declared) =
                    (DiskName::from(disk.name.as_str()), Declaration::new(options(disk)?, None)?);
                if name.is_default() && (declared.kind != "local" || declared.text("path").is_some()) {
                    bail!(Invalid, "it is where the database is, so it takes only keep_free_space_bytes");
                } else if name.is_default() {
                    self.keep_free_bytes = declared.value("keep_free_space_bytes")?.unwrap_or(0);
                } else if self.given.contains_key(&name) || self.declared.insert(name, declared).is_some() {
                    bail!(Invalid, "it is declared twice");
                }
                Ok::<_, Error>(())
            };
            declare().map_err(|error| error.at(format_args!("disk '{}'", disk.name)))?;
        }
        for element in sections("policies") {
            let declared = policy(element)
                .map_err(|error| error.at(format_args!("storage policy '{}'", element.name)))?;
            if self.policies.insert(element.name.clone(), Arc::new(declared)).is_some() {
                bail!(Invalid, "storage policy '{}': it is declared twice", element.name);
            }
            self.policy(&element.name)?;
        }
        Ok(())
    }

    pub fn has_disk(&self, name: &DiskName) -> bool {
        name.is_default() || self.given.contains_key(name) || self.declared.contains_key(name)
    }

    pub fn policy(&self, name: &str) -> Result<Arc<StoragePolicy>> {
        match self.policies.get(name) {
            Some(policy) => {
                policy
                    .check(|disk| self.has_disk(disk))
                    .map_err(|error| error.at(format_args!("storage policy '{name}'")))?;
                Ok(Arc::clone(policy))
            }
            None if name == "default" => Ok(Arc::new(StoragePolicy::of_disk(&DiskName::default()))),
            None => {
                Err(error!(Invalid, "the configuration has no storage policy '{name}'")
                    .named("UNKNOWN_POLICY"))
            }
        }
    }

    /// Each disk, with its declaration unless it was given as it is.
    pub fn disks(&self) -> Vec<(DiskName, Option<&Declaration>)> {
        let mut all: BTreeMap<_, _> = self.given.keys().map(|name| (name.clone(), None)).collect();
        all.extend(self.declared.iter().map(|(name, declared)| (name.clone(), Some(declared))));
        all.into_iter().collect()
    }

    pub fn base(&self) -> Option<&Path> {
        self.base.as_deref()
    }

    /// The disk called `name`. One from `disk(...)` comes with its declaration.
    pub fn disk(&self, name: &DiskName, inline: Option<&Declaration>) -> Result<Arc<Disk>> {
        let key = inline.map_or_else(|| name.to_string(), |declared| format!("{declared:?}"));
        if let Some(disk) = self
            .given
            .get(name)
            .filter(|_| inline.is_none())
            .cloned()
            .or_else(|| self.opened.lock().get(&key).cloned())
        {
            return Ok(disk);
        }
        let missing = || error!(Invalid, "the configuration has no disk '{name}'").named("UNKNOWN_DISK");
        let declared = inline.or(self.declared.get(name)).ok_or_else(missing)?;
        let disk = self.open(declared).map_err(|error| error.at(format_args!("disk '{name}'")))?;
        Ok(Arc::clone(self.opened.lock().entry(key).or_insert(Arc::new(disk))))
    }

    /// For this process, `declared` is `disk` from now on, with or without its secrets.
    pub fn remember(&self, declared: &Declaration, disk: Arc<Disk>) {
        self.opened.lock().insert(format!("{declared:?}"), disk);
    }

    /// If it has no secrets, it borrows those of the configured disk whose endpoint it lies under.
    pub fn open(&self, declared: &Declaration) -> Result<Disk> {
        if declared.kind == "cache" {
            return self.open_cache(declared);
        }
        let (place, hidden) = (declared.place(None), declared.hidden());
        let lenders =
            self.declared.values().filter(|other| other.kind == declared.kind && other.has_secrets());
        let lender = lenders
            .filter(|other| place.starts_with(&other.place(None)))
            .max_by_key(|other| other.place(None).len());
        if declared.has_secrets() && hidden.is_empty() {
            return declared.open(self.base());
        }
        if let Some(name) = hidden.iter().find(|name| {
            lender.is_none() && (name.contains("encryption") || ["proxy", "header"].contains(name))
        }) {
            bail!(
                Invalid,
                "its {name} is not stored: configure a disk with the endpoint {place} that has it"
            );
        }
        declared.with_secrets_of(lender).open(self.base()).map_err(|error| match hidden.is_empty() {
            true => error,
            false => error.at(format_args!(
                "its {} are not stored, and no configured disk with its endpoint has them",
                hidden.join(" and ")
            )),
        })
    }

    fn open_cache(&self, declared: &Declaration) -> Result<Disk> {
        let under = match &declared.inner {
            Some(inner) => self.open(inner)?,
            None => {
                let name = DiskName::from(declared.required("disk")?);
                if self.declared.get(&name).is_some_and(|under| under.kind == "cache") {
                    bail!(Unsupported, "a cache cannot lie over the cache '{name}'");
                }
                Arc::unwrap_or_clone(self.disk(&name, None)?)
            }
        };
        let folder = declared.text("path").map(|_| PathBuf::from(declared.place(self.base())));
        let cache = FileCache::open(folder.as_deref(), read("max_size", declared.required("max_size")?)?)?;
        Ok(Disk {
            cache: Some(Arc::new(cache)),
            is_read_only: under.is_read_only || declared.is_read_only()?,
            ..under
        })
    }
}
