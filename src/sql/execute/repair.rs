//! `SYSTEM REPAIR`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray, UInt8Array};
use datafusion::catalog::MemTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};

use crate::catalog::TableName;
use crate::error::Result;
use crate::sql::execution::Execution;

impl Execution<'_> {
    /// Gives a row for each finding.
    pub(super) async fn repair(&self, table: Option<TableName>) -> Result<LogicalPlan> {
        let found = match table {
            Some(name) => Box::pin(self.database.repair_named(&name)).await?,
            None => Box::pin(self.database.repair()).await?,
        };
        let rows = RecordBatch::try_from_iter([
            (
                "table",
                Arc::new(StringViewArray::from_iter_values(found.iter().map(|one| &one.table))) as ArrayRef,
            ),
            ("is_loss", Arc::new(UInt8Array::from_iter_values(found.iter().map(|one| one.is_loss.into())))),
            ("message", Arc::new(StringViewArray::from_iter_values(found.iter().map(|one| &one.message)))),
        ])?;
        let table = MemTable::try_new(rows.schema(), vec![vec![rows]])?;
        Ok(LogicalPlanBuilder::scan("repair", provider_as_source(Arc::new(table)), None)?.build()?)
    }
}
