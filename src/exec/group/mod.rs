//! A faster `GROUP BY` for keys of integers and strings, in the place of any stage of DataFusion's, or of both.
//!
//! The first stage makes each thread's rows fewer, as long as that is cheap (`first`). Its states are hashed once, and split
//! once, into buckets (`gather`). The second stage then merges one bucket at a time (`finish`).

mod aggregates;
mod buckets;
mod chunk;
mod consumer;
mod direct;
mod finish;
mod first;
mod gather;
mod keys;
mod limit;
mod merge;
mod numbering;
mod run;
mod spill;
mod strings;
mod table;
mod way;

use std::fmt;
use std::sync::Arc;

use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{OrderingRequirements, Partitioning, PhysicalExpr};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, AggregateOutputMode};
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, InputOrderMode, PlanProperties, StatisticsArgs,
};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::batch_size::batches;
use crate::error::Error;
use crate::storage::limit_of;
use crate::types::batch_of;
use consumer::Consumer;
pub(crate) use consumer::telling_grouping;
use gather::Setting;
use keys::key_fields;
use run::{Exchange, Groups};

/// Runs the plan of an [`AggregateExec`], and is like it to the rest of the plan.
pub(crate) struct GroupExec {
    plan: Arc<AggregateExec>,
    /// If it also runs the first stage, which is below the plan's exchange of rows.
    first: Option<Arc<AggregateExec>>,
    consumer: Consumer,
    /// For each partition that has not been started since the others were.
    exchanges: Mutex<Vec<Option<Exchange>>>,
    metrics: ExecutionPlanMetricsSet,
}

impl GroupExec {
    fn new(plan: Arc<AggregateExec>, first: Option<Arc<AggregateExec>>, consumer: Consumer) -> Self {
        Self { plan, first, consumer, exchanges: Mutex::default(), metrics: ExecutionPlanMetricsSet::new() }
    }

    /// `None` where DataFusion has a better way, or the only one.
    pub fn instead_of(plan: &dyn ExecutionPlan) -> Option<Self> {
        let plan = plan.downcast_ref::<AggregateExec>()?;
        let is_plain = plan.group_expr().is_single()
            && plan.limit_options().is_none()
            && *plan.input_order_mode() == InputOrderMode::Linear
            && keys::packed_bits(&key_fields(plan)).is_some();
        is_plain.then(|| Self::new(Arc::new(plan.clone()), None, Consumer::default()))
    }

    /// With the first stage too, if that is one of these, and only an exchange by the keys lies between.
    pub fn with_first_stage(self) -> Self {
        let first = || {
            let exchange = self.plan.input().downcast_ref::<RepartitionExec>()?;
            let Partitioning::Hash(by, _) = exchange.partitioning() else { return None };
            let (first, keys) =
                (exchange.input().downcast_ref::<Self>()?, self.plan.group_expr().input_exprs());
            let is_key = |(at, key): (usize, &Arc<dyn PhysicalExpr>)| {
                key.downcast_ref::<Column>().is_some_and(|key| key.index() == at)
            };
            let fits = (*first.plan.mode(), *self.plan.mode())
                == (AggregateMode::Partial, AggregateMode::FinalPartitioned)
                && *by == keys
                && keys.iter().enumerate().all(is_key);
            fits.then(|| Arc::clone(&first.plan))
        };
        Self { first: first(), ..self }
    }

    fn feeding(&self, consumer: Consumer) -> Self {
        let limit = consumer.limit.filter(|rows| *rows <= limit::MAX_GROUPS);
        Self::new(Arc::clone(&self.plan), self.first.clone(), Consumer { limit, ..consumer })
    }

    /// The stage that reads the input.
    fn lowest(&self) -> &Arc<AggregateExec> {
        self.first.as_ref().unwrap_or(&self.plan)
    }

    fn groups(&self, partition: usize, context: &Arc<TaskContext>) -> Result<Groups, Error> {
        let setting = |partition| Setting::new(&self.plan, partition, context, &self.metrics);
        let Some(first) = &self.first else {
            return match self.plan.mode() {
                AggregateMode::Partial => run::first_stage(setting(partition), partition),
                _ => Ok(run::alone(setting(partition), self.consumer.limit)),
            };
        };
        let mut exchanges = self.exchanges.lock();
        let own = exchanges.get_mut(partition).and_then(Option::take).unwrap_or_else(|| {
            let threads = (0..first.input().output_partitioning().partition_count()).map(setting).collect();
            let partitions = self.properties().partitioning.partition_count();
            let exchange = run::exchange(first, threads, partitions, self.consumer.limit);
            *exchanges = (0..partitions).map(|at| (at != partition).then(|| exchange.clone())).collect();
            exchange
        });
        Ok(run::exchanged(own, setting(partition), partition))
    }
}

impl fmt::Debug for GroupExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple(self.name()).field(&self.plan).finish()
    }
}

impl DisplayAs for GroupExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let text = fmt::from_fn(|f| self.lowest().fmt_as(format, f)).to_string();
        let text = if self.first.is_some() { text.replacen("mode=Partial", "mode=Both", 1) } else { text };
        f.write_str(&text.replacen(self.plan.name(), self.name(), 1))?;
        self.consumer.limit.iter().try_for_each(|groups| write!(f, ", limit=[{groups}]"))
    }
}

impl ExecutionPlan for GroupExec {
    fn name(&self) -> &str {
        "GroupExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.plan.properties()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.lowest().input_distribution_requirements()
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        self.lowest().required_input_ordering()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.lowest().children()
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let over = |node: Arc<dyn ExecutionPlan>, children| {
            node.replace_children(children, ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute))
        };
        let mut children = children;
        if self.first.is_some() {
            let exchange = self.plan.input();
            children =
                vec![over(Arc::clone(exchange), vec![over(Arc::clone(exchange.children()[0]), children)?])?];
        }
        let plan = over(Arc::clone(&self.plan) as _, children)?;
        let Some(new) = Self::instead_of(plan.as_ref()) else { return Ok(plan) };
        Ok(Arc::new(if self.first.is_some() { new.with_first_stage() } else { new }.feeding(self.consumer)))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DataFusionResult<TreeNodeRecursion>,
    ) -> DataFusionResult<TreeNodeRecursion> {
        self.lowest().apply_expressions(visit)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        let (batch_rows, schema) = (context.session_config().batch_size(), self.schema());
        // States go on to another stage, which copies what it keeps.
        let is_last = self.plan.mode().output_mode() == AggregateOutputMode::Final;
        let max_counted = if is_last {
            limit_of(context.memory_pool()) / if self.consumer.keeps_few { 8 } else { 1024 }
        } else {
            usize::MAX
        };
        let groups = self.groups(partition, &context)?.map(move |groups| {
            let groups = groups?;
            let rows = groups[0].len();
            Ok::<_, Error>(stream::iter(batches(batch_of(&schema, groups, rows)?, batch_rows, max_counted)))
        });
        let output_rows = MetricBuilder::new(&self.metrics).output_rows(partition);
        let counted = groups.try_flatten().inspect_ok(move |rows| output_rows.add(rows.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), counted.err_into())))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    /// It travels as DataFusion's own, and the worker puts this back.
    #[cfg(feature = "distributed")]
    fn try_to_proto(
        &self,
        context: &datafusion::physical_plan::proto::ExecutionPlanEncodeCtx<'_>,
    ) -> DataFusionResult<Option<datafusion_proto::protobuf::PhysicalPlanNode>> {
        self.plan.try_to_proto(context)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.lowest().child_stats_requests(partition.filter(|_| self.first.is_none()))
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> DataFusionResult<Arc<Statistics>> {
        self.plan.statistics_from_inputs(inputs, args)
    }
}
