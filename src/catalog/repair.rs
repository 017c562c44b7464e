//! `SYSTEM REPAIR DATABASE` and `SYSTEM REPAIR TABLE`.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::database::Database;
use super::state::Entry;
use super::{Catalog, Change, DEFAULT_DATABASE, TableName};
use crate::engine::merge_tree::manifest::TableLog;
use crate::engine::merge_tree::repair::{repair_log, repair_parts};
use crate::error::{ErrorKind, Result};
use crate::repair::Finding;
use crate::storage::{Durability, Location, UniqueId};

impl Database {
    /// Makes the catalog and every attached table open again, as `SYSTEM REPAIR DATABASE` does.
    ///
    /// It keeps all that can be proved, sets the rest aside, deletes nothing, and says what it found.
    pub async fn repair(&self) -> Result<Vec<Finding>> {
        self.repair_all().await
    }

    fn repair_all(&self) -> BoxFuture<'_, Result<Vec<Finding>>> {
        Box::pin(async move {
            let mut findings = self.0.log.repair(&self.0.tables.folder("aside"), Catalog::salvaged).await?;
            findings.extend(self.name_lost_tables().await?);
            for name in self.latest_state().await?.all_tables() {
                match self.repair_named(&name).await {
                    Ok(found) => findings.extend(found),
                    Err(error) if error.kind() == ErrorKind::Corrupt => {
                        findings.push(Finding { table: name.to_string(), ..Finding::lost(error.to_string()) })
                    }
                    Err(error) => return Err(error),
                }
            }
            Ok(findings)
        })
    }

    /// As [`Self::repair`], for the table called `name` alone.
    pub async fn repair_table(&self, name: &str) -> Result<Vec<Finding>> {
        self.repair_named(&TableName::parse(name, DEFAULT_DATABASE)?).await
    }

    pub(crate) fn repair_named<'a>(&'a self, name: &'a TableName) -> BoxFuture<'a, Result<Vec<Finding>>> {
        Box::pin(async move {
            let id = self.latest_state().await?.attached(name)?;
            let repair = async {
                let (log, mut findings) = self.repair_logs(id).await?;
                log.check_exists()?;
                let Some(definition) = log.state().definition.clone() else {
                    self.alter(false, |catalog| catalog.drop_table(name)).await?;
                    return Ok(vec![Finding::mended(
                        "its own log says that it was dropped, and now the catalog does too",
                    )]);
                };
                if let Some(source) = definition.view.as_ref().and_then(|view| view.source.as_ref()) {
                    let feed = |catalog: &Catalog| {
                        Ok((!catalog.feeds.contains_key(&id)).then(|| vec![Change::Feed(id, source.into())]))
                    };
                    if self.0.log.commit(Durability::Synced, feed).await? {
                        findings.push(Finding::lost(
                            "the view had stopped following its source, and follows it again",
                        ));
                    }
                }
                if let Some(parts) = self.latest_table(name).await?.parts() {
                    let has_lost = findings.iter().any(|finding| finding.is_loss);
                    findings.extend(repair_parts(&parts.table, has_lost).await?);
                }
                Ok::<_, crate::Error>(findings)
            };
            let findings = repair.await.map_err(|error| error.at(format_args!("table {name}")))?;
            Ok(findings.into_iter().map(|finding| Finding { table: name.to_string(), ..finding }).collect())
        })
    }

    /// The log that lists the table's parts, and what was found.
    async fn repair_logs(&self, id: UniqueId) -> Result<(Arc<TableLog>, Vec<Finding>)> {
        let (open, mut findings) = (self.open_log(id).await, vec![]);
        // A table that is open may know edits that the store has lost.
        let log_at = |table: &Location| {
            let unread =
                || Arc::new(TableLog::unread(table.folder("log"), self.0.environment.machine.clone()));
            open.clone().filter(|open| open.is_at(&table.folder("log"))).unwrap_or_else(unread)
        };
        let mut log = log_at(&self.location(id));
        findings.extend(repair_log(&self.location(id), &log).await?);
        if let Some((_, shared)) = self.table_disk(&log.state().definition.clone().unwrap_or_default())? {
            log = log_at(&shared);
            findings.extend(repair_log(&shared, &log).await?);
        }
        Ok((log, findings))
    }

    /// The edit that named such a table is lost, or its `CREATE` never ended. In a week it would be collected.
    async fn name_lost_tables(&self) -> Result<Vec<Finding>> {
        let (known, mut findings) = (self.latest_state().await?.ids(), vec![]);
        let (_, folders) = self.0.tables.list().await?;
        for id in folders.iter().filter_map(|folder| folder.parse().ok()).filter(|id| !known.contains(id)) {
            let is_live = match self.repair_logs(id).await {
                Err(error) if error.kind() == ErrorKind::Corrupt => true,
                repaired => repaired?.0.state().definition.is_some(),
            };
            let name = TableName::new(DEFAULT_DATABASE, format!("recovered_{id}"));
            let put = |catalog: &Catalog| {
                Ok((!catalog.ids().contains(&id))
                    .then(|| vec![Change::Put(name.clone(), Entry { id, is_detached: true })]))
            };
            if is_live && self.0.log.commit(Durability::Synced, put).await? {
                let message = format!("this table had no name: to see it, run ATTACH TABLE {name}");
                findings.push(Finding { table: name.to_string(), ..Finding::lost(message) });
            }
        }
        Ok(findings)
    }
}
