//! The catalog's state, the edits that change it, and the rules for those edits.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rpds::RedBlackTreeMapSync;

use super::TableName;
use super::name::SYSTEM_DATABASE;
use super::name::SYSTEM_TABLES;
use crate::error::{Error, Result, bail, error};
use crate::functions;
use crate::repair::Finding;
use crate::storage::{Commit, Millis, Place, Remnant, State, UniqueId};
use crate::syntax::{Expression, Lambda, Lambdas};

pub(crate) const DEFAULT_DATABASE: &str = "default";

#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    /// Names the table's folder, so that a rename moves nothing.
    pub id: UniqueId,
    pub is_detached: bool,
}

pub(super) type Tables = RedBlackTreeMapSync<String, Entry>;

#[derive(Clone, Debug)]
pub(crate) struct Catalog {
    pub(super) databases: RedBlackTreeMapSync<String, Tables>,
    /// The tables whose parts are yet to be deleted, and when each was dropped.
    pub(super) dropped: RedBlackTreeMapSync<UniqueId, Millis>,
    /// The same for those whose logs are all that is left. A log turns away whoever still has it open.
    pub(super) emptied: RedBlackTreeMapSync<UniqueId, Millis>,
    /// A table that was made before this, and has no name, never gets one.
    pub(super) horizon: Millis,
    /// The source of each materialized view, so that an insert need not open every table to find them.
    pub(super) feeds: RedBlackTreeMapSync<UniqueId, TableName>,
    pub functions: Lambdas,
}

#[derive(Clone, Debug)]
pub(crate) enum Change {
    CreateDatabase(String),
    RemoveDatabase(String),
    Put(TableName, Entry),
    Remove(TableName),
    /// The table has lost its name for good.
    Discard(UniqueId),
    /// Its parts have been deleted.
    Forget(UniqueId),
    Horizon(Millis),
    /// The view follows the inserts into the table of this name.
    Feed(UniqueId, TableName),
    /// Without a function it drops the one of that name.
    Function(String, Option<Lambda>),
}

impl Change {
    pub(super) fn discarded(&self) -> Option<UniqueId> {
        if let Self::Discard(id) = self { Some(*id) } else { None }
    }

    pub(super) fn detached(&self) -> Option<UniqueId> {
        if let Self::Put(_, Entry { id, is_detached: true }) = self { Some(*id) } else { None }
    }
}

impl Default for Catalog {
    fn default() -> Self {
        let databases = [(DEFAULT_DATABASE.into(), Tables::default())].into_iter().collect();
        Self {
            databases,
            dropped: Default::default(),
            emptied: Default::default(),
            horizon: Millis::default(),
            feeds: Default::default(),
            functions: Default::default(),
        }
    }
}

impl State for Catalog {
    type Edit = Vec<Change>;
    const KIND: &str = "catalog";
    const REPAIR: &str = "SYSTEM REPAIR DATABASE";
    const OPENS_DAMAGED: bool = true;

    fn apply(&mut self, edit: &Vec<Change>, commit: Commit) -> Result<()> {
        if commit.number == 1 {
            self.horizon = commit.time - UNNAMED_AGE;
        }
        edit.iter().try_for_each(|change| self.change(change, commit.time))
    }

    fn size(&self) -> usize {
        self.databases.values().map(Tables::size).sum::<usize>() + self.dropped.size() + self.emptied.size()
    }

    fn is_ahead_of(&self, limit: Millis) -> bool {
        self.horizon > limit || self.dropped.values().any(|dropped| *dropped > limit)
    }

    fn rewind(&mut self, now: Millis) {
        self.horizon = self.horizon.min(now);
        for times in [&mut self.dropped, &mut self.emptied] {
            *times = times.iter().map(|(id, time)| (*id, now.min(*time))).collect();
        }
    }
}

fn unknown_database(name: &str) -> Error {
    error!(NotFound, "there is no database {name}").named("UNKNOWN_DATABASE")
}

impl Catalog {
    pub(super) fn change(&mut self, change: &Change, now: Millis) -> Result<()> {
        match change {
            Change::CreateDatabase(name) => self.databases.insert_mut(name.clone(), Tables::default()),
            Change::RemoveDatabase(name) => _ = self.databases.remove_mut(name),
            Change::Put(name, entry) => self.tables_mut(name)?.insert_mut(name.table.clone(), *entry),
            Change::Remove(name) => _ = self.tables_mut(name)?.remove_mut(&name.table),
            Change::Discard(id) => {
                self.feeds.remove_mut(id);
                self.dropped.insert_mut(*id, now);
            }
            Change::Function(name, Some(function)) => {
                _ = Arc::make_mut(&mut self.functions).insert(name.clone(), function.clone())
            }
            Change::Function(name, None) => _ = Arc::make_mut(&mut self.functions).remove(name),
            Change::Feed(view, source) => self.feeds.insert_mut(*view, source.clone()),
            Change::Forget(id) => {
                self.dropped.remove_mut(id);
                self.emptied.insert_mut(*id, now);
            }
            Change::Horizon(horizon) => {
                self.horizon = self.horizon.max(*horizon);
                self.emptied = self
                    .emptied
                    .iter()
                    .filter(|(_, time)| *time >= horizon)
                    .map(|(id, time)| (*id, *time))
                    .collect();
            }
        }
        Ok(())
    }

    fn tables_mut(&mut self, name: &TableName) -> Result<&mut Tables> {
        self.databases.get_mut(&name.database).ok_or_else(|| unknown_database(&name.database))
    }

    /// In order, with `system`.
    pub fn database_names(&self) -> Vec<String> {
        let mut names: Vec<String> = self.databases.keys().cloned().chain([SYSTEM_DATABASE.into()]).collect();
        names.sort();
        names
    }

    fn tables(&self, database: &str) -> Result<&Tables> {
        if database.is_empty() {
            bail!(Invalid, "a temporary table cannot be renamed, detached or attached");
        }
        if database == SYSTEM_DATABASE {
            bail!(Invalid, "the system database can only be read, with SELECT");
        }
        self.databases.get(database).ok_or_else(|| unknown_database(database))
    }

    /// In order, without the detached ones.
    pub fn table_names(&self, database: &str) -> Result<Vec<String>> {
        if database == SYSTEM_DATABASE {
            return Ok(SYSTEM_TABLES.map(String::from).into());
        }
        Ok(self
            .tables(database)?
            .iter()
            .filter(|(_, entry)| !entry.is_detached)
            .map(|(name, _)| name.clone())
            .collect())
    }

    pub(super) fn detached_names<'a>(&'a self, database: &'a str) -> impl Iterator<Item = TableName> {
        let tables = self.databases.get(database).into_iter().flatten();
        tables.filter(|(_, entry)| entry.is_detached).map(move |(name, _)| TableName::new(database, name))
    }

    /// Every attached table.
    pub fn all_tables(&self) -> Vec<TableName> {
        let names = |database| {
            self.table_names(database).into_iter().flatten().map(move |table| TableName::new(database, table))
        };
        self.databases.keys().map(String::as_str).flat_map(names).collect()
    }

    pub(super) fn attached_ids(&self) -> Vec<UniqueId> {
        self.databases
            .values()
            .flat_map(Tables::values)
            .filter(|entry| !entry.is_detached)
            .map(|entry| entry.id)
            .collect()
    }

    pub(super) fn ids(&self) -> BTreeSet<UniqueId> {
        self.databases
            .values()
            .flat_map(Tables::values)
            .map(|entry| entry.id)
            .chain(self.dropped.keys().chain(self.emptied.keys()).copied())
            .collect()
    }

    /// The attached views that follow the table `id`, from the oldest.
    pub fn followers(&self, id: UniqueId) -> Vec<TableName> {
        let views = self.feeds.iter().filter(|(_, source)| self.attached(source).ok() == Some(id));
        views.filter_map(|(view, _)| self.name_of(*view).filter(|name| self.attached(name).is_ok())).collect()
    }

    pub(super) fn name_of(&self, id: UniqueId) -> Option<TableName> {
        self.databases.iter().find_map(|(database, tables)| {
            tables.iter().find(|(_, entry)| entry.id == id).map(|(table, _)| TableName::new(database, table))
        })
    }

    /// The catalog after the edits that are left of a damaged log. What those that are lost did is made up for.
    pub(super) fn salvaged(
        mut self,
        remnants: Vec<Remnant<Vec<Change>>>,
        _: &mut Vec<Finding>,
    ) -> Result<Self> {
        for Remnant { edit, commit, place, .. } in remnants {
            if self.horizon == Millis::default() {
                self.horizon = commit.time - UNNAMED_AGE;
            }
            // A table that a stray edit created is found by its folder.
            for change in edit.iter().filter(|_| place != Place::Stray) {
                let mut implied = vec![];
                if let Change::Put(_, Entry { id, .. }) | Change::Discard(id) = change {
                    implied.extend(self.name_of(*id).map(Change::Remove));
                }
                if let Change::Put(name, _) | Change::Remove(name) = change
                    && !self.databases.contains_key(&name.database)
                {
                    implied.push(Change::CreateDatabase(name.database.clone()));
                }
                implied.iter().chain([change]).try_for_each(|change| self.change(change, commit.time))?;
            }
        }
        Ok(self)
    }

    pub fn entry(&self, name: &TableName) -> Result<Entry> {
        let missing = || error!(NotFound, "there is no table {name}").named("UNKNOWN_TABLE");
        self.tables(&name.database)?.get(&name.table).copied().ok_or_else(missing)
    }

    pub fn attached(&self, name: &TableName) -> Result<UniqueId> {
        match self.entry(name)? {
            Entry { id, is_detached: false } => Ok(id),
            _ => {
                Err(error!(NotFound, "table {name} is detached: run ATTACH TABLE first")
                    .named("UNKNOWN_TABLE"))
            }
        }
    }

    pub fn check_free(&self, name: &TableName) -> Result<()> {
        let Some(entry) = self.tables(&name.database)?.get(&name.table) else { return Ok(()) };
        let note = if entry.is_detached { ", though it is detached" } else { "" };
        Err(error!(AlreadyExists, "table {name} already exists{note}").named("TABLE_ALREADY_EXISTS"))
    }

    pub(super) fn check_new(&self, id: UniqueId) -> Result<()> {
        if id.created < self.horizon {
            bail!(Aborted, "the table took so long to create that its objects may have been collected");
        }
        if self.name_of(id).is_some() {
            bail!(Aborted, "SYSTEM REPAIR DATABASE has taken the table for a lost one, and named it");
        }
        Ok(())
    }

    pub fn create_function(&self, name: &str, function: &Lambda, replaces: bool) -> Result<Vec<Change>> {
        if functions::is_reserved(name) {
            bail!(Invalid, "{name} is a built-in function");
        }
        if !replaces && self.functions.contains_key(name) {
            bail!(AlreadyExists, "the function {name} already exists");
        }
        if function
            .body
            .nodes()
            .iter()
            .any(|node| matches!(node, Expression::Call(called, _) if called == name))
        {
            bail!(Invalid, "the function {name} cannot call itself");
        }
        Ok(vec![Change::Function(name.into(), Some(function.clone()))])
    }

    pub fn drop_function(&self, name: &str) -> Result<Vec<Change>> {
        if !self.functions.contains_key(name) {
            bail!(NotFound, "CREATE FUNCTION has made no function {name}");
        }
        Ok(vec![Change::Function(name.into(), None)])
    }

    pub fn create_database(&self, name: &str) -> Result<Vec<Change>> {
        if name == SYSTEM_DATABASE || self.databases.contains_key(name) {
            return Err(
                error!(AlreadyExists, "database {name} already exists").named("DATABASE_ALREADY_EXISTS")
            );
        }
        Ok(vec![Change::CreateDatabase(name.into())])
    }

    pub fn drop_database(&self, name: &str) -> Result<Vec<Change>> {
        if name == DEFAULT_DATABASE {
            bail!(Invalid, "the default database cannot be dropped");
        }
        let discards = self.tables(name)?.values().map(|entry| Change::Discard(entry.id));
        Ok(discards.chain([Change::RemoveDatabase(name.into())]).collect())
    }

    pub fn create_table(&self, name: &TableName, id: UniqueId, replaces: bool) -> Result<Vec<Change>> {
        let put = Change::Put(name.clone(), Entry { id, is_detached: false });
        match self.attached(name) {
            Ok(old) if replaces => Ok(vec![Change::Discard(old), put]),
            _ => self.check_free(name).map(|()| vec![put]),
        }
    }

    pub fn drop_table(&self, name: &TableName) -> Result<Vec<Change>> {
        Ok(vec![Change::Remove(name.clone()), Change::Discard(self.attached(name)?)])
    }

    pub fn detach(&self, name: &TableName) -> Result<Vec<Change>> {
        Ok(vec![Change::Put(name.clone(), Entry { id: self.attached(name)?, is_detached: true })])
    }

    pub fn attach(&self, name: &TableName) -> Result<Vec<Change>> {
        match self.entry(name)? {
            Entry { id, is_detached: true } => {
                Ok(vec![Change::Put(name.clone(), Entry { id, is_detached: false })])
            }
            _ => self.check_free(name).map(|()| vec![]),
        }
    }

    pub fn exchange(&self, [a, b]: &[TableName; 2]) -> Result<Vec<Change>> {
        let put = |name: &TableName, other| {
            Ok(Change::Put(name.clone(), Entry { id: self.attached(other)?, is_detached: false }))
        };
        [put(a, b), put(b, a)].into_iter().collect()
    }

    /// Each rename sees those before it.
    pub fn rename(&self, renames: &[(TableName, TableName)]) -> Result<Vec<Change>> {
        let (mut catalog, mut changes) = (self.clone(), vec![]);
        for (from, to) in renames {
            let steps = [
                vec![Change::Remove(from.clone())],
                catalog.create_table(to, catalog.attached(from)?, false)?,
            ]
            .concat();
            steps.iter().try_for_each(|step| catalog.change(step, Millis::default()))?;
            changes.extend(steps);
        }
        if let Some(source) =
            self.feeds.values().find(|source| self.entry(source).is_ok() && catalog.entry(source).is_err())
        {
            bail!(
                Invalid,
                "a materialized view reads {source} by that name: drop the view, or give the name to another table in the same statement"
            );
        }
        Ok(changes)
    }
}

/// How long a `CREATE TABLE ... AS SELECT` may take.
pub(super) const UNNAMED_AGE: Duration = Duration::from_secs(7 * 24 * 3600);
