//! The part of a plan that one worker runs: how it travels, what it may hold, and how it fails.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_distributed::{BroadcastExec, NetworkBoundaryExt};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_proto_converter, physical_plan_to_bytes_with_proto_converter,
};
use datafusion_proto::physical_plan::{
    DeduplicatingProtoConverter, PhysicalExtensionCodec, PhysicalProtoConverterExtension,
};
use futures::StreamExt;

use super::PlanCodec;
use super::codec::BUILT_IN;
use super::failure::for_the_wire;
use crate::engine::Accelerate;
use crate::engine::merge_tree::scan::share::ShareExec;
use crate::error::{Result, bail, error};
use crate::exec::node_methods;

type Plan = Arc<dyn ExecutionPlan>;

/// The root of a stage.
#[derive(Debug)]
pub(super) struct StageExec {
    input: Plan,
    /// Whether it hides its input, so that [`StageCodec`] encodes all of that. The codec that
    /// `datafusion-distributed` composes never asks ours about functions.
    is_sealed: bool,
}

#[derive(Debug)]
pub(super) struct StageCodec(pub PlanCodec);

/// Whether `node` can only read the worker's own tables, other workers, and rows that the plan holds.
fn is_confined(node: &Plan) -> bool {
    let is_inline = node
        .downcast_ref::<DataSourceExec>()
        .is_some_and(|exec| exec.data_source().is::<MemorySourceConfig>());
    let is_source =
        is_inline || node.is::<ShareExec>() || node.is::<EmptyExec>() || node.is::<PlaceholderRowExec>();
    !node.is::<DataSinkExec>() && (is_source || node.is_network_boundary() || !node.children().is_empty())
}

fn check_confined(plan: &Plan) -> Result<()> {
    let mut stranger = None;
    plan.exists(|node| {
        stranger = (!is_confined(node)).then(|| node.name().to_owned());
        Ok(stranger.is_some())
    })?;
    let Some(name) = stranger else { return Ok(()) };
    bail!(Invalid, "a worker reads only the tables of its own database, and the plan has a {name}")
}

impl StageCodec {
    fn encode(&self, plan: &Plan) -> DataFusionResult<bytes::Bytes> {
        physical_plan_to_bytes_with_proto_converter(
            Arc::clone(plan),
            &self.0,
            &DeduplicatingProtoConverter::default(),
        )
    }

    fn decode(&self, bytes: &[u8], context: &TaskContext) -> DataFusionResult<Plan> {
        physical_plan_from_bytes_with_proto_converter(
            bytes,
            context,
            &self.0,
            &DeduplicatingProtoConverter::default(),
        )
    }

    /// Whether a worker could run `plan`.
    pub fn check(plan: &Plan) -> Result<()> {
        let codec = Self(PlanCodec::sending());
        check_confined(&codec.decode(&codec.encode(plan)?, &BUILT_IN)?)
    }
}

impl PhysicalExtensionCodec for StageCodec {
    fn try_encode(
        &self,
        plan: Plan,
        bytes: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> DataFusionResult<()> {
        let stage = plan
            .downcast_ref::<StageExec>()
            .ok_or_else(|| error!(Invalid, "{} is not a stage", plan.name()))?;
        bytes.extend(self.encode(&stage.input)?);
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        _: &[Plan],
        context: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> DataFusionResult<Plan> {
        self.decode(bytes, context)
    }
}

impl StageExec {
    pub fn sealed(input: Plan) -> Plan {
        Arc::new(Self { input, is_sealed: true })
    }

    /// What a worker runs for a plan that it has been sent.
    pub fn admit(plan: Plan) -> DataFusionResult<Plan> {
        check_confined(&plan)?;
        let plan = Accelerate { is_local: false }.optimize(plan, &ConfigOptions::default())?;
        let guarded = |input: &Plan| Arc::new(Self { input: Arc::clone(input), is_sealed: false }) as Plan;
        // The worker replaces such a top by one that fits the next stage.
        if plan.is::<RepartitionExec>() || plan.is::<BroadcastExec>() {
            let children = plan.children().into_iter().map(guarded).collect();
            return replace_children_if_necessary(plan, children);
        }
        Ok(guarded(&plan))
    }
}

impl DisplayAs for StageExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for StageExec {
    fn name(&self) -> &str {
        "StageExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        if self.is_sealed { vec![] } else { vec![&self.input] }
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> DataFusionResult<Plan> {
        Ok(children.pop().map_or(self as Plan, |input| Arc::new(Self { input, is_sealed: false })))
    }

    node_methods!(expressions);

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> DataFusionResult<SendableRecordBatchStream> {
        // The service would take a panic for the end of the rows.
        let batches =
            AssertUnwindSafe(self.input.execute(partition, context).map_err(for_the_wire)?).catch_unwind();
        let panicked = |_| Err(DataFusionError::from(error!(Aborted, "it panicked: see its log")));
        let batches = batches.map(move |outcome| outcome.unwrap_or_else(panicked).map_err(for_the_wire));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
