//! Finds the `ORDER BY distance LIMIT n` that a vector index can serve.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Float32Type};
use datafusion::common::tree_node::Transformed;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DataFusionResult;
use datafusion::functions_nested::distance::array_distance_udf;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Sort, TableScan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::source::unmodified_table;
use crate::engine::merge_tree::skip_index::{Metric, Role};
use crate::engine::merge_tree::table::Table;
use crate::engine::provider::{Modifiers, Nearest};
use crate::exec::in_terms_of;
use crate::functions::{Kernel, items_of};
use crate::types::cast;

/// A provider is not told how its rows will be sorted.
#[derive(Debug)]
pub(crate) struct FindNearest;

impl OptimizerRule for FindNearest {
    fn name(&self) -> &str {
        "mergetree_nearest"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        _: &dyn OptimizerConfig,
    ) -> DataFusionResult<Transformed<LogicalPlan>> {
        if let LogicalPlan::Sort(sort @ Sort { fetch: Some(count @ 1..=100_000), .. }) = &plan
            && let Some(first) = sort.expr.first().filter(|first| first.asc && !first.nulls_first)
            && first.expr.get_type(sort.input.schema()).is_ok_and(|of| of.is_floating())
            && let Some(input) = asked(&sort.input, first.expr.clone(), *count)
        {
            return Ok(Transformed::yes(LogicalPlan::Sort(Sort { input: Arc::new(input), ..sort.clone() })));
        }
        Ok(Transformed::no(plan))
    }
}

fn uncast(expr: &Expr) -> &Expr {
    match expr {
        Expr::Cast(cast) if matches!(cast.field.data_type(), DataType::List(item) | DataType::LargeList(item) if item.data_type().is_floating()) => {
            uncast(&cast.expr)
        }
        Expr::Alias(alias) => uncast(&alias.expr),
        _ => Kernel::args_of(expr, "nanToNull").map_or(expr, |args| uncast(&args[0])),
    }
}

impl Nearest {
    fn new(distance: &Expr, table: &Table, count: usize) -> Option<Self> {
        let (metric, args) = match uncast(distance) {
            Expr::ScalarFunction(call) if call.func == array_distance_udf() => (Metric::L2, &call.args[..]),
            other => Kernel::args_of(other, "L2Distance")
                .map(|args| (Metric::L2, args))
                .or_else(|| Some((Metric::Cosine, Kernel::args_of(other, "cosineDistance")?)))?,
        };
        let (column, constant) = match args {
            [a, b] => b.as_literal().map(|b| (a, b)).or_else(|| Some((b, a.as_literal()?)))?,
            _ => return None,
        };
        let (items, _) =
            items_of(&cast(&constant.to_array().ok()?, &DataType::new_list(DataType::Float32, true)).ok()?);
        let query = items.as_primitive::<Float32Type>().iter().collect::<Option<Vec<_>>>()?;
        table.indexes.iter().find_map(|index| match &index.role {
            Role::Vector(vectors)
                if vectors.metric == metric
                    && vectors.takes(&query)
                    && index.exprs[0] == unnormalize_col(uncast(column).clone()) =>
            {
                Some(Self { index: index.id, query: query.clone(), count })
            }
            _ => None,
        })
    }
}

/// `plan` with its scan asked for the `count` rows of the least `distance`, if nothing between drops rows.
fn asked(plan: &LogicalPlan, distance: Expr, count: usize) -> Option<LogicalPlan> {
    let (input, sources): (_, Vec<Expr>) = match plan {
        LogicalPlan::Projection(projection) => {
            (&projection.input, projection.expr.iter().cloned().map(Expr::unalias).collect())
        }
        LogicalPlan::SubqueryAlias(alias) => {
            (&alias.input, alias.input.schema().columns().into_iter().map(Expr::Column).collect())
        }
        LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => {
            let (view, table) = unmodified_table(&scan.source)?;
            let modifiers =
                Modifiers { nearest: Some(Nearest::new(&distance, &table, count)?), ..Modifiers::default() };
            return Some(LogicalPlan::TableScan(TableScan {
                source: provider_as_source(Arc::new(view.modified(modifiers).ok()?)),
                ..scan.clone()
            }));
        }
        _ => return None,
    };
    let columns: Vec<_> = plan.schema().columns().into_iter().map(Expr::Column).collect();
    let input = asked(input, in_terms_of(&distance, &columns, &sources)?, count)?;
    plan.with_new_exprs(plan.expressions(), vec![input]).ok()
}
