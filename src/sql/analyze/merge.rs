//! The table function `merge`, and the Merge engine: the rows of all the tables whose names match a pattern.

use datafusion::logical_expr::{Expr, LogicalPlan};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::catalog::TableName;
use crate::engine::AnyTable;
use crate::error::{Result, bail, error};
use crate::format::read::Structure;
use crate::functions::{Operand, apply};
use crate::schema::{Column, Columns, DefaultKind, EngineKind};
use crate::sql::execution::Execution;
use crate::sql::plan::{columns_of, project, structure_of, union_all};
use crate::storage::Millis;
use crate::syntax::tree::{Query, Source, Table};
use crate::syntax::{Name, Span};
use crate::types::{ColumnType, Kind, common_type};

/// The columns of all the `tables`, each in a type that holds all of its name.
fn all_columns(tables: &[(String, LogicalPlan)]) -> Result<Structure> {
    let mut all = Structure::new();
    for (name, of) in tables.iter().flat_map(|(_, rows)| structure_of(rows)) {
        match all.iter_mut().find(|(known, _)| *known == name) {
            Some((_, known)) if *known == of => {}
            Some((_, known)) => {
                *known =
                    common_type([&*known, &of]).map_err(|error| error.at(format_args!("column {name}")))?
            }
            None => all.push((name, of)),
        }
    }
    Ok(all)
}

impl Execution<'_> {
    /// The database and the pattern.
    pub(in crate::sql) fn merge_arguments(&self, args: &[Operand]) -> Result<(String, String)> {
        let (database, pattern) = match Vec::from_iter(args.iter().map(Operand::text))[..] {
            [Some(pattern)] | [Some(""), Some(pattern)] => (self.current_database.as_str(), pattern),
            [Some(database), Some(pattern)] => (database, pattern),
            _ => {
                bail!(Invalid, "Merge takes a database, and a regular expression for the names of its tables")
            }
        };
        apply("match", [&Operand::string(""), &Operand::string(pattern)])?;
        Ok((database.into(), pattern.into()))
    }

    /// Other Merge tables are left out.
    async fn merged_tables(&self, database: &str, pattern: &str) -> Result<Vec<(String, AnyTable)>> {
        let mut tables = vec![];
        for name in self.database.state().await?.table_names(database)? {
            if apply("match", [&Operand::string(&name), &Operand::string(pattern)])?.integer() == Some(1) {
                let table = self.table(&TableName::new(database, &name)).await?;
                if !matches!(table.definition().engine, EngineKind::Merge { .. }) {
                    tables.push((name, table));
                }
            }
        }
        Ok(tables)
    }

    /// The columns of a Merge table that is given none. One stays computed if all that have it compute it alike.
    pub(in crate::sql) async fn columns_to_merge(
        &self,
        database: &str,
        pattern: &str,
    ) -> Result<Vec<Column>> {
        let mut columns = columns_of(&self.merged(database, pattern, None, false).await?);
        columns.pop_if(|last| last.name == "_table");
        let tables = self.merged_tables(database, pattern).await?;
        let all = Vec::from_iter(tables.iter().flat_map(|(_, table)| table.definition().columns.iter()));
        for own in all.iter().filter(|own| !own.is_ordinary()) {
            let is_alike = |other: &&Column| {
                other.name != own.name
                    || (other.default_kind == own.default_kind && other.default == own.default)
            };
            // What others are computed from must be there too.
            if columns.iter().all(|column| column.name != own.name) {
                columns.push(Column::of_result(&own.name, own.of()));
            }
            if let Some(column) = columns.iter_mut().find(|column| column.name == own.name)
                && all.iter().all(is_alike)
            {
                (column.default_kind, column.default) = (own.default_kind, own.default.clone());
            }
        }
        Ok(columns)
    }

    /// The `columns`, or else all that the tables have, and then `_table`.
    pub(in crate::sql) fn merged<'a>(
        &'a self,
        database: &'a str,
        pattern: &'a str,
        columns: Option<&'a Columns>,
        is_final: bool,
    ) -> BoxFuture<'a, Result<LogicalPlan>> {
        let plan = async move {
            self.check_view_depth()?;
            let mut tables = vec![];
            for (name, table) in self.merged_tables(database, pattern).await? {
                let mut source =
                    Table::new(Source::Named(vec![Name::bare(database), Name::bare(&name)]), Span::default());
                source.is_final = is_final && table.definition().folds();
                // A star leaves out the columns that are computed.
                let own = table.definition().columns.iter().filter(|column| {
                    column.default_kind != Some(DefaultKind::Ephemeral)
                        && columns.is_none_or(|columns| columns.find(&column.name).is_ok())
                });
                let query = Query::all_of(source)?.selecting(own.map(|column| column.name.as_str()))?;
                tables.push((name, self.inside(database).plan(&query).await?));
            }
            let structure = match columns {
                Some(columns) => columns.iter().map(|column| (column.name.clone(), column.of())).collect(),
                None if tables.is_empty() => {
                    return Err(
                        error!(NotFound, "no table of {database} matches '{pattern}'").named("UNKNOWN_TABLE")
                    );
                }
                None => all_columns(&tables)?,
            };
            if tables.is_empty() {
                tables.push((
                    String::new(),
                    datafusion::logical_expr::LogicalPlanBuilder::empty(false).build()?,
                ));
            }
            let sides = tables.into_iter().map(|(name, rows)| conformed(rows, &name, &structure));
            let rows = union_all(sides.collect::<Result<_>>()?)?;
            match columns {
                Some(columns) => with_aliases(rows, columns, self.now),
                None => Ok(rows),
            }
        };
        plan.boxed()
    }
}

/// An ALIAS is computed from the merged rows, whatever the tables have under its name.
fn with_aliases(rows: LogicalPlan, columns: &Columns, now: Millis) -> Result<LogicalPlan> {
    let alias =
        |name: &str| columns.find(name).ok().filter(|own| own.default_kind == Some(DefaultKind::Alias));
    if columns.iter().all(|column| alias(&column.name).is_none()) {
        return Ok(rows);
    }
    let mut values = vec![];
    for column in rows.schema().columns() {
        values.push(
            match alias(&column.name).map(|own| columns.default_of(own, now)).transpose()?.flatten() {
                Some(value) => value.into_value(rows.schema())?.alias(&column.name),
                None => Expr::Column(column),
            },
        );
    }
    project(rows, values)
}

/// A column that the table lacks has its type's default.
fn conformed(rows: LogicalPlan, table: &str, structure: &Structure) -> Result<LogicalPlan> {
    let column = |(name, of): &(String, ColumnType)| {
        let value = match rows.schema().qualified_field_with_unqualified_name(name) {
            Ok((qualifier, field)) => {
                Operand::from_field(Expr::Column((qualifier, field).into()), field).cast(of)?
            }
            Err(_) if name == "_table" => Operand::string(table),
            Err(_) => Operand::constant(of.default_value()?, of.clone()),
        };
        Ok(value.into_value(rows.schema())?.alias(name))
    };
    let source = ("_table".to_owned(), Kind::String.into());
    let columns =
        structure.iter().chain(structure.iter().all(|(name, _)| name != "_table").then_some(&source));
    let columns = columns.map(column).collect::<Result<Vec<_>>>()?;
    project(rows, columns)
}
