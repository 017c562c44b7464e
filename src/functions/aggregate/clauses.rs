//! What a call of an aggregate function has besides its arguments.

use std::sync::Arc;

use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{AggregateUDF, Expr, SortExpr};

#[derive(Clone, Debug, Default)]
pub(super) struct Clauses {
    pub filters: Vec<Expr>,
    pub is_distinct: bool,
    pub window: Option<WindowFunctionParams>,
}

impl Clauses {
    /// Over a window there can be no `order`.
    pub fn applied(&self, function: Arc<AggregateUDF>, args: Vec<Expr>, order: Vec<SortExpr>) -> Expr {
        let (filter, distinct) = (conjunction(self.filters.clone()).map(Box::new), self.is_distinct);
        let Some(window) = self.window.clone() else {
            return Expr::AggregateFunction(AggregateFunction::new_udf(
                function, args, distinct, filter, order, None,
            ));
        };
        debug_assert!(order.is_empty());
        let params = WindowFunctionParams { args, filter, distinct, ..window };
        Expr::WindowFunction(Box::new(WindowFunction { fun: function.into(), params }))
    }
}
