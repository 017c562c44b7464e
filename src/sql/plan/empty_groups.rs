//! The rows that `GROUPING SETS` gives for `()` when it has no rows to group.

use std::sync::Arc;

use datafusion::functions_aggregate::min_max::min_udaf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    Aggregate, EmptyRelation, Expr, LogicalPlan, LogicalPlanBuilder, Window, ident, lit,
};

use super::columns::all_columns;
use super::sets::union_all;
use super::steps::{extend, filter, project};
use crate::error::Result;

const IS_SPARE: &str = "__is_spare";
const ARE_ALL_SPARE: &str = "__are_all_spare";

/// The `groups`, or if there are none, one for each of `keys` with the aggregates of no rows.
pub(super) fn or_empty_groups(groups: Aggregate, keys: Vec<Vec<Expr>>) -> Result<LogicalPlan> {
    if keys.is_empty() {
        return Ok(LogicalPlan::Aggregate(groups));
    }
    let nothing = EmptyRelation { produce_one_row: false, schema: Arc::clone(groups.input.schema()) };
    let of_nothing = match groups.aggr_expr.clone() {
        none if none.is_empty() => LogicalPlanBuilder::empty(true).build()?,
        aggregates => LogicalPlan::Aggregate(Aggregate::try_new(
            Arc::new(LogicalPlan::EmptyRelation(nothing)),
            vec![],
            aggregates,
        )?),
    };
    let columns = groups.schema.columns();
    let mut sides = vec![extend(LogicalPlan::Aggregate(groups), vec![lit(0_u8).alias(IS_SPARE)])?];
    for values in keys {
        let values = values.into_iter().chain(all_columns(of_nothing.schema())).zip(&columns);
        let values = values.map(|(value, column)| value.alias(&column.name));
        sides.push(project(of_nothing.clone(), values.chain([lit(1_u8).alias(IS_SPARE)]))?);
    }
    let least = Expr::from(WindowFunction::new(min_udaf(), vec![ident(IS_SPARE)])).alias(ARE_ALL_SPARE);
    let rows = LogicalPlan::Window(Window::try_new(vec![least], Arc::new(union_all(sides)?))?);
    project(filter(rows, ident(IS_SPARE).eq(ident(ARE_ALL_SPARE)))?, columns.into_iter().map(Expr::Column))
}
