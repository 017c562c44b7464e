//! Where a table's log and parts are: in the database, or with `table_disk` on a disk that others share.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::merge_tree::Table;
use crate::engine::merge_tree::manifest::TableLog;
use crate::environment::Environment;
use crate::error::Result;
use crate::schema::TableSettings;
use crate::storage::Location;
use crate::syntax::Literal;

#[derive(Debug)]
pub(super) struct Home {
    pub location: Location,
    pub log: Arc<TableLog>,
    pub link: Vec<(String, Literal)>,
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
