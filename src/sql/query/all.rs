//! `GROUP BY ALL` and `ORDER BY ALL`, spelled out: DataFusion's own know only bare columns well.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, OrderByExpr, OrderByKind, Query, SelectItem, Value, Visit, Visitor,
};

use super::select::{is_star, nest};
use crate::error::Result;
use crate::functions::{Aggregate, is_volatile};
use crate::syntax::plain_call;

fn spans_rows(expr: &Expr) -> bool {
    matches!(expr, Expr::Function(call) if call.over.is_some() || Aggregate::find(&call.name.to_string()).is_some())
}

/// Whether `expr` has such a node outside its subqueries.
fn has(expr: &Expr, is_wanted: fn(&Expr) -> bool) -> bool {
    struct Find {
        is_wanted: fn(&Expr) -> bool,
        subqueries: usize,
    }
    impl Visitor for Find {
        type Break = ();

        fn pre_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
            self.subqueries += 1;
            ControlFlow::Continue(())
        }

        fn post_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
            self.subqueries -= 1;
            ControlFlow::Continue(())
        }

        fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
            if self.subqueries == 0 && (self.is_wanted)(expr) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        }
    }
    expr.visit(&mut Find { is_wanted, subqueries: 0 }).is_break()
}

fn varies(expr: &Expr) -> bool {
    match expr {
        Expr::Function(call) => is_volatile(&call.name.to_string()),
        _ => matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_)),
    }
}

/// The largest pieces of a result that have no aggregate in them.
fn pieces(result: &Expr) -> Vec<&Expr> {
    if !has(result, spans_rows) {
        return vec![result];
    }
    let args = plain_call(result).filter(|_| !spans_rows(result)).map(|(_, args)| args).unwrap_or_default();
    args.into_iter().flat_map(pieces).collect()
}

pub(super) fn group_keys(results: &[Expr]) -> Vec<Expr> {
    // With a constant for a key, aggregates of no rows would give no row.
    let has_aggregate = results.iter().any(|result| has(result, spans_rows));
    results.iter().flat_map(pieces).filter(|key| !has_aggregate || has(key, varies)).cloned().collect()
}

pub(super) fn spell_out_order(query: &mut Query) -> Result<()> {
    let Some(select) = query.body.as_select() else { return Ok(()) };
    let Some(order) = &mut query.order_by else { return Ok(()) };
    let OrderByKind::All(options) = order.kind else { return Ok(()) };
    match select.projection.iter().filter(|item| is_star(item)).count() {
        0 => {
            let element = |position: usize| OrderByExpr {
                expr: Expr::value(Value::Number(position.to_string(), false)),
                options,
                with_fill: None,
            };
            order.kind = OrderByKind::Expressions((1..=select.projection.len()).map(element).collect());
            Ok(())
        }
        _ if matches!(select.projection[..], [SelectItem::Wildcard(_)]) => Ok(()),
        _ => nest(query),
    }
}
