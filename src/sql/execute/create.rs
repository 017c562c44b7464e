//! `CREATE TABLE`.

use std::sync::Arc;

use super::excusing;
use crate::catalog::{Catalog, TableName};
use crate::engine::AnyTable;
use crate::engine::memory::Memory;
use crate::engine::merge_tree::admitted;
use crate::error::{ErrorKind, Result, bail, error};
use crate::schema::{Columns, Definition, EngineKind};
use crate::sql::execution::Execution;
use crate::sql::parse::CreateTable;
use crate::sql::plan::columns_of;
use crate::syntax::{Expression, Literal};

impl Execution<'_> {
    pub(super) async fn create_table(&self, table: CreateTable) -> Result<()> {
        // This spares running a query whose table cannot be made. The commit checks again.
        if let Err(error) = self.check_name(&table.name, table.replaces).await {
            return excusing(Err(error), table.is_lenient, ErrorKind::AlreadyExists);
        }
        if table.view.is_some() {
            return self.create_view(table).await;
        }
        let CreateTable { name, replaces, is_lenient, columns, like, mut engine, comment, query, .. } = table;
        let columns = match columns {
            None if like.is_none() => self.merged_columns(&engine).await?,
            given => given,
        };
        let like = match like {
            None if columns.is_none() && query.is_none() => self.destination_of(&engine)?,
            given => given,
        };
        let mut base = match &like {
            Some(like) => match self.table(like).await?.definition().clone() {
                view if view.is_view_without_rows() => {
                    if let EngineKind::Merge { database, pattern } = view.engine {
                        engine.name.get_or_insert((
                            "Merge".into(),
                            [database, pattern].map(|text| Expression::Literal(Literal::String(text))).into(),
                        ));
                    }
                    Definition { columns: view.columns, ..Definition::default() }
                }
                table => Definition { view: None, ..table },
            },
            None => Definition::default(),
        };
        let plan = match query {
            Some((query, has_rows)) => {
                let given = columns.as_deref().unwrap_or(&base.columns).iter();
                let given = Vec::from_iter(given.filter(|column| column.is_ordinary()));
                Some((self.plan_for(&query, &given).await?, has_rows))
            }
            None => None,
        };
        let from_query = plan.as_ref().filter(|_| like.is_none()).map(|(plan, _)| columns_of(plan));
        if let Some(columns) = columns.or(from_query) {
            base.columns = Columns::new(columns)?;
        } else if like.is_none() {
            bail!(Invalid, "a table needs a list of columns, or AS and a table or a query to take them from");
        }
        base.comment = comment.unwrap_or(base.comment);
        if name.is_temporary() {
            engine.name.get_or_insert_with(|| (EngineKind::Memory.name(), vec![]));
        }
        let definition =
            admitted(self.with_engine(base, engine, like.is_some())?, &self.database.0.environment).await?;
        definition.check()?;
        if definition.is_view_without_rows() && plan.is_some() {
            bail!(Invalid, "a Merge table has no rows of its own, so it takes no AS SELECT");
        }

        let fill = async |table: AnyTable| match plan {
            Some((plan, true)) => {
                let columns = table.definition().columns.to_insert(None::<&[String]>)?;
                table.insert(self.counted(self.selected(plan, &columns).await?)).await.map(drop)
            }
            _ => Ok(()),
        };
        if name.is_temporary() {
            if definition.engine != EngineKind::Memory {
                bail!(Unsupported, "a temporary table can only be a Memory table");
            }
            let table = Memory::with(Arc::new(definition), self.database.0.environment.clone())?;
            fill(AnyTable::Memory(Arc::clone(&table))).await?;
            self.session.temporary.lock().insert(name.table, table);
            return Ok(());
        }
        let decide = |catalog: &Catalog, id| {
            excusing(catalog.create_table(&name, id, replaces), is_lenient, ErrorKind::AlreadyExists)
        };
        self.database.create_table(&definition, fill, decide).await
    }

    async fn check_name(&self, name: &TableName, replaces: bool) -> Result<()> {
        if !name.is_temporary() {
            let catalog = self.database.latest_state().await?;
            return if replaces && catalog.attached(name).is_ok() {
                Ok(())
            } else {
                catalog.check_free(name)
            };
        }
        if !replaces && self.temporary.contains_key(&name.table) {
            return Err(error!(AlreadyExists, "the temporary table {name} already exists")
                .named("TABLE_ALREADY_EXISTS"));
        }
        Ok(())
    }
}
