//! The routine methods of our `TableProvider`s, and what the public table types share.

use std::sync::Arc;

use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

use crate::error::error;

/// The methods that give this are written out and hand their work on. Under `async_trait`'s bounds the
/// compiler takes seconds for each to prove that an `Expr` is `Send`.
pub(crate) type Planned<'a> = BoxFuture<'a, DataFusionResult<Arc<dyn ExecutionPlan>>>;

pub(crate) fn without_rule(statement: &str) -> DataFusionError {
    error!(
        Unsupported,
        "{statement} needs the table itself, and a session that datafusion_mergetree::install(&context) has been called on"
    )
    .into()
}

/// The methods of `TableProvider` that reading needs, for a type that has the field `schema` and the method
/// `plan_scan`, or whose `$inner` field has.
macro_rules! scan_methods {
    ($table_type:ident $(, $inner:ident)?) => {
        fn schema(&self) -> datafusion::arrow::datatypes::SchemaRef {
            std::sync::Arc::clone(&self$(.$inner)?.schema)
        }

        fn table_type(&self) -> datafusion::logical_expr::TableType {
            datafusion::logical_expr::TableType::$table_type
        }

        fn scan<'a, 'b, 'c, 'd, 'f>(
            &'a self,
            state: &'b dyn datafusion::catalog::Session,
            columns: Option<&'c Vec<usize>>,
            filters: &'d [datafusion::logical_expr::Expr],
            limit: Option<usize>,
        ) -> $crate::engine::provider::Planned<'f>
        where
            'a: 'f,
            'b: 'f,
            'c: 'f,
            'd: 'f,
            Self: 'f,
        {
            self$(.$inner)?.plan_scan(state, columns, filters, limit)
        }
    };
}

pub(crate) use scan_methods;

/// All the methods of `TableProvider`, for a `View` or a type whose `$view` field is one.
macro_rules! table_methods {
    ($($view:ident)?) => {
        $crate::engine::provider::scan_methods!(Base $(, $view)?);

        fn get_column_default(&self, column: &str) -> Option<&Expr> {
            self$(.$view)?.column_default(column)
        }

        fn supports_filters_pushdown(
            &self,
            filters: &[&Expr],
        ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
            self$(.$view)?.pushdown(filters)
        }

        fn insert_into<'a, 'b, 'f>(
            &'a self,
            _: &'b dyn Session,
            input: Arc<dyn ExecutionPlan>,
            op: InsertOp,
        ) -> Planned<'f>
        where
            'a: 'f,
            'b: 'f,
            Self: 'f,
        {
            self$(.$view)?.plan_insert(input, op)
        }

        fn delete_from<'a, 'b, 'f>(&'a self, _: &'b dyn Session, _: Vec<Expr>) -> Planned<'f>
        where
            'a: 'f,
            'b: 'f,
            Self: 'f,
        {
            Box::pin(std::future::ready(Err($crate::engine::provider::without_rule("DELETE"))))
        }

        fn update<'a, 'b, 'f>(
            &'a self,
            _: &'b dyn Session,
            _: Vec<(String, Expr)>,
            _: Vec<Expr>,
        ) -> Planned<'f>
        where
            'a: 'f,
            'b: 'f,
            Self: 'f,
        {
            Box::pin(std::future::ready(Err($crate::engine::provider::without_rule("UPDATE"))))
        }
    };
}

pub(crate) use table_methods;

/// Makes a public table of a type with a `view`.
macro_rules! public_table {
    ($table:ty) => {
        const _: () = {
            use std::sync::Arc;

            use datafusion::catalog::{Session, TableProvider};
            use datafusion::logical_expr::dml::InsertOp;
            use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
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
                $crate::engine::provider::table_methods!(view);
            }
        };
    };
}

pub(crate) use public_table;
