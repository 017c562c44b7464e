//! The plan of `WITH FILL`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::stream;

use super::columns::all_columns;
use super::fill::{COLUMN, Fill};
use super::filler::Filler;
use super::sets::conformed;
use super::steps::project;
use crate::engine::provider::{Planned, scan_methods};
use crate::error::{Error, Result, bail};
use crate::exec::yielding;

impl Fill {
    pub fn plan(self, sorted: LogicalPlan) -> Result<LogicalPlan> {
        if !sorted.all_out_ref_exprs().is_empty() {
            bail!(Unsupported, "a subquery with WITH FILL cannot use the columns of the query around it");
        }
        let (names, shown, limit) = (sorted.schema().columns(), self.shown, self.limit);
        let structure = Vec::from_iter(
            self.types.iter().enumerate().map(|(at, of)| (format!("{COLUMN}{at}"), of.clone())),
        );
        let schema = Arc::new(Schema::new(Vec::from_iter(structure.iter().map(|(name, of)| of.field(name)))));
        let table = Filled { sorted: conformed(sorted, &structure)?, fill: Arc::new(self), schema };
        let rows = LogicalPlanBuilder::scan("filled", provider_as_source(Arc::new(table)), None)?.build()?;
        let results = all_columns(rows.schema()).zip(names).take(shown);
        limit.of(project(
            rows,
            results.map(|(column, name)| column.alias_qualified(name.relation, name.name)),
        )?)
    }
}

/// The sorted rows are a plan of their own, so that no rule moves a filter or a limit past the filling.
#[derive(Debug)]
struct Filled {
    sorted: LogicalPlan,
    fill: Arc<Fill>,
    schema: SchemaRef,
}

impl Filled {
    fn plan_scan<'a>(
        &'a self,
        state: &'a dyn Session,
        columns: Option<&'a Vec<usize>>,
        _: &'a [Expr],
        limit: Option<usize>,
    ) -> Planned<'a> {
        Box::pin(async move {
            let sorted = state.create_physical_plan(&self.sorted).await?;
            let rows = Filling { sorted, fill: Arc::clone(&self.fill), schema: self.schema() };
            StreamingTable::try_new(self.schema(), vec![Arc::new(rows)])?
                .scan(state, columns, &[], limit)
                .await
        })
    }
}

impl TableProvider for Filled {
    scan_methods!(View);
}

#[derive(Debug)]
struct Filling {
    sorted: Arc<dyn ExecutionPlan>,
    fill: Arc<Fill>,
    schema: SchemaRef,
}

impl PartitionStream for Filling {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = context.session_config().batch_size().min(1024);
        let filler = execute_stream(Arc::clone(&self.sorted), context)
            .map_err(Error::from)
            .and_then(|input| Filler::new(&self.fill, &self.schema, input));
        let batches = stream::try_unfold(filler, move |filler| async move {
            let mut filler = filler?;
            Ok(filler.next_batch(rows).await?.map(|batch| (batch, Ok(filler))))
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), yielding(Box::pin(batches))))
    }
}
