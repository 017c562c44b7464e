//! The columns that a plan gives.

use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::engine::View;
use crate::format::read::Structure;
use crate::functions::Kernel;
use crate::schema::Column;
use crate::types::ColumnType;

pub(in crate::sql) fn structure_of(plan: &LogicalPlan) -> Structure {
    plan.schema().fields().iter().map(|field| (field.name().clone(), ColumnType::of(field))).collect()
}

/// The columns of a table that is made for the rows of `plan`.
pub(in crate::sql) fn columns_of(plan: &LogicalPlan) -> Vec<Column> {
    let column = |(position, (name, of)): (usize, (String, ColumnType))| {
        let mut column = Column::of_result(&name, of);
        column.function = simple_function(plan, position);
        column
    };
    structure_of(plan).into_iter().enumerate().map(column).collect()
}

/// The function of a `SimpleAggregateFunction` that a column is, or is made by `-SimpleState`. Types do not carry it.
fn simple_function(plan: &LogicalPlan, position: usize) -> Option<String> {
    let in_input = |input: &LogicalPlan, expr: &Expr| {
        let mut expr = expr.clone().unalias();
        while let Some((kernel, [inner])) = Kernel::of(&expr)
            && (kernel.is_label() || kernel.simple_state().is_some())
        {
            if let Some(function) = kernel.simple_state() {
                return Some(function.into());
            }
            expr = inner.clone();
        }
        simple_function(input, input.schema().maybe_index_of_column(expr.try_as_col()?)?)
    };
    match plan {
        LogicalPlan::Projection(projection) => in_input(&projection.input, &projection.expr[position]),
        LogicalPlan::Aggregate(aggregate) => in_input(&aggregate.input, aggregate.group_expr.get(position)?),
        LogicalPlan::TableScan(scan) => source_as_provider(&scan.source)
            .ok()?
            .downcast_ref::<View>()?
            .storage
            .definition()
            .columns
            .find(plan.schema().field(position).name())
            .ok()?
            .function
            .clone(),
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => simple_function(plan.inputs()[0], position),
        _ => plan
            .inputs()
            .into_iter()
            .find_map(|input| in_input(input, &Expr::Column(plan.schema().qualified_field(position).into()))),
    }
}
