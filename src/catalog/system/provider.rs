//! A system table opens only the tables that its query can show, so that a broken one fails no query about others.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};

use super::opened::{listed, named};
use super::{activity, derived, disks, history, listing, parts, tables};
use crate::catalog::TableName;
use crate::catalog::database::Database;
use crate::engine::AnyTable;
use crate::engine::provider::{Planned, scan_methods};
use crate::error::{Result, error};
use crate::functions::{UsesColumns, described, evaluate};

#[derive(Debug)]
struct SystemTable {
    database: Database,
    pub(super) name: String,
    pub(super) temporary: Vec<(TableName, AnyTable)>,
    pub(super) schema: SchemaRef,
}

pub(crate) async fn table(
    database: &Database,
    name: &str,
    temporary: Vec<(TableName, AnyTable)>,
) -> Result<Arc<dyn TableProvider>> {
    let schema = rows(database, name, vec![], vec![]).await?.schema();
    Ok(Arc::new(SystemTable { database: database.clone(), name: name.into(), temporary, schema }))
}

/// Those of `names` that pass each of the filters that use nothing but a table's name.
fn passing(mut names: Vec<TableName>, filters: &[Expr], has_name_column: bool) -> Result<Vec<TableName>> {
    let is_name =
        |column: &str| matches!(column, "database" | "table") || (has_name_column && column == "name");
    for filter in filters.iter().filter(|filter| filter.columns().iter().all(|column| is_name(&column.name)))
    {
        let rows: RecordBatch = listing!(for name in &names;
            "database" "String" &name.database,
            "table" "String" &name.table,
            "name" "String" &name.table,
        )?;
        // The filter runs again on the rows, where a failure is the query's.
        if let Ok(passes) = evaluate(filter, &rows)
            && let Some(passes) = passes.as_boolean_opt()
        {
            let mut passes = passes.iter();
            names.retain(|_| passes.next() == Some(Some(true)));
        }
    }
    Ok(names)
}

impl SystemTable {
    fn plan_scan<'a>(
        &'a self,
        _: &dyn Session,
        columns: Option<&'a Vec<usize>>,
        filters: &'a [Expr],
        _: Option<usize>,
    ) -> Planned<'a> {
        Box::pin(async move {
            let names = passing(self.database.state().await?.all_tables(), filters, self.name == "tables")?;
            let rows = rows(&self.database, &self.name, names, self.temporary.clone()).await?;
            Ok(MemorySourceConfig::try_new_exec(&[vec![rows]], self.schema(), columns.cloned())? as _)
        })
    }
}

impl TableProvider for SystemTable {
    scan_methods!(View);

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }
}

/// The rows of the system table `name`, as far as they are about the tables `names`.
async fn rows(
    database: &Database,
    name: &str,
    names: Vec<TableName>,
    temporary: Vec<(TableName, AnyTable)>,
) -> Result<RecordBatch> {
    let named = named(database, names, temporary);
    match name {
        "one" => listing!(for dummy in [false]; "dummy" "UInt8" dummy,),
        "databases" => listing!(for name in database.state().await?.database_names(); "name" "String" name,),
        "functions" => listing!(for function in described();
            "name" "String" function.name,
            "is_aggregate" "UInt8" function.kind != "Scalar",
            "alias_to" "String" function.alias_to,
            "categories" "String" function.kind,
            "syntax" "String" format!("{}{}", function.name, function.arguments),
            "description" "String" function.description,
        ),
        "tables" => tables::tables(&named.await?),
        "columns" => tables::columns(&named.await?).await,
        "parts" => parts::parts(&listed(named.await?)),
        "parts_columns" => parts::parts_columns(&listed(named.await?)).await,
        "detached_parts" => parts::detached_parts(&listed(named.await?)),
        "history" => history::history(&named.await?).await,
        "mutations" => parts::mutations(&listed(named.await?)),
        "data_skipping_indices" => derived::indexes(&listed(named.await?)),
        "projections" => derived::projections(&listed(named.await?)),
        "projection_parts" => derived::projection_parts(&listed(named.await?)),
        "disks" => disks::disks(database),
        "storage_policies" => disks::storage_policies(&database.0.environment.storage),
        "part_log" => parts::part_log(&listed(named.await?)),
        "merges" => parts::merges(&listed(named.await?), database.0.environment.now()),
        "processes" => activity::processes(&database.0.processes),
        "query_log" => activity::query_log(&database.0.processes),
        "errors" => activity::errors(&database.0.processes),
        "metrics" => activity::metrics(database).await,
        _ => Err(error!(NotFound, "there is no table system.{name}").named("UNKNOWN_TABLE")),
    }
}
