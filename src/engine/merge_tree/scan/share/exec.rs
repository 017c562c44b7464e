//! A share as a node of the plan. It opens its parts when it first runs, since decoding a plan cannot wait.

use std::fmt::{self, Debug};
use std::sync::Arc;

use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::future::BoxFuture;
use futures::{TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::work::Share;
use crate::engine::merge_tree::table::Table;
use crate::error::{Result, error};
use crate::exec::{leaf_properties, node_methods};
use crate::storage::UniqueId;

/// Where a worker finds its tables.
pub(crate) trait Tables: Debug + Send + Sync {
    fn find(&self, id: UniqueId) -> BoxFuture<'_, Result<Arc<Table>>>;
}

#[derive(Clone, Debug)]
pub(crate) struct ShareExec {
    pub share: Arc<Share>,
    pub filters: Vec<Expr>,
    pub dynamic: Vec<Arc<dyn PhysicalExpr>>,
    /// `None` on the coordinator, which only sends it.
    tables: Option<Arc<dyn Tables>>,
    opened: Arc<OnceCell<Arc<dyn ExecutionPlan>>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ShareExec {
    pub fn new(
        share: Share,
        filters: Vec<Expr>,
        dynamic: Vec<Arc<dyn PhysicalExpr>>,
        tables: Option<Arc<dyn Tables>>,
    ) -> Self {
        let properties = leaf_properties(
            EquivalenceProperties::new_with_orderings(share.output.0.schema(), share.order()),
            share.partitions,
        );
        Self {
            share: Arc::new(share),
            filters,
            dynamic,
            tables,
            opened: Arc::default(),
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    async fn open(&self) -> Result<Arc<dyn ExecutionPlan>> {
        let tables = self
            .tables
            .as_ref()
            .ok_or_else(|| error!(Invalid, "only a worker can read a share of a scan"))?;
        let table = tables.find(self.share.table).await?;
        self.share.open(table, &self.filters, &self.dynamic, self.metrics.clone()).await
    }
}

impl DisplayAs for ShareExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "ShareExec: table={}", self.share.table)
    }
}

impl ExecutionPlan for ShareExec {
    node_methods!(leaf "ShareExec", filters: dynamic);

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let exec = self.clone();
        let run = async move {
            let scan = exec.opened.get_or_try_init(|| exec.open()).await.map_err(DataFusionError::from)?;
            scan.execute(partition, context)
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream::once(run).try_flatten())))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
