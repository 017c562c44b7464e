//! What the public table types share.

use std::sync::Arc;

use datafusion::error::Result as DataFusionResult;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

/// The methods that give this are written out and hand their work on. Under `async_trait`'s bounds the
/// compiler takes seconds for each to prove that an `Expr` is `Send`.
pub(super) type Planned<'a> = BoxFuture<'a, DataFusionResult<Arc<dyn ExecutionPlan>>>;

/// Makes a public table of a type with a `view`.
macro_rules! provider {
    ($table:ty) => {
        const _: () = {
            use std::sync::Arc;

            use datafusion::arrow::datatypes::SchemaRef;
            use datafusion::catalog::{Session, TableProvider};
            use datafusion::error::Result as DataFusionResult;
            use datafusion::logical_expr::dml::InsertOp;
            use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
            use datafusion::physical_plan::ExecutionPlan;
            use $crate::engine::provider::Planned;

            impl $table {
                /// Adds a batch, several, or a stream of them, and gives the number of rows added.
                ///
                /// Columns are matched by name and converted to the table's types. One that is left out
                /// takes its default, or NULL. After an error nothing has been added, unless its kind is
                /// [`CommitUnknown`](crate::ErrorKind::CommitUnknown) or
                /// [`ViewFailed`](crate::ErrorKind::ViewFailed).
                pub async fn insert(&self, rows: impl Into<$crate::Insert>) -> $crate::Result<u64> {
                    self.view.insert(rows.into()).await
                }

                /// The table with its MATERIALIZED, ALIAS and virtual columns after the others.
                pub fn with_hidden_columns(&self) -> Arc<dyn TableProvider> {
                    Arc::new(self.view.showing(|_| true))
                }
            }

            impl TableProvider for $table {
                fn schema(&self) -> SchemaRef {
                    self.view.schema()
                }

                fn table_type(&self) -> TableType {
                    self.view.table_type()
                }

                fn get_column_default(&self, column: &str) -> Option<&Expr> {
                    self.view.get_column_default(column)
                }

                fn supports_filters_pushdown(
                    &self,
                    filters: &[&Expr],
                ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
                    self.view.supports_filters_pushdown(filters)
                }

                fn scan<'a, 'b, 'c, 'd, 'f>(
                    &'a self,
                    state: &'b dyn Session,
                    projection: Option<&'c Vec<usize>>,
                    filters: &'d [Expr],
                    limit: Option<usize>,
                ) -> Planned<'f>
                where
                    'a: 'f,
                    'b: 'f,
                    'c: 'f,
                    'd: 'f,
                    Self: 'f,
                {
                    self.view.erased().scan(state, projection, filters, limit)
                }

                fn insert_into<'a, 'b, 'f>(
                    &'a self,
                    state: &'b dyn Session,
                    input: Arc<dyn ExecutionPlan>,
                    op: InsertOp,
                ) -> Planned<'f>
                where
                    'a: 'f,
                    'b: 'f,
                    Self: 'f,
                {
                    self.view.erased().insert_into(state, input, op)
                }

                fn delete_from<'a, 'b, 'f>(
                    &'a self,
                    state: &'b dyn Session,
                    filters: Vec<Expr>,
                ) -> Planned<'f>
                where
                    'a: 'f,
                    'b: 'f,
                    Self: 'f,
                {
                    self.view.erased().delete_from(state, filters)
                }

                fn update<'a, 'b, 'f>(
                    &'a self,
                    state: &'b dyn Session,
                    assignments: Vec<(String, Expr)>,
                    filters: Vec<Expr>,
                ) -> Planned<'f>
                where
                    'a: 'f,
                    'b: 'f,
                    Self: 'f,
                {
                    self.view.erased().update(state, assignments, filters)
                }
            }
        };
    };
}

pub(super) use provider;
