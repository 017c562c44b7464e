//! A system table opens only the tables that its query can show, so that a broken one fails no query about others.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::TableType;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

use super::{listing, rows};
use crate::catalog::{Database, TableName};
use crate::engine::AnyTable;
use crate::error::Result;
use crate::functions::UsesColumns;
use crate::functions::evaluate;

#[derive(Debug)]
struct SystemTable {
    database: Database,
    name: String,
    temporary: Vec<(TableName, AnyTable)>,
    schema: SchemaRef,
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
    fn read<'a>(
        &'a self,
        columns: Option<&'a Vec<usize>>,
        filters: &'a [Expr],
    ) -> BoxFuture<'a, DataFusionResult<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let names = passing(self.database.state().await?.all_tables(), filters, self.name == "tables")?;
            let rows = rows(&self.database, &self.name, names, self.temporary.clone()).await?;
            Ok(MemorySourceConfig::try_new_exec(&[vec![rows]], self.schema(), columns.cloned())? as _)
        })
    }
}

impl TableProvider for SystemTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    fn scan<'a, 'b, 'c, 'd, 'f>(
        &'a self,
        _: &'b dyn Session,
        columns: Option<&'c Vec<usize>>,
        filters: &'d [Expr],
        _: Option<usize>,
    ) -> BoxFuture<'f, DataFusionResult<Arc<dyn ExecutionPlan>>>
    where
        'a: 'f,
        'b: 'f,
        'c: 'f,
        'd: 'f,
        Self: 'f,
    {
        self.read(columns, filters)
    }
}
