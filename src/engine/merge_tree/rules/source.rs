//! Finds the table behind a scan in a logical plan.

use std::sync::Arc;

use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::TableSource;

use crate::engine::merge_tree::table::Table;
use crate::engine::provider::View;

/// The view behind `source` and its table, if that is a MergeTree and nothing has been asked of it yet.
pub(super) fn unmodified_table(source: &Arc<dyn TableSource>) -> Option<(View, Arc<Table>)> {
    let provider = source_as_provider(source).ok()?;
    let view = provider.downcast_ref::<View>()?;
    let table = Table::behind(&view.storage).filter(|_| view.is_unmodified())?;
    Some((view.clone(), table))
}
