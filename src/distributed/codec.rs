//! Our scans and functions as bytes.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::{FunctionRegistry, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::{AggregateUDF, Extension, LogicalPlan, ScalarUDF, WindowUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_distributed::DistributedCodec;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::logical_plan::from_proto::parse_exprs;
use datafusion_proto::logical_plan::to_proto::serialize_exprs;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::{LogicalExprNode, PhysicalExprNode, Schema};
use futures::future::BoxFuture;
use prost::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::catalog::Database;
use crate::engine::merge_tree::Table;
use crate::engine::merge_tree::scan::share::{self, ShareExec, Tables};
use crate::error::{Error, Result, error};
use crate::exec::ConformExec;
use crate::functions::{AggregateRecipe, ScalarRecipe};
use crate::storage::UniqueId;

/// The functions that every worker has.
pub(super) static BUILT_IN: LazyLock<Arc<TaskContext>> =
    LazyLock::new(|| SessionStateBuilder::new().with_default_features().build().task_ctx());

/// Turns physical plans over a [`Database`]'s tables into bytes and back, for workers of your own.
///
/// Give it to `datafusion-proto`. It covers scans, ClickHouse's functions and the nodes of
/// `datafusion-distributed`. An encoded scan holds its pruned parts and its table's id, and no path or
/// credential. Both sides need the same version of this crate.
///
/// In a `ComposedPhysicalExtensionCodec` it must come first, since that asks only its first codec for functions.
#[derive(Clone, Debug)]
pub struct PlanCodec {
    tables: Option<Arc<dyn Tables>>,
}

#[derive(Message)]
struct Node {
    /// Empty unless it is a scan.
    #[prost(bytes = "vec", tag = "1")]
    share: Vec<u8>,
    #[prost(message, repeated, tag = "2")]
    filters: Vec<LogicalExprNode>,
    #[prost(message, repeated, tag = "3")]
    dynamic: Vec<PhysicalExprNode>,
    /// Of a scan, or else of a [`ConformExec`].
    #[prost(message, optional, tag = "4")]
    schema: Option<Schema>,
    #[prost(bytes = "vec", tag = "5")]
    network: Vec<u8>,
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    error!(Invalid, "the plan is malformed: {cause}")
}

fn to_json(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(malformed)
}

fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(malformed)
}

/// Fails unless the function that a worker would use for `ours` is the same.
fn check_same<T: PartialEq>(name: &str, ours: &T, theirs: DataFusionResult<Arc<T>>) -> DataFusionResult<()> {
    match *theirs? == *ours {
        true => Ok(()),
        false => Err(error!(Unsupported, "the function {name} cannot be sent to a worker").into()),
    }
}

impl Tables for Database {
    fn find(&self, id: UniqueId) -> BoxFuture<'_, Result<Arc<Table>>> {
        Box::pin(self.parts_by_id(id))
    }
}

impl PlanCodec {
    /// The scans that it decodes read the tables of `database`, and can read nothing else.
    pub fn new(database: &Database) -> Self {
        Self { tables: Some(Arc::new(database.clone())) }
    }

    /// The scans that it decodes cannot run.
    pub(super) fn sending() -> Self {
        Self { tables: None }
    }
}

impl PhysicalExtensionCodec for PlanCodec {
    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> DataFusionResult<()> {
        let whole = share::split(&plan, &[0])?.and_then(|mut split| split.shares.pop());
        let mut node = Node::default();
        if let Some(scan) = whole.as_ref().or(plan.downcast_ref::<ShareExec>()) {
            node.share = to_json(&scan.share)?;
            node.filters = serialize_exprs(&scan.filters, &Functions)?;
            node.dynamic = scan
                .dynamic
                .iter()
                .map(|filter| converter.physical_expr_to_proto(filter, self))
                .collect::<Result<_, _>>()?;
            node.schema = Some(plan.schema().as_ref().try_into()?);
        } else if plan.is::<ConformExec>() {
            node.schema = Some(plan.schema().as_ref().try_into()?);
        } else {
            DistributedCodec.try_encode(plan, &mut node.network, converter)?;
        }
        bytes.extend(node.encode_to_vec());
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let node = Node::decode(bytes).map_err(malformed)?;
        let Some(schema) = &node.schema else {
            return DistributedCodec.try_decode(&node.network, inputs, context, converter);
        };
        if let ([input], true) = (inputs, node.share.is_empty()) {
            return Ok(Arc::new(ConformExec::new(Arc::clone(input), Arc::new(schema.try_into()?))));
        }
        let (schema, decoding) = (schema.try_into()?, PhysicalPlanDecodeContext::new(context, self));
        let dynamic =
            node.dynamic.iter().map(|filter| converter.proto_to_physical_expr(filter, &schema, &decoding));
        let (filters, dynamic) =
            (parse_exprs(&node.filters, context, &Functions)?, dynamic.collect::<Result<_, _>>()?);
        Ok(Arc::new(ShareExec::new(from_json(&node.share)?, filters, dynamic, self.tables.clone())))
    }

    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> DataFusionResult<()> {
        Functions.try_encode_udf(function, bytes)
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> DataFusionResult<Arc<ScalarUDF>> {
        Functions.try_decode_udf(name, bytes)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, bytes: &mut Vec<u8>) -> DataFusionResult<()> {
        if let Some(recipe) = AggregateRecipe::of(function) {
            *bytes = to_json(&recipe)?;
        }
        check_same(function.name(), function, self.try_decode_udaf(function.name(), bytes))
    }

    fn try_decode_udaf(&self, name: &str, bytes: &[u8]) -> DataFusionResult<Arc<AggregateUDF>> {
        if bytes.is_empty() { BUILT_IN.udaf(name) } else { Ok(from_json::<AggregateRecipe>(bytes)?.make()?) }
    }

    fn try_encode_udwf(&self, function: &WindowUDF, _: &mut Vec<u8>) -> DataFusionResult<()> {
        check_same(function.name(), function, BUILT_IN.udwf(function.name()))
    }
}

/// For a scan's filters, which are logical expressions.
#[derive(Debug)]
struct Functions;

fn only_functions<T>() -> DataFusionResult<T> {
    Err(malformed("a filter holds a plan").into())
}

impl LogicalExtensionCodec for Functions {
    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> DataFusionResult<()> {
        if let Some(recipe) = ScalarRecipe::of(function)? {
            *bytes = to_json(&recipe)?;
        }
        check_same(function.name(), function, self.try_decode_udf(function.name(), bytes))
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> DataFusionResult<Arc<ScalarUDF>> {
        if bytes.is_empty() { BUILT_IN.udf(name) } else { Ok(from_json::<ScalarRecipe>(bytes)?.make()?) }
    }

    fn try_decode(&self, _: &[u8], _: &[LogicalPlan], _: &TaskContext) -> DataFusionResult<Extension> {
        only_functions()
    }

    fn try_encode(&self, _: &Extension, _: &mut Vec<u8>) -> DataFusionResult<()> {
        only_functions()
    }

    fn try_decode_table_provider(
        &self,
        _: &[u8],
        _: &TableReference,
        _: SchemaRef,
        _: &TaskContext,
    ) -> DataFusionResult<Arc<dyn TableProvider>> {
        only_functions()
    }

    fn try_encode_table_provider(
        &self,
        _: &TableReference,
        _: Arc<dyn TableProvider>,
        _: &mut Vec<u8>,
    ) -> DataFusionResult<()> {
        only_functions()
    }
}
