//! Makes views, and feeds the materialized ones.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::datasource::ViewTable;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use futures::future::BoxFuture;

use super::excusing;
use crate::catalog::{Catalog, Change, Database, PlansViews, TableName};
use crate::engine::merge_tree::admitted;
use crate::engine::{AnyTable, Modifiers, Null, Transformation};
use crate::error::{ErrorKind, Result, bail};
use crate::sql::execution::Execution;

use crate::schema::{Column, Columns, Definition, EngineKind, Merging, ViewQuery};
use crate::sql::analyze::{positions_in, source_of};
use crate::sql::parameters::Parameters;
use crate::sql::parse::{CreateTable, Engine};
use crate::sql::plan::{columns_of, project, structure_of};
use crate::syntax::tree::Query;
use crate::types::is_convertible;

/// The columns of `target` that the columns of `plan` go to, by name.
fn matched<'a>(plan: &LogicalPlan, target: &'a Definition) -> Result<Vec<&'a Column>> {
    let structure = structure_of(plan);
    let columns = target
        .columns
        .to_insert(Some(structure.iter().map(|(name, _)| name)))
        .map_err(|error| error.at("the view's target"))?;
    match structure.iter().zip(&columns).find(|((_, from), to)| !is_convertible(from, &to.of())) {
        Some(((name, from), to)) => bail!(Invalid, "column {name}: cannot convert {from} to {}", to.of()),
        None => Ok(columns),
    }
}

impl Execution<'_> {
    /// The columns `names` of a materialized view's query. A `*` may have come to mean more.
    async fn view_rows(&self, view: &ViewQuery, names: &[String]) -> Result<LogicalPlan> {
        let plan = self.plan_view(view, Parameters::default()).await?;
        let positions = positions_in(&plan, &Vec::from_iter(names.iter().map(String::as_str)));
        let found = positions.into_iter().zip(names).filter_map(|(position, name)| Some((position?, name)));
        let columns = Vec::from_iter(
            found.map(|(at, name)| Expr::Column(plan.schema().qualified_field(at).into()).alias(name)),
        );
        project(plan, columns)
    }

    /// Refuses a definition of `table` under which one of its materialized views would fail every insert.
    pub(super) async fn check_views(
        &self,
        name: &TableName,
        table: &AnyTable,
        new: &Definition,
    ) -> Result<()> {
        if name.is_temporary() || new.columns == table.definition().columns {
            return Ok(());
        }
        let catalog = self.database.state().await?;
        for follower in catalog.followers(catalog.attached(name)?) {
            let (view, target) = (self.table(&follower).await?, self.rows_of(&follower).await?);
            let rows = Null::with(
                Arc::new(Definition { merging: Merging::Ordinary, unique_key: vec![], ..new.clone() }),
                self.database.0.environment.clone(),
            )?;
            let execution = self.clone().inserting(Some(name.clone()), AnyTable::Null(rows));
            let names: Vec<_> = view.definition().columns.iter().map(|column| column.name.clone()).collect();
            let plan = execution.view_rows(&view.definition().view.clone().unwrap_or_default(), &names).await;
            plan.and_then(|plan| matched(&plan, target.definition()).map(drop)).map_err(|error| {
                error.at(format_args!("this would break the materialized view {follower}"))
            })?;
        }
        Ok(())
    }

    async fn source_name(&self, query: &Query) -> Result<[String; 2]> {
        let source = self.inside(&self.current_database).table_name(source_of(query)?)?;
        if self.table(&source).await?.definition().is_view_without_rows() {
            bail!(Invalid, "{source} is a view without rows of its own: read the table behind it");
        }
        Ok([source.database, source.table])
    }

    pub(super) async fn modify_query(&self, name: &TableName, query: &Query, sql: String) -> Result<()> {
        let (table, target) = (self.database.latest_table(name).await?, self.rows_of(name).await?);
        let Some(old) = table.definition().view.clone().filter(|view| view.source.is_some()) else {
            bail!(Invalid, "{name} is not a materialized view")
        };
        let view = ViewQuery { sql, database: self.current_database.clone(), ..old };
        if Some(self.source_name(query).await?) != view.source {
            bail!(Unsupported, "MODIFY QUERY cannot change a view's source: use CREATE OR REPLACE");
        }
        let mut new = Definition { view: Some(view.clone()), ..table.definition().clone() };
        let columns = matched(&self.plan_view(&view, Parameters::default()).await?, target.definition())?;
        if view.target.is_some() {
            new.columns = Columns::new(
                columns.into_iter().map(|column| Column::of_result(&column.name, column.of())).collect(),
            )?;
        }
        self.database.redefine(name, &table, Arc::new(new), &[]).await
    }

    pub(super) async fn create_view(&self, statement: CreateTable) -> Result<()> {
        let CreateTable {
            name,
            replaces,
            is_lenient,
            columns,
            engine,
            comment,
            query: Some((query, populates)),
            view: Some(view),
            ..
        } = statement
        else {
            bail!(Invalid, "a view needs AS SELECT");
        };
        let names = |name: &TableName| [name.database.clone(), name.table.clone()];
        let mut stored = ViewQuery {
            sql: view.sql,
            database: self.current_database.clone(),
            source: None,
            target: view.target.as_ref().map(names),
        };
        // What a view with parameters gives is not known before they are.
        let plan = match view.has_parameters {
            true => LogicalPlanBuilder::empty(false).build()?,
            false => self.plan_view(&stored, Parameters::default()).await?,
        };
        if view.is_materialized {
            stored.source = Some(self.source_name(&query).await?);
        }
        let columns = columns.unwrap_or_else(|| columns_of(&plan));
        let base = Definition {
            columns: if columns.is_empty() && view.has_parameters {
                Columns::default()
            } else {
                Columns::new(columns)?
            },
            comment: comment.unwrap_or_default(),
            ..Definition::default()
        };
        let mut definition = match (stored.has_engine(), engine == Engine::default() && !populates) {
            (true, _) => {
                admitted(self.with_engine(base, engine, false)?, &self.database.0.environment).await?
            }
            (false, true) => Definition { engine: EngineKind::Null, ..base },
            (false, false) => {
                bail!(Invalid, "only a materialized view without TO takes an engine or POPULATE")
            }
        };
        match &view.target {
            Some(target) => {
                let table = self.table(target).await?;
                if table.definition().is_view_without_rows() || stored.source == stored.target {
                    bail!(Invalid, "the target {target} must be a table, and not the view's own source");
                }
                matched(&plan, table.definition())?;
                // It shows the target's rows, so its columns have the target's types.
                let shown = definition.columns.iter().map(|column| {
                    Ok(Column::of_result(&column.name, table.definition().columns.find(&column.name)?.of()))
                });
                definition.columns = Columns::new(shown.collect::<Result<_>>()?)?;
            }
            None if view.has_parameters => {}
            None => _ = matched(&plan, &definition)?,
        }
        let source = stored.source.as_ref().map(TableName::from);
        definition.view = Some(stored);
        definition.check()?;
        let fill = async |table: AnyTable| {
            if populates {
                let columns = matched(&plan, table.definition())?;
                table.insert(self.counted(self.selected(plan.clone(), &columns).await?)).await?;
            }
            Ok(())
        };
        let decide = |catalog: &Catalog, id| {
            let changes = catalog.create_table(&name, id, replaces).map(|changes| {
                changes.into_iter().chain(source.clone().map(|source| Change::Feed(id, source))).collect()
            });
            excusing(changes, is_lenient, ErrorKind::AlreadyExists)
        };
        self.database.create_table(&definition, fill, decide).await
    }
}

impl PlansViews for Database {
    fn transformation(&self, view: &Definition, source: AnyTable, target: AnyTable) -> Transformation {
        let shared = Arc::new((
            self.session(),
            view.view.clone().unwrap_or_default(),
            view.columns.iter().map(|column| column.name.clone()).collect::<Vec<_>>(),
            source,
            target,
        ));
        Box::new(move |rows| {
            let shared = Arc::clone(&shared);
            Box::pin(async move {
                let (session, view, names, source, target) = &*shared;
                let rows = AnyTable::Null(Null::showing(&*source.view().storage, rows)?);
                let execution = Execution::new(session, &[], Default::default())?
                    .inserting(view.source.as_ref().map(Into::into), rows);
                let plan = execution.view_rows(view, names).await?;
                let columns = matched(&plan, target.definition())?;
                execution.selected(plan, &columns).await
            })
        })
    }

    fn view_table(&self, name: &TableName) -> BoxFuture<'static, Result<Arc<dyn TableProvider>>> {
        let (session, name) = (self.session(), name.clone());
        Box::pin(async move {
            let execution = Execution::new(&session, &[], Default::default())?.without_snapshots();
            let table = execution.table(&name).await?;
            match &table.definition().view {
                Some(view) => {
                    let rows = execution.read_view(
                        table.definition(),
                        view,
                        Modifiers::default(),
                        Parameters::default(),
                    );
                    Ok(Arc::new(ViewTable::new(rows.await?, None)) as _)
                }
                None => Ok(table.provider()),
            }
        })
    }
}
