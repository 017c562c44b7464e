//! A table's versions, as a provider.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, RecordBatch, StringViewArray, TimestampMillisecondArray, UInt64Array,
};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::Expr;

use super::versions::{Version, versions};
use crate::engine::merge_tree::table::Table;
use crate::engine::provider::{Planned, scan_methods};
use crate::error::Result;

#[derive(Debug)]
struct History {
    table: Arc<Table>,
    schema: SchemaRef,
}

fn rows_of(versions: &[Version]) -> Result<RecordBatch> {
    let numbers = |of: fn(&Version) -> u64| {
        Arc::new(UInt64Array::from_iter_values(versions.iter().map(of))) as ArrayRef
    };
    let times =
        TimestampMillisecondArray::from_iter_values(versions.iter().map(|own| own.commit.time.0 as i64));
    let operations = StringViewArray::from_iter_values(versions.iter().map(|own| own.operation.name));
    Ok(RecordBatch::try_from_iter_with_nullable([
        ("version", numbers(|own| own.commit.number), false),
        ("time", Arc::new(times.with_timezone("UTC")), false),
        ("operation", Arc::new(operations), false),
        ("rows_added", numbers(|own| own.rows_added), false),
        ("rows_removed", numbers(|own| own.rows_removed), false),
    ])?)
}

pub(crate) fn history_table(table: &Arc<Table>) -> Result<Arc<dyn TableProvider>> {
    Ok(Arc::new(History { table: Arc::clone(table), schema: rows_of(&[])?.schema() }))
}

impl History {
    fn plan_scan<'a>(
        &'a self,
        _: &dyn Session,
        columns: Option<&'a Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Planned<'a> {
        Box::pin(async move {
            let rows = rows_of(&versions(&self.table).await?)?;
            Ok(MemorySourceConfig::try_new_exec(&[vec![rows]], self.schema(), columns.cloned())? as _)
        })
    }
}

impl TableProvider for History {
    scan_methods!(View);
}
