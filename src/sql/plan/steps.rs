//! Small steps that several clauses are planned with.

use std::sync::Arc;

use datafusion::common::{Column, UnnestOptions};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    Expr, Filter, LogicalPlan, LogicalPlanBuilder, Projection, SortExpr, Window, WindowFrame, WindowUDF, lit,
};

use super::columns::{all_columns, free_name};
use crate::error::{Result, bail};
use crate::functions::{Operand, apply, call, nan_last};
use crate::storage::Millis;
use crate::types::{ColumnType, Element, Kind, Overflow};

/// Unlike DataFusion's builder, it resolves no column again.
pub(in crate::sql) fn project(
    input: LogicalPlan,
    exprs: impl IntoIterator<Item = Expr>,
) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Projection(Projection::try_new(exprs.into_iter().collect(), Arc::new(input))?))
}

/// `input` with more columns.
pub(super) fn extend(input: LogicalPlan, more: Vec<Expr>) -> Result<LogicalPlan> {
    let own = all_columns(input.schema());
    if more.is_empty() { Ok(input) } else { project(input, own.chain(more)) }
}

pub(super) fn filter(input: LogicalPlan, condition: Expr) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Filter(Filter::try_new(condition, Arc::new(input))?))
}

/// `input` with a column that has `function`, such as `rank`, of each row among those with its `keys`.
pub(super) fn ranked(
    input: LogicalPlan,
    function: Arc<WindowUDF>,
    keys: Vec<Expr>,
    order: Vec<SortExpr>,
) -> Result<(LogicalPlan, Expr)> {
    let name = free_name(&format!("__{}", function.name()), |name| {
        input.schema().has_column_with_unqualified_name(name)
    });
    let mut window = WindowFunction::new(function, vec![]);
    window.params.window_frame = WindowFrame::new((!order.is_empty()).then_some(true));
    (window.params.partition_by, window.params.order_by) = (keys, order);
    let window = Window::try_new(vec![Expr::from(window).alias(&name)], Arc::new(input))?;
    Ok((LogicalPlan::Window(window), Expr::Column(Column::new_unqualified(name))))
}

pub(super) fn numbered(
    input: LogicalPlan,
    keys: Vec<Expr>,
    order: Vec<SortExpr>,
) -> Result<(LogicalPlan, Expr)> {
    ranked(input, row_number_udwf(), keys, order)
}

/// Of the rows with the same `keys`, those from `offset` on, and at most `count`.
pub(super) fn limit_by(
    input: LogicalPlan,
    keys: Vec<Expr>,
    order: Vec<SortExpr>,
    offset: u64,
    count: u64,
) -> Result<LogicalPlan> {
    let (rows, number) = numbered(input, keys, order)?;
    let is_early = number.clone().lt_eq(lit(offset.saturating_add(count)));
    filter(rows, if offset == 0 { is_early } else { number.gt(lit(offset)).and(is_early) })
}

/// What to sort by for `key`. ClickHouse puts NaN after the numbers in either direction, and before NULL.
pub(in crate::sql) fn sort_keys(
    key: &Operand,
    is_ascending: bool,
    nulls_first: bool,
) -> Result<Vec<SortExpr>> {
    let nulls = (key.of.kind.is_float() && key.of.nullable)
        .then(|| key.expr.clone().is_null().sort(!nulls_first, false));
    Ok([nan_last(key)?.sort(is_ascending, nulls_first)].into_iter().chain(nulls).collect())
}

/// The type of each element of an array, or of each entry of a map.
pub(in crate::sql) fn elements_type(collection: &ColumnType) -> Result<ColumnType> {
    match &collection.kind {
        Kind::Array(element) => Ok(element.as_ref().clone()),
        Kind::Map(entry) => {
            let named = |(name, of): (&str, &ColumnType)| Element { name: Some(name.into()), of: of.clone() };
            Ok(Kind::Tuple(["keys", "values"].into_iter().zip(entry.iter()).map(named).collect()).into())
        }
        _ => bail!(Invalid, "ARRAY JOIN takes an array or a map, not {collection}"),
    }
}

fn as_array(collection: &Operand) -> Result<Operand> {
    if let Kind::Array(_) = collection.of.kind {
        return Ok(collection.clone());
    }
    let entries = apply("arrayZip", [&apply("mapKeys", [collection])?, &apply("mapValues", [collection])?])?;
    entries.to(&Kind::array(elements_type(&collection.of)?))
}

/// A row for each position in `arrays`, each of which gives its element to the column of its name.
pub(super) fn array_join(
    input: LogicalPlan,
    arrays: &[(Operand, String)],
    is_left: bool,
) -> Result<LogicalPlan> {
    // One array of tuples keeps the elements in step, and refuses arrays of different lengths.
    let zipped = arrays.iter().map(|(array, _)| as_array(array)).collect::<Result<_>>()?;
    let mut rows = call("arrayZip", zipped, Millis::default())?;
    if is_left {
        let defaults = apply("array", [&apply("arrayElement", [&rows, &Operand::stored(1, Kind::UINT8)?])?])?;
        rows = apply("if", [&apply("notEmpty", [&rows])?, &rows, &defaults])?;
    }
    let name = free_name("__elements", |name| input.schema().has_column_with_unqualified_name(name));
    let (mut outputs, column) = (Vec::from_iter(all_columns(input.schema())), Column::new_unqualified(&name));
    let unnested = LogicalPlanBuilder::from(extend(input, vec![rows.expr.alias(name)])?)
        .unnest_column_with_options(column.clone(), UnnestOptions::new().with_preserve_nulls(false))?
        .build()?;
    let row = Operand { expr: Expr::Column(column), of: rows.of.children()[0].or_null(true) };
    for ((array, name), position) in arrays.iter().zip(1..) {
        let element = apply("tupleElement", [&row, &Operand::stored(position, Kind::UINT32)?])?;
        let element = element.converted(&elements_type(&array.of)?, Overflow::Refuse)?;
        outputs.push(element.into_value(unnested.schema())?.alias(name));
    }
    project(unnested, outputs)
}
