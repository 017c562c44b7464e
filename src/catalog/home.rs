//! Where a table's log and parts are: in the database, or with `table_disk` on a disk that others share.

use std::sync::Arc;
use std::time::Duration;

use super::Database;
use crate::engine::merge_tree::manifest::{Manifest, TableLog};
use crate::engine::merge_tree::{Table, check_like};
use crate::environment::Environment;
use crate::error::{Result, bail};
use crate::schema::{Definition, TableSettings};
use crate::storage::{DiskName, Location, UniqueId};
use crate::syntax::Literal;

/// They say how this database reaches the table, so they stay out of the log that others read.
const LINK_SETTINGS: [&str; 3] = ["disk", "table_disk", "refresh_parts_interval"];

#[derive(Debug)]
pub(super) struct Home {
    location: Location,
    pub log: Arc<TableLog>,
    link: Vec<(String, Literal)>,
}

impl Home {
    pub fn table(&self, environment: Environment) -> Result<Table> {
        let mut table = Table::new(self.location.clone(), environment, Arc::clone(&self.log))?;
        let age = self
            .link
            .iter()
            .any(|(name, _)| name == "refresh_parts_interval")
            .then(|| TableSettings::new(&self.link));
        table.refresh_age =
            age.transpose()?.map(|settings| Duration::from_secs(settings.refresh_parts_interval));
        table.link.clone_from(&self.link);
        Ok(table)
    }
}

impl Database {
    /// The disk that has the table itself, with its place there, if the database's own log has only its definition.
    pub(super) fn table_disk(&self, definition: &Definition) -> Result<Option<(DiskName, Location)>> {
        let is_given = definition.settings.iter().any(|(name, _)| name == "table_disk");
        let settings = is_given.then(|| TableSettings::new(&definition.settings)).transpose()?;
        let disk =
            settings.filter(|settings| settings.table_disk).map(|settings| settings.disk()).transpose()?;
        let (Some(disk), environment) = (disk.flatten(), &self.0.environment) else { return Ok(None) };
        let location = Location::root(environment.storage.disk(&disk.name, disk.inline.as_ref())?);
        Ok(Some((disk.name, location.read_only_if(environment.is_read_only))))
    }

    /// Creates the table as `new`, unless it exists. One that is on its `table_disk` already must be like `new`.
    pub(super) async fn home(&self, id: UniqueId, new: Option<&Definition>) -> Result<Home> {
        let (location, environment) = (self.location(id), &self.0.environment);
        let log = Manifest::open_log(&location, environment, new).await?;
        let definition = log.state().definition.clone().unwrap_or_default();
        let Some((disk, shared_location)) = self.table_disk(&definition)? else {
            return Ok(Home { location, log, link: vec![] });
        };
        let (link, settings) =
            definition.settings.iter().cloned().partition(|(name, _)| LINK_SETTINGS.contains(&name.as_str()));
        let shared = new.map(|new| Definition { settings, ..new.clone() });
        let location = shared_location;
        let log = Manifest::open_log(
            &location,
            environment,
            shared.as_ref().filter(|_| !location.disk.is_read_only),
        )
        .await?;
        if log.state().definition.is_none() {
            location.check_readable()?;
            bail!(Invalid, "disk '{disk}' has no table at {}", location.address());
        }
        let home = Home { location, log, link };
        shared.map_or(Ok(()), |wanted| check_like(&home.table(environment.clone())?, wanted)).map(|()| home)
    }
}
