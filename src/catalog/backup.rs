//! `BACKUP` and `RESTORE`. A backup is a database, so both copy tables from one catalog to another.
//!
//! New tables get their names last, in one commit. So a copy that is cut short shows nothing of them.

use std::sync::Arc;

use futures::future::BoxFuture;
use object_store::PutMode;

use super::database::Database;
use super::garbage;
use super::name::TableName;
use super::state::{Catalog, Change};
use crate::engine::AnyTable;
use crate::engine::merge_tree::history::{Copied, copy_table, is_copy_of, original_definition, portable};
use crate::engine::merge_tree::manifest::{self, Manifest};
use crate::engine::merge_tree::{Table, check_policy};
use crate::environment::Environment;
use crate::error::{ErrorKind, Result, bail};
use crate::schema::{Definition, EngineKind};
use crate::storage::{Disk, Durability, Location, UniqueId, envelope};
use crate::syntax::Lambda;

/// The object that tells a backup from a database that is in use.
const MARKER: &str = "backup";

/// What is copied.
#[derive(Clone, Debug)]
pub(crate) enum Subject {
    /// With the name that its copy gets.
    Table(TableName, TableName),
    Database(String),
}

#[derive(Default)]
pub(crate) struct Report {
    pub tables: u64,
    pub copied: Copied,
    pub warnings: Vec<String>,
}

/// One table on its way.
struct Item {
    name: TableName,
    definition: Arc<Definition>,
    /// If it keeps its rows in parts.
    parts: Option<Arc<Table>>,
}

fn has_parts(definition: &Definition) -> bool {
    definition.engine == EngineKind::MergeTree || definition.engine.is_log()
}

/// What the backup of one table of `subject` leaves out.
fn omission(subject: &Subject, name: &TableName, table: &AnyTable) -> Option<String> {
    let definition = table.definition();
    let has_rows_elsewhere =
        matches!(definition.engine, EngineKind::Buffer { .. }) || definition.is_view_without_rows();
    let what = match table.parts() {
        Some(parts) if !parts.table.link.is_empty() => {
            "is on its table_disk, and will be restored to the default disk"
        }
        None if definition.engine == EngineKind::Memory => {
            "is a Memory table, so the backup has its columns and none of its rows"
        }
        None if has_rows_elsewhere && matches!(subject, Subject::Table(..)) => {
            "keeps its rows in other tables, which need backups of their own"
        }
        _ => return None,
    };
    Some(format!("{name} {what}"))
}

/// What restored `items` need, and the catalog `own` has otherwise than the `backup` had.
fn mismatches(subject: &Subject, items: &[Item], backup: &Catalog, own: &Catalog) -> Vec<String> {
    let functions =
        subject.functions(backup).filter(|(name, function)| own.functions.get(*name) != Some(function));
    let lacking = |item: &Item| {
        let target = TableName::from(item.definition.view.as_ref()?.target.as_ref()?);
        own.entry(&target)
            .is_err()
            .then(|| format!("inserts into the source of {} fail until there is a table {target}", item.name))
    };
    functions
        .map(|(name, _)| format!("the function {name} differs from the backup's, and stays as it is"))
        .chain(items.iter().filter_map(lacking))
        .collect()
}

impl Subject {
    /// Each table's name in `catalog`, and that of its copy.
    fn tables(&self, catalog: &Catalog) -> Result<Vec<(TableName, TableName)>> {
        Ok(match self {
            Self::Table(name, copy) => vec![(name.clone(), copy.clone())],
            Self::Database(database) => {
                let names =
                    catalog.table_names(database)?.into_iter().map(|table| TableName::new(database, table));
                names.map(|name| (name.clone(), name)).collect()
            }
        })
    }

    /// Those of `catalog` that go with it, since views may call them.
    fn functions<'a>(&self, catalog: &'a Catalog) -> impl Iterator<Item = (&'a String, &'a Lambda)> {
        let is_database = matches!(self, Self::Database(_));
        catalog.functions.iter().filter(move |_| is_database)
    }

    fn database(&self) -> &str {
        match self {
            Self::Table(_, copy) => &copy.database,
            Self::Database(name) => name,
        }
    }
}

/// The changes that give `tables` their names. In a backup, they replace what is there.
fn naming(
    catalog: &Catalog,
    subject: &Subject,
    tables: &[(&Item, UniqueId)],
    from: &Catalog,
    is_backup: bool,
) -> Result<Vec<Change>> {
    let (mut changes, mut catalog) =
        (catalog.create_database(subject.database()).unwrap_or_default(), catalog.clone());
    changes.iter().try_for_each(|change| catalog.change(change, Default::default()))?;
    for (item, id) in tables {
        if catalog.attached(&item.name).ok() != Some(*id) {
            catalog.check_new(*id)?;
            changes.extend(catalog.create_table(&item.name, *id, is_backup)?);
        }
        let source = item.definition.view.as_ref().and_then(|view| view.source.as_ref());
        changes.extend(source.map(|source| Change::Feed(*id, source.into())));
    }
    if let (Subject::Database(database), true) = (subject, is_backup) {
        for name in catalog.table_names(database)?.into_iter().map(|table| TableName::new(database, table)) {
            // A table that is only detached keeps its copy.
            if from.entry(&name).is_err() {
                changes.extend(catalog.drop_table(&name)?);
            }
        }
    }
    let wanted =
        subject.functions(from).filter(|(name, _)| is_backup || !catalog.functions.contains_key(*name));
    changes.extend(wanted.map(|(name, function)| Change::Function(name.clone(), Some(function.clone()))));
    Ok(changes)
}

impl Database {
    /// The disk that the database itself is on.
    pub(crate) fn own_disk(&self) -> &Arc<Disk> {
        &self.0.tables.disk
    }

    async fn open_backup(&self, disk: Disk, is_read_only: bool) -> Result<(Self, Location)> {
        let root = Location::root(Arc::new(disk.clone()));
        let environment = Environment { is_read_only, ..self.0.environment.clone() };
        Ok((Self::builder().environment(environment).open_on(disk).await?, root))
    }

    /// Copies `subject` to `disk`, which is empty or has an earlier backup.
    pub(crate) fn backup<'a>(&'a self, subject: &'a Subject, disk: Disk) -> BoxFuture<'a, Result<Report>> {
        Box::pin(async move {
            let (catalog, mut items, mut warnings) = (self.latest_state().await?, vec![], vec![]);
            if let Subject::Database(database) = subject {
                warnings.extend(
                    catalog
                        .detached_names(database)
                        .map(|name| format!("{name} is detached, so it is not backed up")),
                );
            }
            for (name, copy) in subject.tables(&catalog)? {
                let table = self.latest_table(&name).await?;
                if let Some(feeders) = table.view().storage.feeders() {
                    feeders.drain().await?;
                }
                warnings.extend(omission(subject, &name, &table));
                let parts = table.parts().map(|parts| Arc::clone(&parts.table));
                items.push(Item { name: copy, definition: Arc::new(portable(table.definition())), parts });
            }
            let (backup, root) = self.open_backup(disk, false).await?;
            if root.get(MARKER).await?.is_none() {
                if backup.0.log.version() > 0 {
                    bail!(AlreadyExists, "'{}' has a database that is no backup", root.address());
                }
                root.put(MARKER, envelope::seal(MARKER, &())?, PutMode::Overwrite, Durability::Synced)
                    .await?;
            } else if root.folder("tables").address() == self.0.tables.address()
                && !root.disk.address.is_empty()
            {
                bail!(Invalid, "a database cannot be its own backup");
            }
            let report = backup.take_in(subject, &items, &catalog, true).await?;
            backup.close().await.map(|()| Report { warnings, ..report })
        })
    }

    /// Makes the tables of `subject` from the backup on `disk`.
    pub(crate) fn restore<'a>(&'a self, subject: &'a Subject, disk: Disk) -> BoxFuture<'a, Result<Report>> {
        Box::pin(async move {
            let (backup, root) = self.open_backup(disk, true).await?;
            let in_backup =
                |error: crate::Error| error.at(format_args!("the backup in '{}'", root.address()));
            let (catalog, own) =
                (backup.latest_state().await.map_err(in_backup)?, self.latest_state().await?);
            let tables = subject.tables(&catalog).map_err(in_backup)?;
            if backup.0.log.version() == 0 || tables.is_empty() {
                bail!(
                    NotFound,
                    "'{}' has no finished backup with tables of {}",
                    root.address(),
                    subject.database()
                );
            }
            let (mut items, mut warnings) = (vec![], vec![]);
            for (name, copy) in tables {
                if let Err(error) = own.check_free(&copy)
                    && error.kind() != ErrorKind::NotFound
                {
                    return Err(error.advising("drop it, or restore the table AS another"));
                }
                let home = backup
                    .home(catalog.attached(&name).map_err(in_backup)?, None)
                    .await
                    .map_err(in_backup)?;
                let mut definition = home.log.state().current_definition().map_err(in_backup)?;
                let parts = has_parts(&definition)
                    .then(|| home.table(backup.0.environment.clone()).map(Arc::new))
                    .transpose()?;
                if let Some(parts) = &parts {
                    let original = original_definition(parts).await?;
                    match check_policy(&original, None, &self.0.environment) {
                        Ok(()) => definition = original,
                        Err(cause) => warnings.push(format!(
                            "{copy} is restored to the default disk, with no TTL that moves parts: {cause}"
                        )),
                    }
                }
                items.push(Item { name: copy, definition, parts });
            }
            let report = self
                .take_in(subject, &items, &catalog, false)
                .await
                .map_err(|error| if error.kind() == ErrorKind::Corrupt { in_backup(error) } else { error })?;
            warnings.extend(mismatches(subject, &items, &catalog, &self.0.log.state()));
            Ok(Report { warnings, ..report })
        })
    }

    /// Makes copies of `items`. If it `is_backup`, it brings those that it has up to date.
    async fn take_in(
        &self,
        subject: &Subject,
        items: &[Item],
        from: &Catalog,
        is_backup: bool,
    ) -> Result<Report> {
        self.0.log.prepare().await?;
        let (mut tables, mut report) = (vec![], Report { tables: items.len() as u64, ..Report::default() });
        let copy = async {
            for item in items {
                let earlier = if is_backup { self.earlier_copy(item).await? } else { None };
                let id = earlier.unwrap_or_else(|| self.0.log.unique_id(self.0.log.state().horizon));
                tables.push((item, id));
                let Copied { files, bytes } = self
                    .fill(id, item, is_backup)
                    .await
                    .map_err(|error| error.at(format_args!("table {}", item.name)))?;
                report.copied =
                    Copied { files: report.copied.files + files, bytes: report.copied.bytes + bytes };
            }
            self.alter(false, |catalog| naming(catalog, subject, &tables, from, is_backup)).await
        };
        let outcome = copy.await;
        if outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::CommitUnknown) {
            let named = self.0.log.state().ids();
            for (_, id) in Vec::from_iter(tables.iter().filter(|(_, id)| !named.contains(id))) {
                garbage::erase(self, *id).await.unwrap_or_else(
                    |error| tracing::warn!(%error, "an unfinished copy is left to be collected"),
                );
            }
        }
        outcome.map(|()| report)
    }

    /// The table that has the name of `item`, if it can become that.
    async fn earlier_copy(&self, item: &Item) -> Result<Option<UniqueId>> {
        let Ok(id) = self.0.log.state().attached(&item.name) else { return Ok(None) };
        if let Some(source) = &item.parts {
            return Ok(is_copy_of(&self.location(id), source).await?.then_some(id));
        }
        let earlier = self.home(id, None).await?.log.state().definition.clone();
        let is_alike =
            |own: &Definition| (&own.engine, &own.view) == (&item.definition.engine, &item.definition.view);
        Ok(earlier.filter(|own| is_alike(own)).map(|_| id))
    }

    async fn fill(&self, id: UniqueId, item: &Item, is_backup: bool) -> Result<Copied> {
        let home = self.home(id, Some(&item.definition)).await?;
        let Some(source) = &item.parts else {
            let alter = |state: &Manifest| {
                let is_same = state.current_definition()? == item.definition;
                Ok((!is_same).then(|| vec![manifest::Change::Alter(Arc::clone(&item.definition))]))
            };
            return home.log.commit(Durability::Synced, alter).await.map(|_| Copied::default());
        };
        let table = Arc::new(home.table(self.0.environment.clone())?);
        table.add_disks().await?;
        copy_table(source, &table, is_backup).await
    }
}
