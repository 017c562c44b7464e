//! DataFusion's simplifier, kept from combining two lists of values for one expression.
//!
//! It treats them as sets of constants, none of them NULL. So `x NOT IN (1, 2) OR x NOT IN (3, 4)` becomes true
//! even where `x` is NULL, and `x IN (a, b) AND x IN (c, d)` becomes false. Each such list is therefore hidden
//! inside a function while the simplifier runs.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, LogicalPlan, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility,
};
use datafusion::optimizer::simplify_expressions::{ExprSimplifier, SimplifyExpressions};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::functions::UsesColumns;

/// `rules`, with the guarded simplifier in place of DataFusion's.
pub(crate) fn guarded(
    rules: &[Arc<dyn OptimizerRule + Send + Sync>],
) -> Vec<Arc<dyn OptimizerRule + Send + Sync>> {
    let guard = |rule: &Arc<dyn OptimizerRule + Send + Sync>| match rule.name() == Simplify.name() {
        true => Arc::new(Simplify) as _,
        false => Arc::clone(rule),
    };
    rules.iter().map(guard).collect()
}

pub(crate) fn simplified(expr: Expr, simplifier: &ExprSimplifier) -> DataFusionResult<Expr> {
    Ok(uncovered(simplifier.simplify(covered(expr)?.data)?)?.data)
}

#[derive(Debug)]
struct Simplify;

impl OptimizerRule for Simplify {
    fn name(&self) -> &str {
        "simplify_expressions"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        SimplifyExpressions::new().apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> DataFusionResult<Transformed<LogicalPlan>> {
        let plan = plan.map_expressions(covered)?;
        let simplified = SimplifyExpressions::new().rewrite(plan.data, config)?;
        if !plan.transformed {
            return Ok(simplified);
        }
        simplified.map_data(|plan| Ok(plan.map_expressions(uncovered)?.data))
    }
}

/// What `expr` tests, if it is an `IN`, a comparison with a constant by `op`, or several of those joined by `join`.
#[recursive::recursive]
fn tested(expr: &Expr, op: Operator, join: Operator) -> Option<&Expr> {
    match expr {
        Expr::InList(list) if list.negated == (op == Operator::NotEq) => Some(&list.expr),
        Expr::BinaryExpr(BinaryExpr { left, op: own, right }) if *own == join => {
            tested(right, op, join).filter(|right| tested(left, op, join) == Some(right))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: own, right }) if *own == op => {
            match [left, right].map(|side| side.any_column_refs()) {
                [true, false] => Some(left),
                [false, true] => Some(right),
                _ => None,
            }
        }
        _ => None,
    }
}

/// What `expr` looks for among some values. The simplifier makes an `IN` of `x = 1 OR x = 2`.
fn sought(expr: &Expr) -> Option<&Expr> {
    tested(expr, Operator::Eq, Operator::Or).or_else(|| tested(expr, Operator::NotEq, Operator::And))
}

fn covered(expr: Expr) -> DataFusionResult<Transformed<Expr>> {
    static COVER: LazyLock<ScalarUDF> =
        LazyLock::new(|| Cover(Signature::any(1, Volatility::Immutable)).into());
    let mut tests = BTreeMap::<Column, usize>::new();
    expr.apply(|expr| {
        let Some(sought) = sought(expr) else { return Ok(TreeNodeRecursion::Continue) };
        sought.columns().into_iter().for_each(|column| *tests.entry(column.clone()).or_default() += 1);
        Ok(TreeNodeRecursion::Jump)
    })?;
    tests.retain(|_, count| *count > 1);
    if tests.is_empty() {
        return Ok(Transformed::no(expr));
    }
    expr.transform_down(|expr| {
        let is_single = matches!(&expr, Expr::BinaryExpr(binary) if !binary.op.is_logic_operator());
        let is_shared = |sought: &Expr| sought.columns().into_iter().any(|column| tests.contains_key(column));
        Ok(match !is_single && sought(&expr).is_some_and(is_shared) {
            true => Transformed::new(COVER.call(vec![expr]), true, TreeNodeRecursion::Jump),
            false => Transformed::no(expr),
        })
    })
}

fn uncovered(expr: Expr) -> DataFusionResult<Transformed<Expr>> {
    expr.transform_up(|expr| match expr {
        Expr::ScalarFunction(mut call) if call.func.inner().is::<Cover>() => {
            Ok(Transformed::yes(call.args.remove(0)))
        }
        _ => Ok(Transformed::no(expr)),
    })
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Cover(Signature);

impl ScalarUDFImpl for Cover {
    fn name(&self) -> &str {
        "cover"
    }

    /// A column's name must not show it.
    fn schema_name(&self, args: &[Expr]) -> DataFusionResult<String> {
        Ok(args[0].schema_name().to_string())
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> DataFusionResult<DataType> {
        Ok(DataType::Boolean)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> DataFusionResult<FieldRef> {
        Ok(Arc::clone(&args.arg_fields[0]))
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        Ok(call.args.remove(0))
    }
}
