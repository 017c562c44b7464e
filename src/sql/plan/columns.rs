//! The columns that expressions use, and names for new ones.

use std::collections::BTreeSet;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::Expr;

use crate::error::Result;

/// Adds to `found` the columns of `expr`, with those that its subqueries take from its rows.
pub(super) fn used_columns(expr: &Expr, found: &mut BTreeSet<Column>) {
    _ = expr.apply(|expr| {
        let subquery = match expr {
            Expr::Column(column) if !found.contains(column) => {
                found.insert(column.clone());
                None
            }
            Expr::ScalarSubquery(subquery) => Some(subquery),
            Expr::Exists(exists) => Some(&exists.subquery),

            _ => None,
        };
        for outer in subquery.iter().flat_map(|subquery| &subquery.outer_ref_columns) {
            if let Expr::OuterReferenceColumn(_, column) = outer {
                found.insert(column.clone());
            }
        }
        Ok(TreeNodeRecursion::Continue)
    });
}

pub(super) fn columns_in<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> BTreeSet<Column> {
    let mut found = BTreeSet::new();
    exprs.into_iter().for_each(|expr| used_columns(expr, &mut found));
    found
}

/// Puts a column in place of each outermost part of `expr` for which `column_for` gives one.
pub(super) fn replace(expr: &mut Expr, column_for: &mut dyn FnMut(&Expr) -> Option<Column>) -> Result<()> {
    let replaced = std::mem::take(expr).transform_down(|part| {
        Ok(match column_for(&part) {
            Some(column) => Transformed::new(Expr::Column(column), true, TreeNodeRecursion::Jump),
            None => Transformed::no(part),
        })
    });
    *expr = replaced?.data;
    Ok(())
}

pub(super) fn all_columns(schema: &DFSchema) -> impl Iterator<Item = Expr> + use<> {
    schema.columns().into_iter().map(Expr::Column)
}

/// `name`, or it with a number, so that it is not taken.
pub(super) fn free_name(name: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let numbered = (1..).map(|number| format!("{name}:{number}"));
    [name.to_owned()].into_iter().chain(numbered).find(|name| !is_taken(name)).unwrap_or_default()
}
