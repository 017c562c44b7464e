//! Ties an expression to the session that it comes from.
//!
//! Scans, pruners and mutations evaluate expressions without a session. So a variable is replaced by its value
//! here, and a function that may read the session's options is given them to keep.

use std::any::Any;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::SessionStateDefaults;
use datafusion::functions::datetime;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, lit,
};
use datafusion::physical_expr::create_physical_expr;
use datafusion::physical_expr::expressions::Literal;

use crate::error::Result;
use crate::functions::Kernel;

/// Whether only DataFusion's own operators can evaluate `expr`.
pub(crate) fn needs_operator(expr: &Expr) -> bool {
    let is_async = |expr: &Expr| matches!(expr, Expr::ScalarFunction(call) if call.func.as_async().is_some());
    expr.exists(|expr| Ok(is_async(expr))).unwrap_or(true)
}

/// `expr` with the value that it has in `session`, wherever it is evaluated.
pub(crate) fn in_session(expr: Expr, session: &dyn Session) -> Result<Expr> {
    let options = session.config().options();
    let tie = |expr: Expr| match expr {
        Expr::ScalarVariable(..) => {
            let context = PhysicalPlanningContext::default();
            let value = create_physical_expr(&expr, &DFSchema::empty(), session.execution_props(), &context)?;
            Ok(Transformed::yes(
                value.downcast_ref::<Literal>().map_or(expr, |value| lit(value.value().clone())),
            ))
        }
        Expr::ScalarFunction(_) if Kernel::of(&expr).is_some() => Ok(Transformed::no(expr)),
        Expr::ScalarFunction(call) if may_read(&call.func, options) => {
            let function = WithOptions { function: call.func, options: Arc::clone(options) };
            Ok(Transformed::yes(ScalarUDF::from(function).call(call.args)))
        }
        _ => Ok(Transformed::no(expr)),
    };
    Ok(expr.transform_up(tie)?.data)
}

/// DataFusion's own functions stay as they are where they can, since pruning and workers know them by identity.
fn may_read(function: &ScalarUDF, options: &ConfigOptions) -> bool {
    static BUILT_IN: LazyLock<Vec<Arc<ScalarUDF>>> =
        LazyLock::new(SessionStateDefaults::default_scalar_functions);
    let type_of = |function: &ScalarUDF| (function.inner().as_ref() as &dyn Any).type_id();
    let is_among = |known: &[Arc<ScalarUDF>]| known.iter().any(|known| type_of(known) == type_of(function));
    if !is_among(&BUILT_IN) {
        return !function.inner().is::<WithOptions>();
    }
    // The others take the time zone when they are registered, or from their arguments' types.
    options.execution.time_zone.is_some() && is_among(&[datetime::to_unixtime()])
}

#[derive(Debug)]
struct WithOptions {
    function: Arc<ScalarUDF>,
    options: Arc<ConfigOptions>,
}

impl PartialEq for WithOptions {
    fn eq(&self, other: &Self) -> bool {
        self.function == other.function && Arc::ptr_eq(&self.options, &other.options)
    }
}

impl Eq for WithOptions {}

impl Hash for WithOptions {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.function.hash(state);
    }
}

impl ScalarUDFImpl for WithOptions {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn signature(&self) -> &Signature {
        self.function.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> DataFusionResult<Vec<DataType>> {
        self.function.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> DataFusionResult<DataType> {
        self.function.return_type(types)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> DataFusionResult<FieldRef> {
        self.function.return_field_from_args(args)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        self.function
            .invoke_with_args(ScalarFunctionArgs { config_options: Arc::clone(&self.options), ..call })
    }
}
