//! Views: making them, reading them, and feeding the materialized ones.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{ObjectName, Query, SetExpr, TableFactor};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::{Execution, excusing};
use crate::catalog::{Catalog, Change, Database, MAX_VIEW_DEPTH, PlansViews, TableName};
use crate::engine::merge_tree::admitted;
use crate::engine::{AnyTable, Modifiers, Null, Transformation};
use crate::error::{ErrorKind, Result, bail, error};
use crate::functions::Operand;
use crate::schema::{Column, Columns, Definition, EngineKind, Merging, ViewQuery};
use crate::sql::parse::{CreateTable, Engine};
use crate::sql::query::{columns_of, inline_ctes, reference, structure_of};
use crate::syntax::Cursor;
use crate::types::is_convertible;

/// The table that a materialized view follows: the leftmost.
fn source_of(query: &Query) -> Result<&ObjectName> {
    let first = match &*query.body {
        SetExpr::Select(select) => select.from.first().map(|from| &from.relation),
        SetExpr::Query(inner) => return source_of(inner),
        _ => None,
    };
    match first {
        Some(TableFactor::Table { name, args: None, .. }) => Ok(name),
        Some(TableFactor::Derived { subquery, .. }) => source_of(subquery),
        _ => bail!(Unsupported, "a materialized view needs one SELECT whose FROM starts with a table"),
    }
}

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
    /// What the query of `view` runs with.
    fn inside(&self, view: &ViewQuery) -> Result<Self> {
        if self.view_depth >= MAX_VIEW_DEPTH {
            bail!(Invalid, "views read each other in a circle, or more than {MAX_VIEW_DEPTH} deep");
        }
        Ok(Self {
            current_database: view.database.clone(),
            temporary: Default::default(),
            view_depth: self.view_depth + 1,
            ..self.clone()
        })
    }

    fn plan_view<'a>(&'a self, view: &'a ViewQuery) -> BoxFuture<'a, Result<LogicalPlan>> {
        async move {
            let catalog = self.database.state().await?;
            self.inside(view)?
                .plan(*Cursor::parse(&view.sql, |cursor| {
                    cursor.lambdas = Arc::clone(&catalog.functions);
                    cursor.query()
                })?)
                .await
        }
        .boxed()
    }

    /// The rows of a view that has none of its own, in the columns that it was made with.
    pub(in crate::sql) async fn read_view(
        &self,
        definition: &Definition,
        view: &ViewQuery,
        modifiers: Modifiers,
    ) -> Result<Arc<dyn TableProvider>> {
        let plan = match (&view.target, !modifiers.is_empty()) {
            (Some(target), _) => {
                let rows = self.pinned(self.table(&target.into()).await?.view().showing(|_| true)).await?;
                LogicalPlanBuilder::scan(
                    "target",
                    provider_as_source(Arc::new(self.modified(rows, modifiers)?)),
                    None,
                )?
                .build()?
            }
            (None, true) => bail!(Invalid, "a view takes no FINAL or SAMPLE: put that in its query"),
            (None, _) => self.plan_view(view).await?,
        };
        let column = |column: &Column| {
            let found = plan
                .schema()
                .qualified_field_with_unqualified_name(&column.name)
                .map_err(|_| error!(Invalid, "its rows have no column {}", column.name))?;
            Ok(Operand::from_expr(Expr::Column(found.into()), plan.schema())?
                .cast(&column.of())?
                .into_value(plan.schema())?
                .alias(&column.name))
        };
        let columns = definition.columns.iter().map(column).collect::<Result<Vec<_>>>()?;
        Ok(Arc::new(ViewTable::new(LogicalPlanBuilder::from(plan).project(columns)?.build()?, None)))
    }

    /// The columns `names` of a materialized view's query. A `*` may have come to mean more.
    async fn view_rows(&self, view: &ViewQuery, names: &[String]) -> Result<LogicalPlan> {
        let plan = self.plan_view(view).await?;
        let columns: Vec<_> = plan
            .schema()
            .columns()
            .into_iter()
            .filter(|column| names.contains(&column.name))
            .map(Expr::Column)
            .collect();
        Ok(LogicalPlanBuilder::from(plan).project(columns)?.build()?)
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
                Arc::new(Definition { merging: Merging::Ordinary, ..new.clone() }),
                self.database.0.environment.clone(),
            )?;
            let execution = Self { inserted: Some((name.clone(), AnyTable::Null(rows))), ..self.clone() };
            let names: Vec<_> = view.definition().columns.iter().map(|column| column.name.clone()).collect();
            let plan = execution.view_rows(&view.definition().view.clone().unwrap_or_default(), &names).await;
            plan.and_then(|plan| matched(&plan, target.definition()).map(drop)).map_err(|error| {
                error.at(format_args!("this would break the materialized view {follower}"))
            })?;
        }
        Ok(())
    }

    async fn source_name(&self, mut query: Query, database: &str) -> Result<[String; 2]> {
        inline_ctes(&mut query)?;
        let source = reference(source_of(&query)?)?;
        let source = TableName::new(source.schema().unwrap_or(database), source.table());
        if self.table(&source).await?.definition().is_view_without_rows() {
            bail!(Invalid, "{source} is a view without rows of its own: read the table behind it");
        }
        Ok([source.database, source.table])
    }

    pub(super) async fn modify_query(&self, name: &TableName, query: Query, sql: String) -> Result<()> {
        let (table, target) = (self.database.latest_table(name).await?, self.rows_of(name).await?);
        let Some(old) = table.definition().view.clone().filter(|view| view.source.is_some()) else {
            bail!(Invalid, "{name} is not a materialized view")
        };
        let view = ViewQuery { sql, database: self.current_database.clone(), ..old };
        if Some(self.source_name(query, &view.database).await?) != view.source {
            bail!(Unsupported, "MODIFY QUERY cannot change a view's source: use CREATE OR REPLACE");
        }
        let mut new = Definition { view: Some(view.clone()), ..table.definition().clone() };
        let columns = matched(&self.plan_view(&view).await?, target.definition())?;
        if view.target.is_some() {
            new.columns = Columns::new(
                columns.into_iter().map(|column| Column::new(&column.name, Some(column.of()))).collect(),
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
        let plan = self.plan_view(&stored).await?;
        if view.is_materialized {
            stored.source = Some(self.source_name(*query, &self.current_database).await?);
        }
        let inferred = || columns_of(&plan);
        let base = Definition {
            columns: Columns::new(columns.unwrap_or_else(inferred))?,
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
                    Ok(Column::new(&column.name, Some(table.definition().columns.find(&column.name)?.of())))
                });
                definition.columns = Columns::new(shown.collect::<Result<_>>()?)?;
            }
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
                let execution = Execution {
                    inserted: view.source.as_ref().map(|source| (source.into(), rows)),
                    ..Execution::new(session, &vec![], Default::default())?
                };
                let plan = execution.view_rows(view, names).await?;
                let columns = matched(&plan, target.definition())?;
                execution.selected(plan, &columns).await
            })
        })
    }

    fn view_table(&self, name: &TableName) -> BoxFuture<'static, Result<Arc<dyn TableProvider>>> {
        let (session, name) = (self.session(), name.clone());
        Box::pin(async move {
            let execution =
                Execution { snapshots: None, ..Execution::new(&session, &vec![], Default::default())? };
            let table = execution.table(&name).await?;
            match &table.definition().view {
                Some(view) => execution.read_view(table.definition(), view, Modifiers::default()).await,
                None => Ok(table.provider()),
            }
        })
    }
}
