//! Rewrites an expression over the results of others.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;

/// `expr` with each of `elements` replaced by its `stand_ins`. `None` unless they determine it.
pub(crate) fn in_terms_of(expr: &Expr, elements: &[Expr], stand_ins: &[Expr]) -> Option<Expr> {
    let mut is_determined = !expr.is_volatile();
    let replace = |expr: Expr| match elements.iter().position(|element| *element == expr) {
        Some(position) => Ok(Transformed::new(stand_ins[position].clone(), true, TreeNodeRecursion::Jump)),
        None => {
            is_determined &= !matches!(
                expr,
                Expr::Column(_)
                    | Expr::OuterReferenceColumn(..)
                    | Expr::Placeholder(_)
                    | Expr::ScalarSubquery(_)
                    | Expr::InSubquery(_)
                    | Expr::Exists(_)
                    | Expr::SetComparison(_)
            );
            Ok(Transformed::no(expr))
        }
    };
    let replaced = expr.clone().transform_down(replace).ok()?.data;
    is_determined.then_some(replaced)
}
