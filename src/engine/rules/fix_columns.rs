//! Gives each scan of a live table a provider whose columns no `ALTER` can move.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use datafusion::optimizer::AnalyzerRule;

use super::source::live_behind;
use crate::engine::provider::View;

#[derive(Debug)]
pub(crate) struct FixColumns;

/// `scan` over `table`. The scan may be that of a view or a prepared statement, from before any number of `ALTER`s.
fn fixed(scan: TableScan, table: Arc<View>) -> TableScan {
    let (planned, latest) = (scan.projected_schema.fields(), table.schema.fields());
    let position = |at: usize| scan.projection.as_ref().map_or(at, |columns| columns[at]);
    if planned.iter().enumerate().all(|(at, field)| latest.get(position(at)) == Some(field)) {
        return TableScan { source: provider_as_source(table), ..scan };
    }
    // Its filters may use others.
    let others = latest.iter().filter(|field| planned.find(field.name()).is_none());
    let fields: Vec<_> = planned.iter().chain(others).cloned().collect();
    let table =
        table.planned_as(Arc::new(Schema::new_with_metadata(fields, table.schema.metadata().clone())));
    TableScan {
        source: provider_as_source(Arc::new(table)),
        projection: Some((0..planned.len()).collect()),
        ..scan
    }
}

impl AnalyzerRule for FixColumns {
    fn name(&self) -> &str {
        "mergetree_fix_columns"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let fix = |plan| match plan {
            LogicalPlan::TableScan(scan) if let Some(table) = live_behind(&scan.source) => {
                Ok(Transformed::yes(LogicalPlan::TableScan(fixed(scan, table.view()))))
            }
            other => Ok(Transformed::no(other)),
        };
        Ok(plan.transform_down_with_subqueries(fix)?.data)
    }
}
