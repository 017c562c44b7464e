//! Finds our tables in a logical plan.

use std::any::Any;
use std::sync::Arc;

use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{DmlStatement, LogicalPlan, TableSource, WriteOp};

use crate::engine::buffer::live_of;
use crate::engine::provider::{Live, View};

/// `None` unless `source` is one of our tables, or a way to read one that follows it.
pub(super) fn live_behind(source: &Arc<dyn TableSource>) -> Option<Arc<Live>> {
    let provider = source_as_provider(source).ok()?;
    live_of(&*provider).cloned().or_else(|| (provider as Arc<dyn Any + Send + Sync>).downcast().ok())
}

/// `plan`, if it is a `DELETE` or an `UPDATE`.
pub(super) fn changed_table(plan: &LogicalPlan) -> Option<&DmlStatement> {
    match plan {
        LogicalPlan::Dml(dml @ DmlStatement { op: WriteOp::Delete | WriteOp::Update, .. }) => Some(dml),
        _ => None,
    }
}

/// Whether `plan` is a scan of one of our tables.
pub(super) fn reads_ours(plan: &LogicalPlan) -> bool {
    let LogicalPlan::TableScan(scan) = plan else { return false };
    source_as_provider(&scan.source).is_ok_and(|table| table.is::<View>())
        || live_behind(&scan.source).is_some()
}
