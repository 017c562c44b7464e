//! What our nodes of DataFusion's physical plan have in common.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as DataFusionResult;
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::PlanProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};

/// Of a node that has no input, and ends.
pub(crate) fn leaf_properties(equivalences: EquivalenceProperties, partitions: usize) -> Arc<PlanProperties> {
    let partitioning = Partitioning::UnknownPartitioning(partitions);
    Arc::new(PlanProperties::new(equivalences, partitioning, EmissionType::Incremental, Boundedness::Bounded))
}

/// The routine methods of `ExecutionPlan`. It is no wrapper type, since rules and codecs downcast to each node.
///
/// A `leaf` has the field `properties`, and may name its dynamic `filters`. A `parent` has the fields `properties` and
/// `input`, and the method `with_input`.
macro_rules! node_methods {
    (leaf $name:literal $(, filters: $($filters:ident).+)?) => {
        $crate::exec::node_methods!(named $name);
        $crate::exec::node_methods!(expressions $($($filters).+)?);

        fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
            vec![]
        }

        fn with_new_children(
            self: Arc<Self>,
            _: Vec<Arc<dyn ExecutionPlan>>,
        ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
            Ok(self)
        }
    };
    (parent $name:literal) => {
        $crate::exec::node_methods!(named $name);
        $crate::exec::node_methods!(expressions);

        fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
            vec![&self.input]
        }

        fn with_new_children(
            self: Arc<Self>,
            mut children: Vec<Arc<dyn ExecutionPlan>>,
        ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
            Ok(Arc::new(self.with_input(children.remove(0))))
        }
    };
    (named $name:literal) => {
        fn name(&self) -> &str {
            $name
        }

        fn properties(&self) -> &Arc<datafusion::physical_plan::PlanProperties> {
            &self.properties
        }
    };
    (expressions) => {
        fn apply_expressions(&self, _: &mut $crate::exec::Visit<'_>) -> $crate::exec::Visited {
            Ok(datafusion::common::tree_node::TreeNodeRecursion::Continue)
        }
    };
    (expressions $($filters:ident).+) => {
        fn apply_expressions(&self, visit: &mut $crate::exec::Visit<'_>) -> $crate::exec::Visited {
            datafusion::physical_plan::execution_plan::apply_expression_roots(&self.$($filters).+, visit)
        }
    };
}

pub(crate) use node_methods;

pub(crate) type Visited = DataFusionResult<TreeNodeRecursion>;
pub(crate) type Visit<'a> = dyn FnMut(&Arc<dyn PhysicalExpr>) -> Visited + 'a;

/// What a plan holds only to keep it alive.
pub(crate) type Pin = Arc<dyn std::fmt::Debug + Send + Sync>;
