//! Runs a statement.

mod alter;
mod backup;
mod create;
mod engine;
mod insert;
mod kill;
mod optimize;
mod partitions;
mod registered;
mod repair;
mod rows;
mod show;
mod views;

use std::io::Read;

use datafusion::logical_expr::LogicalPlan;

use super::execution::Execution;
use super::parse::{CatalogChange, Statement};
use super::plan::Slice;
use super::registered::table_out_of_reach;
use crate::catalog::{Catalog, Change};
use crate::engine::merge_tree::merge::Optimize;
use crate::error::{ErrorKind, Result, bail};
use crate::schema::EngineKind;

/// `outcome`, unless it is the very failure that `IF [NOT] EXISTS` excuses.
fn excusing<T: Default>(outcome: Result<T>, is_lenient: bool, kind: ErrorKind) -> Result<T> {
    outcome.or_else(|error| if is_lenient && error.kind() == kind { Ok(T::default()) } else { Err(error) })
}

impl Execution<'_> {
    /// Gives the plan of the statement's rows, if it is of a kind that has any.
    pub async fn run(
        &self,
        statement: Statement<'_>,
        input: Option<Box<dyn Read + Send>>,
    ) -> Result<Option<LogicalPlan>> {
        self.access.check(&statement)?;
        if let Some(name) = statement.changed_table().filter(|name| self.registered_table(name).is_some()) {
            return Err(table_out_of_reach(&name.table));
        }
        match statement {
            Statement::Select(query) => {
                let slice = Slice {
                    offset: self.settings.sql.offset,
                    count: Some(self.settings.sql.limit).filter(|rows| *rows > 0),
                };
                return slice.of(self.plan_answer(&query).await?).map(Some);
            }
            Statement::Explain { query, runs } => return self.explain(&query, runs).await.map(Some),
            Statement::Show(show) => return self.show(show).await.map(Some),
            Statement::Repair(table) => return self.repair(table).await.map(Some),
            Statement::Kill(chosen, mode) => return show::plan_of(self.kill(&chosen, mode).await?).map(Some),
            Statement::Backup { subject, place, restores } => {
                return Box::pin(self.backup(&subject, place, restores)).await.map(Some);
            }
            Statement::Rewind(table, as_of) => Box::pin(self.rewind(&table, &as_of)).await?,
            // A statement is in the log as soon as it has ended.
            Statement::FlushLogs => {}
            Statement::Insert { table, columns, rows } if let Some(foreign) = self.foreign_table(&table) => {
                Box::pin(self.insert_registered(&table.table, foreign, columns, rows, input)).await?
            }
            Statement::Insert { table, columns, rows } => self.insert(&table, columns, rows, input).await?,
            Statement::CreateTable(table) => {
                let is_materialized = table.view.as_ref().is_some_and(|view| view.is_materialized);
                self.storing(table.view.is_some(), is_materialized).create_table(*table).await?
            }
            Statement::Alter { table, alter } => {
                // A Memory table changes with no commit.
                if !self.rows_of(&table).await.is_ok_and(|table| table.parts().is_some()) {
                    self.process.iter().for_each(|process| process.may_write());
                }
                self.alter(&table, alter).await?
            }
            Statement::ModifyQuery { view, query, sql } => {
                self.storing(true, true).modify_query(&view, &query, sql).await?
            }
            Statement::Parts { table, commands } => self.change_parts(&table, commands).await?,
            Statement::Catalog { change: CatalogChange::DropTable(name), is_lenient, .. }
                if name.is_temporary() =>
            {
                excusing(self.table(&name).await.map(drop), is_lenient, ErrorKind::NotFound)?;
                self.session.temporary.lock().remove(&name.table);
            }
            Statement::Catalog { change, is_lenient, is_sync } => {
                if let CatalogChange::CreateFunction { function, .. } = &change {
                    self.session.registered.lock().check_unused(&function.body)?;
                }
                if let CatalogChange::DropView(name) = &change
                    && self.table(name).await.is_ok_and(|table| table.definition().view.is_none())
                {
                    bail!(Invalid, "{name} is not a view: use DROP TABLE");
                }
                self.database.alter(is_sync, |catalog| changes(catalog, &change, is_lenient)).await?;
            }
            Statement::Truncate { table, is_lenient } => {
                let truncate = async {
                    let rows = self.rows_of(&table).await?;
                    if let EngineKind::Merge { .. } = rows.definition().engine {
                        bail!(Invalid, "{table} is a Merge table, which has no rows of its own");
                    }
                    rows.delete_all().await
                };
                excusing(truncate.await, is_lenient, ErrorKind::NotFound)?;
            }
            Statement::Optimize { table, partition, is_final, cleans_up, deduplicate } => {
                self.optimize(
                    &table,
                    partition,
                    Optimize { rewrites_lone_parts: is_final, cleans_up, ..Optimize::default() },
                    deduplicate,
                )
                .await?
            }
            Statement::Switch { table, switch, is_on } => self.switch(table, switch, is_on).await?,
            Statement::Sync(table) => _ = self.database.latest_table(&table).await?,
            Statement::Use(database) => {
                self.database.latest_state().await?.table_names(&database)?;
                *self.session.current_database.lock() = database;
            }
            Statement::Set(changes) => {
                let mut settings = self.session.settings.lock();
                *settings = settings.with(&changes)?;
            }
        }
        Ok(None)
    }
}

fn changes(catalog: &Catalog, change: &CatalogChange, is_lenient: bool) -> Result<Vec<Change>> {
    let (changes, excused) = match change {
        CatalogChange::CreateDatabase(name) => (catalog.create_database(name), ErrorKind::AlreadyExists),
        CatalogChange::Attach(name) => (catalog.attach(name), ErrorKind::AlreadyExists),
        CatalogChange::DropDatabase(name) => (catalog.drop_database(name), ErrorKind::NotFound),
        CatalogChange::DropTable(name) | CatalogChange::DropView(name) => {
            (catalog.drop_table(name), ErrorKind::NotFound)
        }
        CatalogChange::Detach(name) => (catalog.detach(name), ErrorKind::NotFound),
        CatalogChange::CreateFunction { name, function, replaces } => {
            (catalog.create_function(name, function, *replaces), ErrorKind::AlreadyExists)
        }
        CatalogChange::DropFunction(name) => (catalog.drop_function(name), ErrorKind::NotFound),
        CatalogChange::Exchange(names) => (catalog.exchange(names), ErrorKind::NotFound),
        CatalogChange::Rename(renames) => (catalog.rename(renames), ErrorKind::NotFound),
    };
    excusing(changes, is_lenient, excused)
}
