//! `INSERT` into a table that the application has registered, and that is not one of ours.

use std::fmt::{self, Debug};
use std::io::Read;
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::{DFSchema, ScalarValue, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{ExprSchemable, LogicalPlanBuilder, ident, lit};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::error::{Error, Result, bail, error};
use crate::schema::{Column, Columns};
use crate::sql::execution::Execution;
use crate::sql::parse::Rows;

/// Rows that can be read once.
struct Input {
    schema: SchemaRef,
    rows: Mutex<Option<SendableRecordBatchStream>>,
}

impl Debug for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Input")
    }
}

impl PartitionStream for Input {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.rows.lock().take().unwrap_or_else(|| {
            let again = error!(Unsupported, "the table reads the rows of an insert twice");
            Box::pin(RecordBatchStreamAdapter::new(
                Arc::clone(&self.schema),
                stream::iter([Err(again.into())]),
            ))
        })
    }
}

impl Execution<'_> {
    pub(super) async fn insert_registered(
        &self,
        name: &str,
        table: Arc<dyn TableProvider>,
        names: Option<Vec<String>>,
        rows: Rows<'_>,
        input: Option<Box<dyn Read + Send>>,
    ) -> Result<()> {
        let schema = table.schema();
        let column = |name: &String| match schema.fields().find(name) {
            Some((_, field)) => Ok(Column::from_arrow(field)),
            None => Err(error!(Invalid, "there is no column {name}")),
        };
        let given = Columns::new(match &names {
            Some(names) => names.iter().map(column).collect::<Result<_>>()?,
            None => schema.fields().iter().map(Column::from_arrow).collect(),
        })?;
        let value = |field: &FieldRef| {
            let value = match table.get_column_default(field.name()) {
                _ if given.find(field.name()).is_ok() => return Ok(ident(field.name())),
                Some(default) => default.clone().cast_to(field.data_type(), &DFSchema::empty())?,
                None if field.is_nullable() => lit(ScalarValue::try_new_null(field.data_type())?),
                None => bail!(
                    Invalid,
                    "column {} is not nullable and has no default, so an insert must give it",
                    field.name()
                ),
            };
            Ok(value.alias(field.name()))
        };
        let values = schema.fields().iter().map(value).collect::<Result<Vec<_>>>()?;

        let blocks = self.counted(self.blocks(rows, &Vec::from_iter(given.iter()), input).await?).blocks;
        let (declared, plain, now) = (given.schema(|_| true), given.plain_schema(), self.now);
        let own = Arc::clone(&declared);
        let batches = blocks.map(move |block| given.adapt(&given.complete(&block?, &plain, now)?, &own, now));
        let rows = Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&declared), batches.err_into()));
        let input = Input { schema: Arc::clone(&declared), rows: Mutex::new(Some(rows)) };
        let input = provider_as_source(Arc::new(StreamingTable::try_new(declared, vec![Arc::new(input)])?));
        let input = LogicalPlanBuilder::scan("input", input, None)?.project(values)?.build()?;
        let insert = LogicalPlanBuilder::insert_into(
            input,
            TableReference::bare(name),
            provider_as_source(table),
            InsertOp::Append,
        )?;

        // Such a table may keep some of the rows that it has been given.
        self.process.iter().for_each(|process| process.may_write());
        self.frame(insert.build()?).collect().await.map(drop).map_err(|error| match &self.process {
            Some(process) if process.is_stopped() => process.stop_error(true),
            _ => Error::from(error),
        })
    }
}
