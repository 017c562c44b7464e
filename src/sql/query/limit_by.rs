//! `LIMIT n BY keys`, as a filter on each row's number among those of its key.

use datafusion::sql::sqlparser::ast::{
    Expr, Ident, LimitClause, OrderByExpr, OrderByKind, Query, Select, SelectItem, SetExpr, TableFactor,
    Value, WindowSpec, WindowType,
};

use super::aliases::Aliases;
use super::select::{is_star, name_of, nest};
use crate::error::{Result, bail, error};
use crate::syntax::limits::Copies;
use crate::syntax::{LIMIT_BY, call};

fn number(expr: &Expr) -> Option<usize> {
    let Expr::Value(value) = expr else { return None };
    let Value::Number(digits, _) = &value.value else { return None };
    digits.parse().ok()
}

fn item(item: &SelectItem) -> Result<Expr> {
    match item {
        SelectItem::UnnamedExpr(expr) => Ok(expr.clone()),
        SelectItem::ExprWithAlias { alias, .. } => Ok(Expr::Identifier(alias.clone())),
        _ => bail!(Unsupported, "with LIMIT BY and a star, give columns by name"),
    }
}

/// What a key or an element of the order stands for in `select`.
fn resolved(expr: &Expr, select: &Select, aliases: &Aliases) -> Result<Expr> {
    let mut expr = match number(expr) {
        Some(position) => {
            let items = select.projection.iter().take(position).map(item).collect::<Result<Vec<_>>>()?;
            items
                .into_iter()
                .nth(position.wrapping_sub(1))
                .ok_or_else(|| error!(Invalid, "the query has no column {position}"))?
        }
        None => expr.clone(),
    };
    aliases.expand(&mut expr, None).map(|()| expr)
}

/// Makes `expr` the name of the result of `select` that it stands for, if there is one.
fn name_result(expr: &mut Expr, select: &Select) {
    let position = number(expr);
    let name = |(at, item): (usize, &SelectItem)| match item {
        SelectItem::UnnamedExpr(shown) if position == Some(at + 1) || shown == expr => Some(name_of(shown)),
        SelectItem::ExprWithAlias { alias, .. } if position == Some(at + 1) => Some(alias.value.clone()),
        _ => None,
    };
    if let Some(name) = select.projection.iter().take_while(|item| !is_star(item)).enumerate().find_map(name)
    {
        *expr = Expr::Identifier(Ident::new(name));
    }
}

/// Takes the clause out of `query`, if it has one.
pub(super) fn rewrite(query: &mut Query, copies: &Copies) -> Result<()> {
    let Some(LimitClause::LimitOffset { limit_by, .. }) = &mut query.limit_clause else { return Ok(()) };
    let mut given = std::mem::take(limit_by);
    let (offset, count, keys) = match &mut given[..] {
        [] => return Ok(()),
        [mark, offset, count, keys @ ..] if *mark == crate::syntax::text(LIMIT_BY) => (offset, count, keys),
        _ => bail!(Unsupported, "LIMIT BY takes numbers as they are"),
    };
    // What DataFusion does after QUALIFY has to be done before it.
    if query.body.as_select().is_none_or(|select| select.distinct.is_some() || select.qualify.is_some()) {
        if let Some(select) = query.body.as_select() {
            keys.iter_mut().for_each(|key| name_result(key, select));
            if let Some(OrderByKind::Expressions(order)) =
                query.order_by.as_mut().map(|order| &mut order.kind)
            {
                order.iter_mut().for_each(|element| name_result(&mut element.expr, select));
            }
        }
        nest(query)?;
    }
    let SetExpr::Select(select) = &mut *query.body else { return Ok(()) };
    let is_ordered = |from: &TableFactor| matches!(from, TableFactor::Derived { subquery, .. } if subquery.order_by.is_some());
    let order = match query.order_by.as_ref().map(|order| &order.kind) {
        Some(OrderByKind::Expressions(order)) => order.clone(),
        Some(OrderByKind::All(_)) => bail!(Unsupported, "with LIMIT BY and a star, give columns by name"),
        None if select.from.iter().any(|from| is_ordered(&from.relation)) => {
            bail!(Unsupported, "LIMIT BY does not keep the order of a subquery: put ORDER BY right before it")
        }
        None => vec![],
    };
    let aliases = Aliases::of(&select.projection, copies)?;
    let element = |element: OrderByExpr| {
        Ok(OrderByExpr { expr: resolved(&element.expr, select, &aliases)?, ..element })
    };
    let window = WindowSpec {
        window_name: None,
        partition_by: keys.iter().map(|key| resolved(key, select, &aliases)).collect::<Result<_>>()?,
        order_by: order.into_iter().map(element).collect::<Result<_>>()?,

        window_frame: None,
    };
    let mut place = call("row_number", vec![]);
    if let Expr::Function(function) = &mut place {
        function.over = Some(WindowType::WindowSpec(window));
    }
    let last = call("plus", vec![offset.clone(), count.clone()]);
    select.qualify = Some(call(
        "and",
        vec![call("greater", vec![place.clone(), offset.clone()]), call("lessOrEquals", vec![place, last])],
    ));
    Ok(())
}
