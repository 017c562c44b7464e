//! The routine methods of our `TableProvider`s.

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
/// `plan_scan`.
macro_rules! scan_methods {
    ($table_type:ident) => {
        fn schema(&self) -> datafusion::arrow::datatypes::SchemaRef {
            std::sync::Arc::clone(&self.schema)
        }

        $crate::engine::provider::scan_methods!(without schema $table_type);
    };
    (without schema $table_type:ident $(, $inner:ident)?) => {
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

/// All the methods of `TableProvider`, for a `Live` or a type whose `$live` field has one.
macro_rules! live_methods {
    ($($live:ident)?) => {
        $crate::engine::provider::scan_methods!(without schema Base $(, $live)?);

        fn schema(&self) -> datafusion::arrow::datatypes::SchemaRef {
            Arc::clone(&self$(.$live)?.view().schema)
        }

        fn constraints(&self) -> Option<&datafusion::common::Constraints> {
            self$(.$live)?.constraints()
        }

        fn get_column_default(&self, column: &str) -> Option<&Expr> {
            self$(.$live)?.column_default(column)
        }

        fn supports_filters_pushdown(
            &self,
            filters: &[&Expr],
        ) -> datafusion::error::Result<Vec<datafusion::logical_expr::TableProviderFilterPushDown>> {
            self$(.$live)?.latest.view().pushdown(filters)
        }

        fn insert_into<'a, 'b, 'f>(
            &'a self,
            state: &'b dyn Session,
            input: Arc<dyn datafusion::physical_plan::ExecutionPlan>,
            op: datafusion::logical_expr::dml::InsertOp,
        ) -> Planned<'f>
        where
            'a: 'f,
            'b: 'f,
            Self: 'f,
        {
            Box::pin(std::future::ready(self$(.$live)?.plan_insert(state, input, op).map_err(Into::into)))
        }

        fn truncate<'a, 'b, 'f>(&'a self, _: &'b dyn Session) -> Planned<'f>
        where
            'a: 'f,
            'b: 'f,
            Self: 'f,
        {
            Box::pin(std::future::ready(self$(.$live)?.plan_truncate().map_err(Into::into)))
        }

        fn merge_into<'a, 'b, 'f>(
            &'a self,
            state: &'b dyn Session,
            source: Arc<dyn datafusion::physical_plan::ExecutionPlan>,
            schema: datafusion::common::DFSchemaRef,
            on: Expr,
            clauses: Vec<datafusion::logical_expr::dml::MergeIntoClause>,
        ) -> Planned<'f>
        where
            'a: 'f,
            'b: 'f,
            Self: 'f,
        {
            let op = datafusion::logical_expr::dml::MergeIntoOp { on, clauses };
            Box::pin(std::future::ready(self$(.$live)?.plan_merge(state, source, schema, op).map_err(Into::into)))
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

pub(crate) use live_methods;
