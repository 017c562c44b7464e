//! What a name or a call after `FROM` stands for.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::Column;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use futures::FutureExt;

use super::analyzer::{Analyzer, Link, Role};
use super::information_schema;
use super::scope::{Entry, Scope, Visibility};
use crate::catalog::{TableName, system};
use crate::engine::provider::AsOf;
use crate::engine::{AnyTable, Modifiers, Sample};
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::format::Format;
use crate::format::read::InputFile;
use crate::functions::Operand;
use crate::schema::{Columns, EngineKind};
use crate::sql::execution::Execution;
use crate::sql::parameters::{Argument, Parameters};
use crate::sql::plan::{Source, scanned_field};
use crate::sql::registered::table_out_of_reach;
use crate::sql::table_functions;
use crate::storage::Millis;
use crate::syntax::suggesting;
use crate::syntax::tree::{self, Form, Node, Query, Table};
use crate::syntax::{Cursor, Name};
use crate::types::Overflow;

/// Rows, and the names of their columns.
pub(super) type Relation = (Source, Scope);

fn showing_ordinary(scope: Scope, columns: &Columns) -> Scope {
    scope.showing(|name| columns.find(name).is_ok_and(|column| column.is_ordinary()))
}

impl Analyzer<'_> {
    pub async fn table(&mut self, table: &Table, at: usize) -> Result<Relation> {
        let relation = self.unaliased(table, at).await.and_then(|(source, scope)| match &table.alias {
            Some(alias) => Ok((source, scope.renamed(alias, &table.columns)?)),
            None => Ok((source, scope)),
        });
        relation.map_err(|error| table.span.mark(error))
    }

    async fn unaliased(&mut self, table: &Table, at: usize) -> Result<Relation> {
        let sample = table.sample.as_ref().map(|[size, offset]| Sample::new(size, offset)).transpose()?;
        let (modifiers, alias) =
            (Modifiers { is_final: table.is_final, sample, ..Modifiers::default() }, table.alias.as_ref());
        let as_of = match &table.as_of {
            Some(as_of) => Some(self.as_of(as_of, at).boxed().await?),
            None => None,
        };
        match &table.source {
            tree::Source::Named(names)
                if let Some((owner, position)) = self.query_or_later(names, at).await? =>
            {
                if as_of.is_some() {
                    bail!(Invalid, "{} is a query, so it has no history", names[0]);
                }
                if !modifiers.is_empty() {
                    bail!(Invalid, "{} is a query, so it takes no FINAL or SAMPLE", names[0]);
                }
                let named = self.frames[owner].queries[position].clone();
                let plan = self.rows_of_named(owner, position).boxed().await?;
                let (source, scope) = self.of_plan(plan, vec![], alias.or(Some(&named.name)))?;
                Ok((source, scope.renamed(&named.name, &named.columns)?))
            }
            // The view would go on to read another table of that name, if there is one.
            tree::Source::Named(names)
                if self.execution.is_stored
                    && self.execution.view_depth == 1
                    && let [name] = &names[..]
                    && self.execution.session.has_registered(&name.text) =>
            {
                Err(table_out_of_reach(&name.text))
            }
            tree::Source::Named(names) if let Some(as_of) = as_of => {
                let name = self.execution.table_name(names)?;
                let past = async { self.execution.with_history(&name).await?.view.as_of(as_of).await };
                let rows = past.boxed().await.map_err(|error| error.at(format_args!("table {name}")))?;
                let all = Arc::new(self.execution.modified(rows.showing(|_| true), modifiers)?);
                Ok(self.of_provider(all, rows.schema.fields().len(), vec![name.database, name.table], alias))
            }
            tree::Source::Named(names) if modifiers.is_empty() && self.execution.means_file(names).await => {
                let rows =
                    self.execution.table_function("file", &[Operand::string(&names[0].text)]).boxed().await?;
                Ok(self.of_provider(rows, usize::MAX, vec![names[0].text.clone()], alias))
            }
            tree::Source::Named(names) => {
                self.stored(&self.execution.table_name(names)?, alias, modifiers, None, at).boxed().await
            }
            _ if !modifiers.is_empty() => {
                bail!(Unsupported, "FINAL and SAMPLE stand only after the name of a table")
            }
            tree::Source::Query(query) => {
                let plan = self.query(query, Link { frame: at, role: Role::Table }).await?.plan;
                self.of_plan(plan, vec![], alias)
            }
            tree::Source::Called(names, args) => self.called(names, args, alias, at).boxed().await,
            tree::Source::Joined(tables) => self.joined(tables, at).await,
        }
    }

    pub async fn as_of(&mut self, as_of: &tree::AsOf, at: usize) -> Result<AsOf> {
        if !as_of.is_time {
            let version = self.count(&as_of.value, at, "VERSION AS OF").await?;
            return version
                .map(AsOf::Version)
                .ok_or_else(|| error!(Invalid, "VERSION AS OF takes a number, and not NULL"));
        }
        let time = self.constant(&as_of.value, at, "TIMESTAMP AS OF").await?;
        let millis = match time.of.kind.is_time() || time.text().is_some() {
            true => {
                time.converted(&"Nullable(DateTime64(3))".parse()?, Overflow::Refuse)?.evaluated()?.integer()
            }
            false => None,
        };
        let misuse = || {
            as_of
                .value
                .span
                .mark(error!(Invalid, "TIMESTAMP AS OF takes a time, such as '2025-01-31 12:00:00'"))
        };
        Ok(AsOf::Time(Millis(millis.ok_or_else(misuse)?.try_into().unwrap_or(0))))
    }

    /// The frame whose `WITH` gives a query these `names`, and its position there.
    fn named_query(&self, names: &[Name], frame: usize) -> Option<(usize, usize)> {
        let [name] = names else { return None };
        let visible =
            |link: &Link| (link.frame, if let Role::Named(count) = link.role { count } else { usize::MAX });
        [(frame, usize::MAX)].into_iter().chain(self.links(frame).map(visible)).find_map(|(at, count)| {
            Some((
                at,
                self.frames[at].queries.iter().take(count).position(|named| named.name.text == name.text)?,
            ))
        })
    }

    /// As [`Self::named_query`]. A query that comes later in a `WITH` counts too, if no table has its name.
    pub async fn query_or_later(&self, names: &[Name], frame: usize) -> Result<Option<(usize, usize)>> {
        let later = |link: &Link| {
            let (Role::Named(visible), [name]) = (&link.role, names) else { return None };
            let position = self.frames[link.frame].queries.iter().position(|named| named.name == *name)?;
            (position > *visible).then_some((link.frame, position))
        };
        let (None, Some(later)) = (self.named_query(names, frame), self.links(frame).find_map(later)) else {
            return Ok(self.named_query(names, frame));
        };
        Ok(self.execution.lacks_table(&self.execution.table_name(names)?).await.then_some(later))
    }

    fn of_plan(&mut self, plan: LogicalPlan, name: Vec<String>, alias: Option<&Name>) -> Result<Relation> {
        let qualifier =
            self.qualifier(alias.map(|alias| &alias.text).or(name.last()).map_or("subquery", String::as_str));
        let plan = LogicalPlanBuilder::from(plan).alias(qualifier)?.build()?;
        let entries = (plan.schema().iter()).map(|(qualifier, field)| {
            Entry::new(field.name(), Visibility::Shown, Column::from((qualifier, field)), Arc::clone(field))
        });
        let scope = Scope::of_table(name, entries);
        Ok((Source::Query(plan), scope))
    }

    /// All but the first `shown` of its columns are hidden.
    fn of_provider(
        &mut self,
        table: Arc<dyn TableProvider>,
        shown: usize,
        name: Vec<String>,
        alias: Option<&Name>,
    ) -> Relation {
        let qualifier =
            self.qualifier(alias.map(|alias| &alias.text).or(name.last()).map_or("table", String::as_str));
        let schema = table.schema();
        let entries = schema.fields().iter().enumerate().map(|(position, field)| {
            let visibility = if position < shown { Visibility::Shown } else { Visibility::Hidden };
            Entry::new(
                field.name(),
                visibility,
                Column::new(Some(qualifier.clone()), field.name()),
                scanned_field(field),
            )
        });
        let scope = Scope::of_table(name, entries);
        (Source::Table(qualifier, table), scope)
    }

    pub fn scan(&mut self, name: &str, table: Arc<dyn TableProvider>) -> Result<LogicalPlan> {
        Ok(LogicalPlanBuilder::scan(self.qualifier(name), provider_as_source(table), None)?.build()?)
    }

    /// A table or a view of the catalog. Only a view takes `arguments`.
    async fn stored(
        &mut self,
        name: &TableName,
        alias: Option<&Name>,
        modifiers: Modifiers,
        arguments: Option<Parameters>,
        at: usize,
    ) -> Result<Relation> {
        let (execution, names) = (self.execution, vec![name.database.clone(), name.table.clone()]);
        if name.is_system() {
            if !modifiers.is_empty() || arguments.is_some() {
                bail!(Invalid, "a system table takes no FINAL, SAMPLE or arguments");
            }
            let table = match name.table.as_str() {
                "numbers" => execution.table_function("numbers", &[]).await?,
                "settings" => execution.settings.table()?,
                other => system::table(execution.database, other, execution.temporary_tables()).await?,
            };
            return Ok(self.of_provider(table, usize::MAX, names, alias));
        }
        if let Some(sql) = information_schema::query_of(name)
            && modifiers.is_empty()
            && execution.lacks_table(name).await
        {
            let query = Cursor::parse(&sql, Cursor::query)?;
            return self.of_plan(execution.inside(&name.database).plan(&query).await?, names, alias);
        }
        if let Some(table) = execution.foreign_table(name) {
            if !modifiers.is_empty() || arguments.is_some() {
                bail!(
                    Invalid,
                    "{name} is not one of ClickHouse's engines, so it takes no FINAL, SAMPLE or arguments"
                );
            }
            return Ok(self.of_provider(table, usize::MAX, names, alias));
        }
        let table = match execution.table(name).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Err(self.unknown_table(error, name, at).await);
            }
            table => table?,
        };
        let in_table = |error: Error| error.at(format_args!("table {name}"));
        self.check_readable(name, table.definition())?;
        if let EngineKind::Merge { database, pattern } = &table.definition().engine
            && modifiers.sample.is_none()
            && arguments.is_none()
        {
            let rows =
                execution.merged(database, pattern, Some(&table.definition().columns), modifiers.is_final);
            let (source, scope) = self.of_plan(rows.await.map_err(in_table)?, names, alias)?;
            return Ok((source, showing_ordinary(scope, &table.definition().columns)));
        } else if let Some(view) = table.definition().view.as_ref().filter(|view| !view.has_engine()) {
            let rows =
                execution.read_view(table.definition(), view, modifiers, arguments.unwrap_or_default());
            return self.of_plan(rows.await.map_err(in_table)?, names, alias);
        } else if arguments.is_some() {
            bail!(Invalid, "{name} is a table, so it takes no arguments");
        }
        let rows = execution.pinned(table.view().showing(|_| true)).await.map_err(in_table)?;
        let rows = Arc::new(execution.modified(rows, modifiers).map_err(in_table)?);
        Ok(self.of_provider(rows, table.view().schema().fields().len(), names, alias))
    }

    async fn unknown_table(&self, error: Error, name: &TableName, at: usize) -> Error {
        let stored =
            self.execution.database.state().await.and_then(|catalog| catalog.table_names(&name.database));
        let frames = [at].into_iter().chain(self.links(at).map(|link| link.frame));
        let named = frames.flat_map(|at| &self.frames[at].queries).map(|named| &named.name.text);
        let known = stored.iter().flatten().chain(self.execution.temporary.keys()).chain(named);
        suggesting(error, &name.table, known.map(String::as_str))
    }

    /// A table function, or a view with `name = value` for each of its parameters.
    async fn called(
        &mut self,
        names: &[Name],
        args: &[Node],
        alias: Option<&Name>,
        at: usize,
    ) -> Result<Relation> {
        let (function, name) = (Name::joined(names), self.execution.table_name(names)?);
        if table_functions::NAMES.iter().any(|known| known.eq_ignore_ascii_case(&function)) {
            let table = self.execution.table_function(&function, &self.constants(args, at).await?).await?;
            return Ok(self.of_provider(table, usize::MAX, vec![function], alias));
        }
        if function.eq_ignore_ascii_case("generateRandom") && self.execution.lacks_table(&name).await {
            let table = table_functions::generate_random(&self.constants(args, at).await?)?;
            return Ok(self.of_provider(table, usize::MAX, vec![function], alias));
        } else if function.eq_ignore_ascii_case("merge") && self.execution.lacks_table(&name).await {
            let args = self.constants(args, at).await?;
            let (database, pattern) = self.execution.merge_arguments(&args)?;
            let columns = Columns::new(self.execution.columns_to_merge(&database, &pattern).await?)?;
            let rows = self.execution.merged(&database, &pattern, Some(&columns), false).await?;
            let (source, scope) = self.of_plan(rows, vec![function], alias)?;
            return Ok((source, showing_ordinary(scope, &columns)));
        } else if self.execution.lacks_table(&name).await {
            let error = error!(
                Unsupported,
                "the table function {function} is not supported: use numbers, values, file, s3, merge, generateRandom or table_changes"
            );
            return Err(self
                .unknown_table(suggesting(error, &function, table_functions::NAMES), &name, at)
                .await);
        }
        let mut arguments = Parameters::default();
        for arg in args {
            let Some((parameter, value)) = arg.as_call().and_then(|call| match call {
                ("equals", [parameter, value]) => Some((parameter.as_name()?, value)),
                _ => None,
            }) else {
                return Err(arg.span.mark(error!(Invalid, "a view takes its arguments as name = value")));
            };
            arguments.set(&parameter.text, Argument::Value(self.constant(value, at, "a view").await?));
        }
        self.stored(&name, alias, Modifiers::default(), Some(arguments), at).await
    }

    /// A bare word that means nothing, such as a format's name, is a string.
    async fn constants(&mut self, args: &[Node], at: usize) -> Result<Vec<Operand>> {
        let mut values = vec![];
        for arg in args {
            values.push(match arg.form() {
                Form::Name(names) if !self.is_given_by_with(&names[0], at) => {
                    Operand::string(Name::joined(names))
                }
                _ => self.constant(arg, at, "a table function").await?,
            });
        }
        Ok(values)
    }

    fn is_given_by_with(&self, name: &Name, at: usize) -> bool {
        let mut frames = [at].into_iter().chain(self.links(at).map(|link| link.frame));
        frames.any(|at| self.frames[at].shared.contains_key(&name.text))
    }
}

impl Execution<'_> {
    pub(in crate::sql) fn table_name(&self, names: &[Name]) -> Result<TableName> {
        match names {
            [table] if self.temporary.contains_key(&table.text) => Ok(TableName::temporary(&table.text)),
            [table] if self.view_depth == 0 && self.session.has_registered(&table.text) => {
                Ok(TableName::temporary(&table.text))
            }
            [table] => Ok(TableName::new(&self.current_database, &table.text)),
            [database, table] => Ok(TableName::new(&database.text, &table.text)),
            _ => {
                bail!(Invalid, "{} is not a table's name: write table or database.table", Name::joined(names))
            }
        }
    }

    /// The version that a statement other than a query names.
    pub(in crate::sql) async fn version(&self, as_of: &tree::AsOf) -> Result<AsOf> {
        Analyzer::new(self).as_of(as_of, 0).await
    }

    pub(in crate::sql) async fn constants(&self, args: &[Node]) -> Result<Vec<Operand>> {
        Analyzer::new(self).constants(args, 0).await
    }

    /// What the application has registered as `name`, unless a temporary table hides it.
    pub(in crate::sql) fn registered_table(&self, name: &TableName) -> Option<Arc<dyn TableProvider>> {
        let is_visible = name.is_temporary() && !self.temporary.contains_key(&name.table);
        is_visible.then(|| self.session.registered.lock().tables.get(&name.table).cloned())?
    }

    /// A registered table that is not of one of our engines.
    pub(in crate::sql) fn foreign_table(&self, name: &TableName) -> Option<Arc<dyn TableProvider>> {
        self.registered_table(name).filter(|table| AnyTable::of(table).is_none())
    }

    pub(super) async fn lacks_table(&self, name: &TableName) -> bool {
        !name.is_system() && self.table(name).await.is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }

    /// The files and format, if `query` is `SELECT * FROM file(...)` or `s3(...)` and no more, with no structure.
    pub(in crate::sql) async fn whole_file(
        &self,
        query: &Query,
    ) -> Result<Option<(Vec<InputFile>, Option<Format>)>> {
        let Some(table) =
            query.as_select().and_then(|select| select.from.as_ref()).map(|tables| &tables.first)
        else {
            return Ok(None);
        };
        let tree::Source::Called(name, args) = &table.source else { return Ok(None) };
        let plain =
            Table { alias: table.alias.clone(), ..Table::new(table.source.clone(), table.span.clone()) };
        let function = Name::joined(name).to_ascii_lowercase();
        if !["file", "s3"].contains(&function.as_str()) || *query != *Query::all_of(plain)? {
            return Ok(None);
        }
        self.files_without_structure(&self.constants(args).await?, function == "s3").await
    }
}

impl Execution<'_> {
    /// Whether it is such as `'data.csv'`, and no table's name. A stored query must not change its meaning when a table comes.
    async fn means_file(&self, names: &[Name]) -> bool {
        match (names, self.table_name(names)) {
            ([only], Ok(name)) if only.quote.is_some() && Format::of_file(only.text.as_ref()).is_ok() => {
                !self.is_stored && self.view_depth == 0 && self.lacks_table(&name).await
            }
            _ => false,
        }
    }
}
