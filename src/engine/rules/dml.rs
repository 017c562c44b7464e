//! DataFusion's own `DELETE` and `UPDATE`.
//!
//! A provider is given only what the optimiser leaves of the predicate, which for `WHERE 1 = 0` is nothing.
//! So this rule takes the statement before the optimiser does.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::project_schema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, WriteOp, lit};
use datafusion::optimizer::AnalyzerRule;

use super::prepared::Prepared;
use super::source::{changed_table, live_behind};
use crate::engine::provider::{Live, Planned, Statement, scan_methods};
use crate::error::{Result, bail};
use crate::exec::ConformExec;

#[derive(Debug)]
pub(crate) struct CaptureDml;

impl AnalyzerRule for CaptureDml {
    fn name(&self) -> &str {
        "mergetree_dml"
    }

    fn analyze(&self, plan: LogicalPlan, options: &ConfigOptions) -> DataFusionResult<LogicalPlan> {
        let capture = |plan: LogicalPlan| {
            let prepared = Prepared::statement_in(&plan, options)?;
            let Some((dml, table)) = changed_table(prepared.as_ref().unwrap_or(&plan))
                .and_then(|dml| Some((dml, live_behind(&dml.target)?)))
            else {
                return Ok(Transformed::no(plan));
            };
            let statement = statement_of(dml)?;
            statement.check(&table)?;
            let source = provider_as_source(Arc::new(Count {
                statement,
                table,
                schema: Arc::clone(dml.output_schema.inner()),
            }));
            Ok(Transformed::yes(LogicalPlanBuilder::scan(dml.table_name.clone(), source, None)?.build()?))
        };
        Ok(plan.transform_down(capture)?.data)
    }
}

fn statement_of(dml: &DmlStatement) -> Result<Statement> {
    let (mut plan, mut condition, mut assignments, mut name) = (&*dml.input, lit(true), None, None);
    loop {
        plan = match plan {
            LogicalPlan::Projection(projection) if dml.op == WriteOp::Update && assignments.is_none() => {
                let fields = projection.schema.fields().iter();
                let values = fields
                    .zip(&projection.expr)
                    .map(|(field, value)| (field.name().clone(), value.clone().unalias()));
                let is_new = |(name, value): &(String, Expr)| {
                    value.try_as_col().is_none_or(|column| column.name != *name)
                };
                assignments = Some(values.filter(is_new).collect());
                &projection.input
            }
            LogicalPlan::Filter(filter) => {
                condition = condition.and(filter.predicate.clone());
                &filter.input
            }
            LogicalPlan::SubqueryAlias(alias) => {
                name.get_or_insert(&alias.alias);
                &alias.input
            }
            LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => {
                return Ok(Statement {
                    table: Some(name.unwrap_or(&scan.table_name).clone()),
                    condition,
                    assignments,
                });
            }
            other => bail!(Unsupported, "{} takes a WHERE alone, and not {}", dml.op, other.display()),
        };
    }
}

/// A table whose one row is the number of rows that reading it has changed.
#[derive(Debug)]
struct Count {
    statement: Statement,
    table: Arc<Live>,
    schema: SchemaRef,
}

impl TableProvider for Count {
    scan_methods!(Temporary);
}

impl Count {
    fn plan_scan<'a>(
        &'a self,
        state: &'a dyn Session,
        columns: Option<&'a Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Planned<'a> {
        Box::pin(async move {
            let plan = self.statement.plan(&self.table, state)?;
            Ok(match columns.filter(|columns| columns.is_empty()) {
                Some(_) => Arc::new(ConformExec::new(plan, project_schema(&self.schema, columns)?)),
                None => plan,
            })
        })
    }
}
