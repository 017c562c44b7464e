//! The table function `merge`, and the Merge engine: the rows of all the tables whose names match a pattern.

use datafusion::logical_expr::{Expr, LogicalPlan};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::catalog::TableName;
use crate::error::{Result, bail, error};
use crate::format::read::Structure;
use crate::functions::{Operand, apply};
use crate::schema::{Columns, EngineKind};
use crate::sql::execution::Execution;
use crate::sql::plan::{project, structure_of, union_all};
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

    /// The `columns`, or else all that the tables have, and then `_table`. Other Merge tables are left out.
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
            for name in self.database.state().await?.table_names(database)? {
                if apply("match", [&Operand::string(&name), &Operand::string(pattern)])?.integer() != Some(1)
                {
                    continue;
                }
                let table = self.table(&TableName::new(database, &name)).await?;
                if !matches!(table.definition().engine, EngineKind::Merge { .. }) {
                    let mut source = Table::new(
                        Source::Named(vec![Name::bare(database), Name::bare(&name)]),
                        Span::default(),
                    );
                    source.is_final = is_final && table.definition().folds();
                    let mut query = Query::all_of(source)?;
                    if let Some(columns) = columns {
                        // A star leaves out the columns that are computed.
                        let own = columns
                            .iter()
                            .filter(|column| table.definition().columns.find(&column.name).is_ok());
                        query = query.selecting(own.map(|column| column.name.as_str()))?;
                    }
                    tables.push((name, self.inside(database).plan(&query).await?));
                }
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
            union_all(
                tables
                    .into_iter()
                    .map(|(name, rows)| conformed(rows, &name, &structure))
                    .collect::<Result<_>>()?,
            )
        };
        plan.boxed()
    }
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
