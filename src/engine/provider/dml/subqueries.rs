//! Runs the subqueries of a statement first, since a mutation evaluates one row at a time.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, ScalarValue, TableReference};
use datafusion::dataframe::DataFrame;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, Subquery, ident, lit};
use futures::TryStreamExt;

use super::lookup::Lookup;
use super::statement::Statement;
use crate::engine::provider::view::View;
use crate::error::{Result, bail, error};
use crate::functions::UsesColumns;

fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::InSubquery(InSubquery { subquery, .. })
        | Expr::Exists(Exists { subquery, .. })
        | Expr::SetComparison(SetComparison { subquery, .. })
        | Expr::ScalarSubquery(subquery) => Some(subquery),
        _ => None,
    }
}

fn subqueries(expr: &Expr) -> Result<Vec<&Subquery>> {
    let mut found = vec![];
    expr.apply(|expr| {
        found.extend(subquery_of(expr));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(found)
}

/// Whether only a join can evaluate it.
pub(super) fn needs_join(expr: &Expr) -> bool {
    let joins = |expr: &Expr| {
        matches!(expr, Expr::SetComparison(_))
            || subquery_of(expr).is_some_and(|own| !own.outer_ref_columns.is_empty())
    };
    expr.exists(|expr| Ok(joins(expr))).unwrap_or(true)
}

/// `expr` with the result of each subquery in its place.
pub(super) async fn settled(expr: Expr, state: &SessionState) -> Result<Expr> {
    if needs_join(&expr) {
        bail!(Unsupported, "a subquery here cannot use the table's row, nor follow ANY or ALL");
    }
    let mut results = vec![];
    for subquery in subqueries(&expr)? {
        let mut values = vec![];
        for batch in DataFrame::new(state.clone(), subquery.subquery.as_ref().clone()).collect().await? {
            values.extend(
                (0..batch.num_rows()).map(|row| ScalarValue::try_from_array(batch.column(0), row).map(lit)),
            );
        }
        results.push((subquery.clone(), values.into_iter().collect::<DataFusionResult<Vec<_>>>()?));
    }
    let replace = |expr: Expr| {
        let Some((subquery, values)) =
            subquery_of(&expr).and_then(|own| results.iter().find(|(known, _)| known == own))
        else {
            return Ok(Transformed::no(expr));
        };
        Ok(Transformed::yes(match (expr, &values[..]) {
            (Expr::InSubquery(test), []) => lit(test.negated),
            (Expr::InSubquery(test), _) => test.expr.in_list(values.clone(), test.negated),
            (Expr::Exists(test), _) => lit(values.is_empty() == test.negated),
            (_, []) => lit(ScalarValue::try_new_null(subquery.subquery.schema().field(0).data_type())?),
            (_, [only]) => only.clone(),
            _ => return Err(error!(Invalid, "a subquery that stands for one value gave several rows").into()),
        }))
    };
    Ok(expr.transform_up(replace)?.data)
}

/// The columns that `expr` and its subqueries take from the row.
fn inputs(expr: &Expr) -> Result<Vec<Column>> {
    let outer = subqueries(expr)?.into_iter().flat_map(|subquery| &subquery.outer_ref_columns);
    let outer = outer
        .filter_map(|used| if let Expr::OuterReferenceColumn(_, used) = used { Some(used) } else { None });
    Ok(expr.columns().into_iter().chain(outer).cloned().collect())
}

/// `statement` without the subqueries that use the table's row. What they give depends only on the columns that they use, so
/// DataFusion runs them as a query, and the statement looks each row up in its answer. `view` has the rows that it will change.
pub(super) async fn uncorrelated(
    mut statement: Statement,
    view: View,
    state: &SessionState,
) -> Result<Statement> {
    let mut values: Vec<_> = statement
        .assignments
        .iter_mut()
        .flatten()
        .map(|(_, value)| value)
        .filter(|value| needs_join(value))
        .collect();
    let mut used = vec![];
    for expr in values.iter().map(|value| &**value).chain([&statement.condition]) {
        if expr.is_volatile() {
            bail!(
                Unsupported,
                "a statement whose subquery uses the table's row cannot call a volatile function"
            );
        }
        used.extend(inputs(expr)?.into_iter().filter(|column| view.schema.index_of(&column.name).is_ok()));
    }
    let name = statement.table.clone().or_else(|| used.iter().find_map(|column| column.relation.clone()));
    let keys: Vec<_> =
        BTreeSet::from_iter(used.into_iter().map(|column| column.name)).into_iter().map(ident).collect();
    let outputs = keys.iter().chain(values.iter().map(|value| &**value)).zip(0..);
    let outputs = outputs.map(|(output, at)| output.clone().alias(format!("output {at}")));
    let source = provider_as_source(Arc::new(view));
    let plan = LogicalPlanBuilder::scan(name.unwrap_or(TableReference::bare("table")), source, None)?
        .filter(statement.condition.clone())?
        .project(outputs.chain([lit(true).alias("is found")]))?;
    let mut answer = DataFrame::new(state.clone(), plan.build()?).execute_stream().await?;
    let mut lookup = Lookup::new(&answer.schema().fields()[..keys.len()], &state.runtime_env().memory_pool)?;
    let mut batches = vec![];
    while let Some(rows) = answer.try_next().await? {
        let first = batches.len();
        lookup.add(&rows.columns()[..keys.len()], rows.num_rows(), |row| (first, row))?;
        batches.push(lookup.counted(rows.project(&Vec::from_iter(keys.len()..rows.num_columns()))?)?);
    }
    let lookup = Arc::new(lookup);
    for (at, value) in values.iter_mut().enumerate() {
        let of = answer.schema().field(keys.len() + at).data_type().clone();
        **value = lookup.value(
            keys.clone(),
            of,
            batches.iter().map(|rows| Arc::clone(rows.column(at))).collect(),
        )?;
    }
    Ok(Statement { condition: lookup.contains(keys), ..statement })
}
