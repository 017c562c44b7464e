//! What a statement may do. A program's own may do anything, and those that come through the server have limits.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use url::Url;

use super::parse::Statement;
use crate::error::{Error, Result, bail, error};
use crate::format::read::{InputFile, find_files};
use crate::schema::{Alteration, DiskSetting, SettingsChange};
use crate::storage::Declaration;

#[derive(Clone, Debug, Default)]
pub(crate) struct Access {
    /// Why it cannot write, if it cannot.
    pub read_only: Option<&'static str>,
    /// `None` is everywhere.
    pub places: Option<Arc<Places>>,
}

/// What it can reach outside the database. The folders are absolute, and without links.
#[derive(Clone, Debug, Default)]
pub(crate) struct Places {
    pub files: Option<PathBuf>,
    pub backups: Option<PathBuf>,
    pub backup_disks: Vec<String>,
    pub disks: Option<PathBuf>,
    /// Each is `host`, `host:port` or, for a scheme other than HTTP's, `scheme://bucket`.
    pub hosts: Vec<String>,
}

pub(super) fn denied(why: impl std::fmt::Display) -> Error {
    error!(Invalid, "{why}").named("ACCESS_DENIED")
}

/// `path`, which may not exist yet, if it lies in the `folder` that the configuration's `element` gives.
fn inside(folder: Option<&PathBuf>, path: &Path, element: &str) -> Result<PathBuf> {
    let folder = folder.ok_or_else(|| denied(format_args!("the server's configuration has no {element}")))?;
    let whole = folder.join(path);
    let existing = whole.ancestors().find(|ancestor| ancestor.symlink_metadata().is_ok());
    let is_inside = whole.components().all(|component| component != Component::ParentDir)
        && existing
            .and_then(|existing| existing.canonicalize().ok())
            .is_some_and(|real| real.starts_with(folder));
    if is_inside {
        Ok(whole)
    } else {
        Err(denied(format_args!("{} is outside the server's {element}", path.display())))
    }
}

fn is_listed(url: &Url, hosts: &[String]) -> bool {
    let names = match (url.host_str(), url.port_or_known_default()) {
        (Some(host), Some(port)) if matches!(url.scheme(), "http" | "https") => {
            vec![host.into(), format!("{host}:{port}")]
        }
        (Some(_), _) => vec![url[..url::Position::AfterPort].into()],
        (None, _) => vec![],
    };
    names.iter().any(|name: &String| hosts.iter().any(|host| host.eq_ignore_ascii_case(name)))
}

impl Access {
    pub(super) fn check(&self, statement: &Statement) -> Result<()> {
        let settings = match statement {
            Statement::Select(_)
            | Statement::Explain { .. }
            | Statement::Show(_)
            | Statement::Use(_)
            | Statement::Set(_) => return Ok(()),
            Statement::CreateTable(table) => Vec::from_iter(table.engine.settings.iter().flatten()),
            Statement::Alter { alter, .. } => {
                let changes = alter.alterations.iter().filter_map(|alteration| match alteration {
                    Alteration::Settings(SettingsChange::Modify(changes)) => Some(changes),
                    _ => None,
                });
                changes.flatten().collect()
            }
            _ => vec![],
        };
        self.check_writable()?;
        for (_, disk) in settings.into_iter().filter(|(name, _)| name == "disk" && self.places.is_some()) {
            DiskSetting::parse(&disk.plain())?
                .inline
                .iter()
                .try_for_each(|declared| self.check_disk(declared))?;
        }
        Ok(())
    }

    fn check_writable(&self) -> Result<()> {
        self.read_only
            .map_or(Ok(()), |why| Err(error!(Invalid, "this statement writes, and {why}").named("READONLY")))
    }

    fn check_disk(&self, declared: &Declaration) -> Result<()> {
        let (Some(places), element) = (&self.places, "<custom_local_disks_base_directory>") else {
            return Ok(());
        };
        if let Some(name) = ["proxy", "service_account_path", "service_account_key", "connection_string"]
            .into_iter()
            .find(|name| declared.text(name).is_some())
        {
            return Err(denied(format_args!("a disk with {name} must be in the server's configuration")));
        }
        for path in declared.all("path").map(Path::new) {
            if inside(places.disks.as_ref(), path, element)? != path {
                return Err(denied(format_args!(
                    "a disk's path must be absolute, and in the server's {element}"
                )));
            }
        }
        let mut urls = declared.all("endpoint").chain(declared.all("storage_account_url")).peekable();
        if urls.peek().is_none() && declared.text("path").is_none() {
            return Err(denied("a disk that is declared through the server needs a path or an endpoint"));
        }
        urls.try_for_each(|url| self.check_url(url))?;
        declared.inner.iter().try_for_each(|inner| self.check_disk(inner))
    }

    /// Its error does not quote `url`, which may hold a secret.
    pub(super) fn check_url(&self, url: &str) -> Result<()> {
        match self
            .places
            .as_ref()
            .is_none_or(|places| Url::parse(url).is_ok_and(|url| is_listed(&url, &places.hosts)))
        {
            true => Ok(()),
            false => Err(denied("the URL's host is not in the server's <remote_url_allow_hosts>")),
        }
    }

    pub(super) fn find_files(&self, pattern: &str) -> Result<Vec<InputFile>> {
        let Some(places) = &self.places else { return find_files(pattern) };
        let allowed = |path: &Path| inside(places.files.as_ref(), path, "<user_files_path>");
        // A wildcard can lead outside too, and what lies there must not show, not even in an error.
        let mut files = find_files(&allowed(Path::new(pattern))?.to_string_lossy()).unwrap_or_default();
        files.retain(|file| allowed(&file.name()).is_ok());
        if files.is_empty() {
            bail!(Invalid, "there is no file '{pattern}'");
        }
        Ok(files)
    }

    /// Where `INTO OUTFILE path` writes.
    pub(super) fn new_file(&self, path: &Path) -> Result<PathBuf> {
        self.check_writable()?;
        self.places
            .as_ref()
            .map_or(Ok(path.into()), |places| inside(places.files.as_ref(), path, "<user_files_path>"))
    }

    pub(super) fn backup_folder(&self, path: &Path) -> Result<PathBuf> {
        self.places.as_ref().map_or(Ok(path.into()), |places| {
            inside(places.backups.as_ref(), path, "<backups><allowed_path>")
        })
    }

    pub(super) fn check_backup_disk(&self, name: &str) -> Result<()> {
        match self
            .places
            .as_ref()
            .is_none_or(|places| places.backup_disks.iter().any(|allowed| allowed == name))
        {
            true => Ok(()),
            false => {
                Err(denied(format_args!("the disk {name} is not among the server's <backups><allowed_disk>")))
            }
        }
    }
}
